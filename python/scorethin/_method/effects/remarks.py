"""Notes on treatments whose effects the data barely show."""

from collections.abc import Iterable

import numpy as np

from scorethin._base.notes import Note, Notes, Rank
from scorethin._base.types import Integers
from scorethin._data.columns import Columns

from ..solver import Solver
from .joint import Adjusted
from .rounds import Determined

_NEARLY_ALL = 0.95
_FEW_ROWS_PER_CONTROL = 5
_ALIKE = 20  # Notes that begin with the same so many characters differ only in their counts and names.


def left_out(columns: Columns, refused: list[tuple[Integers, Determined]]) -> Notes:
    if not refused:
        return ()
    names = columns.list_at(np.concatenate([own for own, _ in refused]))
    return (Note(Rank.CHANGED, f"The table has no row for {names}. {refused[0][1]}"),)


def nearly_determined(columns: Columns, models: list[Adjusted]) -> Notes:
    positions = np.concatenate([each.treatments for each in models])
    shares = np.concatenate([each.explained for each in models])
    if not (nearly := shares > _NEARLY_ALL).any():
        return ()
    least = np.floor(1000 * shares[nearly].min()) / 10
    text = (
        f"The controls nearly determine {columns.list_at(positions[nearly])}: they explain at least "
        f"{least:g}% of the variation. The effect rests on the little that is left, where a small "
        "confounder or a wrong form of the model weighs heavily."
    )
    return (Note(Rank.STRAINED, text),)


def many_controls(solver: Solver, models: list[Adjusted]) -> Notes:
    most = max(np.count_nonzero(~solver.penalty.kept[each.controls]) for each in models)
    text = (
        f"{most:,} controls were chosen with {solver.n_rows:,} rows. That strains the assumption that few "
        "matter, so the intervals may be off centre."
    )
    strained = _FEW_ROWS_PER_CONTROL * most > solver.n_rows and most < solver.penalty.n_candidates - 1
    return (Note(Rank.STRAINED, text),) if strained else ()


def once_each(notes: Iterable[Note]) -> Notes:
    """Many models draw nearly the same note. The first of each kind stands for the rest."""
    kinds: dict[str, Note] = {}
    for note in notes:
        kinds.setdefault(note.text[:_ALIKE], note)
    return tuple(kinds.values())
