"""Remarks on a fit, and the order in which a reader meets them."""

import enum
from collections.abc import Iterable
from typing import NamedTuple


class Rank(enum.IntEnum):
    """The most important first."""

    LOST_ROWS = enum.auto()  # So many that the fit may describe another population.
    INVALID = enum.auto()  # An interval cannot be relied on, or answers another question.
    STRAINED = enum.auto()  # The approximations behind the intervals are stretched.
    CHANGED = enum.auto()  # The rows, columns or method differ from those asked for.
    READING = enum.auto()  # How the input was understood.


class Note(NamedTuple):
    rank: Rank
    text: str


Notes = tuple[Note, ...]


def in_order(notes: Iterable[Note]) -> list[str]:
    return [note.text for note in sorted(dict.fromkeys(notes), key=lambda note: note.rank)]
