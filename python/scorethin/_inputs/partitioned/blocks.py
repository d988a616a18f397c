"""Inputs as runs of rows, and cutting them all at the same rows."""

import bisect
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from scorethin._base.errors import InputError
from scorethin._data.passes import Inputs, Passes, Piece
from scorethin._inputs.source import is_dask
from scorethin._tables.arrays import as_vector, is_frame, is_sparse

T = TypeVar("T")

BLOCK_CELLS = 2**23  # Where the size of a partition is ours to choose.
_MOST_BLOCK_ROWS = 2**19


class Block(NamedTuple):
    source: Callable[[], Any] | Hashable  # What reads it, or its key in a Dask graph.
    length: int | None
    origin: str | None = None


@dataclass(frozen=True)
class Blocks:
    blocks: Sequence[Block]
    graph: Mapping[Hashable, Any] | None = field(default=None, repr=False)  # None if it needs no Dask.

    @property
    def lengths(self) -> list[int] | None:
        lengths = [block.length for block in self.blocks if block.length is not None]
        return lengths if len(lengths) == len(self.blocks) else None


class MisalignedError(InputError):
    """Inputs with equally many partitions turned out to be cut at different rows."""


def from_dask(name: str, value: Any) -> Blocks:
    lengths: Sequence[float]
    if hasattr(value, "numblocks"):
        if value.ndim not in (1, 2):
            raise InputError(f"{name} must have one or two dimensions, not {value.ndim}.")
        if value.ndim == 2 and value.numblocks[1] > 1:
            value = value.rechunk({1: -1})
        delayed, lengths = value.to_delayed().ravel().tolist(), value.chunks[0]
    elif hasattr(value, "divisions"):
        delayed = value.to_delayed()
        lengths = [math.nan] * len(delayed)
    else:
        raise InputError(f"{name} must be a Dask array, DataFrame or Series, not {type(value).__name__}.")
    graph: dict[Hashable, Any] = {}
    for shared in {id(item.dask): item.dask for item in delayed}.values():
        graph.update(shared)
    known = [None if math.isnan(length) else int(length) for length in lengths]
    return Blocks([Block(item.key, length) for item, length in zip(delayed, known, strict=True)], graph)


def _rows(value: Any, start: int, stop: int) -> Any:
    return value.iloc[start:stop] if isinstance(value, pd.Series | pd.DataFrame) else value[start:stop]


def _count(value: Any) -> int:
    return int(value.shape[0]) if hasattr(value, "shape") else len(value)


def _same(value: T) -> T:
    return value


def from_memory(value: Any) -> Blocks:
    """Views of an array or a table that is in memory, or mapped into it."""
    if not (is_frame(value) or isinstance(value, np.ndarray | pd.Series)):
        value = value.tocsr() if is_sparse(value) else np.asarray(value)
    if len(value.shape) not in (1, 2):
        raise InputError(f"X must have two dimensions (rows and columns), not {len(value.shape)}.")
    step = min(max(BLOCK_CELLS // max(math.prod(value.shape[1:]), 1), 1024), _MOST_BLOCK_ROWS)
    views = [_rows(value, start, start + step) for start in range(0, _count(value), step)]
    return Blocks([Block(partial(_same, view), _count(view)) for view in views])


class _Cut(NamedTuple):
    source: Callable[[], Any] | int  # A number stands for that one of the piece's keys.
    rows: tuple[int, int] | None = None


def _join(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], pd.Series | pd.DataFrame):
        return pd.concat(parts)
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts)


def _load(cuts: Mapping[str, list[_Cut]], presumed: bool, *values: Any) -> Inputs:
    def take(cut: _Cut) -> Any:
        whole = values[cut.source] if isinstance(cut.source, int) else cut.source()
        return whole if cut.rows is None else _rows(whole, *cut.rows)

    inputs = {name: _join([take(cut) for cut in own]) for name, own in cuts.items()}
    if presumed and len(set(map(_count, inputs.values()))) > 1:
        raise MisalignedError("The inputs' partitions differ in length from one pass to the next.")
    return inputs


def _piece(wanted: Mapping[str, Sequence[tuple[Block, tuple[int, int] | None]]], presumed: bool) -> Piece:
    keys: dict[Hashable, int] = {}
    cuts = {
        name: [
            _Cut(block.source if callable(block.source) else keys.setdefault(block.source, len(keys)), rows)
            for block, rows in own
        ]
        for name, own in wanted.items()
    }
    leading = next(iter(wanted.values()))[0][0]
    return Piece(partial(_load, cuts, presumed), tuple(keys), leading.origin)


def _side_by_side(inputs: Mapping[str, Blocks]) -> list[Piece]:
    rows = zip(*(each.blocks for each in inputs.values()), strict=True)
    return [
        _piece({name: [(block, None)] for name, block in zip(inputs, row, strict=True)}, len(inputs) > 1)
        for row in rows
    ]


def _cut_alike(inputs: Mapping[str, Blocks], held: Mapping[str, Any]) -> list[Piece]:
    """Cut every input where the first one is cut. All lengths are known."""
    bounds = {name: [0, *itertools.accumulate(each.lengths or ())] for name, each in inputs.items()}
    leader, *others = inputs
    totals = {name: own[-1] for name, own in bounds.items()} | {name: _count(v) for name, v in held.items()}
    for name, total in totals.items():
        if total != totals[leader]:
            raise InputError(f"{name} has {total} rows, but {leader} has {totals[leader]}.")

    def overlap(name: str, start: int, stop: int) -> list[tuple[Block, tuple[int, int] | None]]:
        own = bounds[name]
        places = range(bisect.bisect_right(own, start) - 1, bisect.bisect_left(own, stop))
        blocks = [(inputs[name].blocks[k], own[k]) for k in places if own[k] < own[k + 1]]
        return [(block, (max(start - first, 0), stop - first)) for block, first in blocks]

    pieces = []
    wanted: dict[str, list[tuple[Block, tuple[int, int] | None]]]
    for block, (start, stop) in zip(inputs[leader].blocks, itertools.pairwise(bounds[leader]), strict=True):
        if start < stop:
            wanted = {leader: [(block, None)], **{name: overlap(name, start, stop) for name in others}}
            for name, value in held.items():
                wanted[name] = [(Block(partial(_same, _rows(value, start, stop)), stop - start), None)]
            pieces.append(_piece(wanted, False))
    return pieces


def _length(inputs: Inputs) -> tuple[int, list[int]]:
    return 0, [_count(*inputs.values())]


def _measured(inputs: Mapping[str, Blocks], passes: Passes) -> dict[str, Blocks]:
    """The inputs with all their lengths, which may take a pass."""
    unknown = {name: each for name, each in inputs.items() if each.lengths is None}
    if not unknown:
        return dict(inputs)
    passes.pieces = [piece for name, each in unknown.items() for piece in _side_by_side({name: each})]
    lengths = iter(passes.run(_length, operator.add) or ())
    return {**inputs} | {
        name: replace(each, blocks=[block._replace(length=next(lengths)) for block in each.blocks])
        for name, each in unknown.items()
    }


def read_aligned(
    name: str, leader: Blocks, beside: Mapping[str, Any], n_threads: int, read: Callable[[Passes], T]
) -> T:
    """`read` the leading input and the vectors beside it, cut into the same pieces."""
    inputs = {name: leader} | {key: from_dask(key, value) for key, value in beside.items() if is_dask(value)}
    held = {key: _sliceable(key, value) for key, value in beside.items() if key not in inputs}
    graphs = [each.graph for each in inputs.values() if each.graph is not None]
    graph = {key: task for each in graphs for key, task in each.items()} if graphs else None
    passes = Passes([], graph, n_threads)
    # Columns of one Dask DataFrame are cut alike, and it would take a pass to make sure beforehand.
    alike = not held and len({len(each.blocks) for each in inputs.values()}) == 1
    if alike and any(each.lengths is None for each in inputs.values()):
        passes.pieces = _side_by_side(inputs)
        try:
            return read(passes)
        except MisalignedError:
            pass
    passes.pieces = _cut_alike(_measured(inputs, passes), held)
    return read(passes)


def _sliceable(name: str, value: Any) -> Any:
    """What has an index or declares an order of labels stays as it is."""
    keeps = isinstance(value, pd.Series | pd.DataFrame | pd.Categorical) or hasattr(value, "to_arrow")
    return value if keeps or np.ma.isMaskedArray(value) else as_vector(value, name)


def split_constants(per_row: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that have a value for each row, and those that are one number or a column's name."""
    constants = {name: value for name, value in per_row.items() if np.isscalar(value)}
    return {name: value for name, value in per_row.items() if name not in constants}, constants
