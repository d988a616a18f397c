"""Enough of a table of any length to look for summary rows in it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

FIRST_CELLS = 100_000
_LAST_ROWS = 20
_MOST_COLUMNS = 12
_COLUMNS_FOLLOWED = 3


def _spread(positions: list[int]) -> list[int]:
    return positions[:4] + positions[4 :: len(positions) // (_MOST_COLUMNS - 4) + 1]


class Digest:
    """The first rows, and of each later run the last rows and those that stand out.

    A stretch between them becomes one entry, with the line 0, that holds its sums and counts.
    """

    def __init__(self, names: Sequence[str], holds: Mapping[int, str]) -> None:
        self._numeric = _spread([p for p, kind in holds.items() if kind == "number" and names[p]])
        self._other = _spread([p for p, kind in holds.items() if kind != "number"])
        self.names = [names[position] for position in self._numeric]
        self._so_far = np.zeros((_COLUMNS_FOLLOWED, 2))  # Sums and counts.
        self._runs: list[tuple[Any, ...]] = []
        self._rows_to_keep = FIRST_CELLS // max(len(self._numeric) + len(self._other), 1)

    def add(self, lines: NDArray[np.int64], values: Mapping[int, Any]) -> None:
        numbers = [values[position] for position in self._numeric]
        kept = np.zeros(len(lines), bool)
        kept[: max(self._rows_to_keep, 0)] = kept[-_LAST_ROWS:] = True
        filled = [np.isfinite(column) for column in numbers]
        numbers = [c if own.all() else np.where(own, c, 0) for c, own in zip(numbers, filled, strict=True)]
        for column in numbers:
            kept[[column.argmax(), column.argmin()]] = True
        kept[self._nearest_to_mean(numbers[:_COLUMNS_FOLLOWED], filled)] = True
        starts = np.flatnonzero(kept | np.r_[True, kept[:-1]])
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.reshape([np.add.reduceat(column, starts) for column in numbers], (-1, len(starts)))
        counts = np.reshape([np.add.reduceat(own, starts, dtype=np.int32) for own in filled], sums.shape)
        others = [values[position].take(starts) for position in self._other]
        self._runs.append((lines[starts] * kept[starts], sums, counts, others))
        self._rows_to_keep -= len(lines)

    def _nearest_to_mean(self, numbers: Sequence[Any], filled: Sequence[Any]) -> int:
        """The row most like the mean of all rows so far, which does not stand out by its size."""
        distance: Any = 0
        with np.errstate(all="ignore"):
            for k, (column, own) in enumerate(zip(numbers, filled, strict=False)):
                sums, counts = column.cumsum() + self._so_far[k, 0], own.cumsum() + self._so_far[k, 1]
                self._so_far[k] = sums[-1], counts[-1]
                distance += np.fmin(abs(column - sums / counts) / np.ptp(column), 1) + (counts < 3)
        return int(np.argmin(distance))

    def entries(self) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.int64], list[Any]]:
        """The lines; the sums and counts of each numeric column; the other columns, as Arrow's."""
        lines, sums, counts, others = zip(*self._runs, strict=True)
        columns = [pa.chunked_array(parts).combine_chunks() for parts in zip(*others, strict=True)]
        return np.concatenate(lines), np.hstack(sums), np.hstack(counts), columns
