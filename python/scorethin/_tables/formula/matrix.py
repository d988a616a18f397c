"""Fill the model matrix, dense or sparse, one block of columns at a time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from scorethin._base.errors import InputError
from scorethin._base.types import Floats
from scorethin._tables.columns import Array
from scorethin._tables.mixed import Mixed

from .coding import Block, Coding
from .evaluate import Evaluator
from .levels import factorize
from .limits import check_memory
from .names import suggest

Matrix: TypeAlias = "Floats | csr_array"

_SPARSE_FROM_CELLS = 2_000_000
_SPARSE_BELOW_DENSITY = 0.2


class Entries(NamedTuple):
    """The same number of entries for each row. `columns` has one row if all rows share it."""

    columns: Array
    values: Array
    width: int

    def times(self, other: "Entries") -> "Entries":
        columns = self.columns[:, None, :] + self.width * other.columns[:, :, None]
        values = np.multiply(self.values[:, None, :], other.values[:, :, None], dtype=np.float64)
        return Entries(
            columns.reshape(len(columns), -1), values.reshape(len(values), -1), self.width * other.width
        )


def entries_per_row(blocks: Iterable[Block], codings: Mapping[int, Coding]) -> int:
    def count(coding: Coding, full: bool) -> int:
        is_indicator = coding.levels is not None and (full or coding.contrasts is None)
        return 1 if is_indicator else coding.width(full)

    return sum(math.prod(count(codings[variable], full) for variable, full in block) for block in blocks)


def is_better_sparse(n_rows: int, n_columns: int, per_row: int) -> bool:
    return n_rows * n_columns >= _SPARSE_FROM_CELLS and per_row <= _SPARSE_BELOW_DENSITY * n_columns


def is_better_mixed(n_rows: int, n_columns: int, per_row: int) -> bool:
    return n_rows * n_columns >= _SPARSE_FROM_CELLS and n_rows > 1 and 2 * per_row <= n_columns


def variable_entries(evaluator: Evaluator, coding: Coding, full: bool) -> Entries:
    width = coding.width(full)
    if coding.levels is None:
        return Entries(np.arange(width)[None, :], evaluator.matrix(), width)
    codes = _level_codes(evaluator, {level: code for code, level in enumerate(coding.levels)})
    if full:
        return Entries(codes[:, None], np.ones((len(codes), 1), dtype=bool), width)
    if coding.contrasts is not None:
        return Entries(np.arange(width)[None, :], np.array(coding.contrasts)[codes], width)
    # A row at the reference level holds a zero in a neighbouring column.
    columns = np.maximum(codes - (codes >= coding.reference), 0)
    return Entries(columns[:, None], (codes != coding.reference)[:, None], width)


def _level_codes(evaluator: Evaluator, known: Mapping[object, int]) -> Array:
    codes, levels = factorize(evaluator.column())
    for code, level in enumerate(levels):
        if level not in known:
            variable, row = evaluator.variable, evaluator.rows.positions[np.argmax(codes == code)]
            raise InputError(
                f"Column {', '.join(map(repr, variable.columns))} has the level {level!r} in row {row}, "
                f"which the model was not fitted on. {suggest(str(level), map(str, known))} "
                'With missing="nan", predict gives NaN for such rows.'
            )
    return np.array([known[level] for level in levels])[codes]


def assemble(
    pieces: Iterable[tuple[Entries, Array]], shape: tuple[int, int], per_row: int, *, sparse: bool
) -> Matrix:
    """Each piece has its entries, and the place of each of its columns in the result (-1 for none)."""
    check_memory(*shape, shape[0] * (28 * per_row if sparse else 8 * shape[1]))
    return _sparse(pieces, shape, per_row) if sparse else _dense(pieces, shape)


def assemble_mixed(pieces: Iterable[tuple[Entries, Array]], shape: tuple[int, int], per_row: int) -> Mixed:
    """For all columns in their order. Those that every row fills stay dense."""
    check_memory(*shape, shape[0] * 28 * per_row)
    dense, at, coded = list[Floats](), list[int](), []
    for entries, places in pieces:
        if len(entries.columns) > 1:
            coded.append((entries, places))
            continue
        order = np.argsort(entries.columns[0])
        for column, k in zip(places[entries.columns[0, order]].tolist(), order, strict=True):
            dense.append(np.require(entries.values[:, k], np.float64, ("C", "A")))
            at.append(column)
    return Mixed(dense, at, _sparse(coded, shape, per_row - len(at)))


def _dense(pieces: Iterable[tuple[Entries, Array]], shape: Sequence[int]) -> Floats:
    matrix = np.zeros(shape, order="F")
    for entries, places in pieces:
        for columns, values in zip(places[entries.columns].T, entries.values.T, strict=True):
            if len(columns) > 1:
                wanted = np.flatnonzero(columns >= 0)
                matrix[wanted, columns[wanted]] = values[wanted]
            elif columns[0] >= 0:
                matrix[:, columns[0]] = values
    return matrix


def _sparse(pieces: Iterable[tuple[Entries, Array]], shape: tuple[int, int], per_row: int) -> csr_array:
    index_type = np.int32 if shape[0] * per_row < 2**31 else np.int64
    values = np.empty((shape[0], per_row))
    columns: Array = np.empty((shape[0], per_row), dtype=index_type)
    stop = 0
    for entries, places in pieces:
        start, stop = stop, stop + entries.values.shape[1]
        wanted = places[entries.columns]
        values[:, start:stop] = np.where(wanted >= 0, entries.values, 0.0)
        columns[:, start:stop] = np.maximum(wanted, 0)
    row_starts: Array = np.arange(shape[0] + 1, dtype=index_type) * per_row
    matrix: csr_array = csr_array((values.ravel(), columns.ravel(), row_starts), shape=shape)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix
