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
from scorethin._tables.arrays import as_vector, is_sparse
from scorethin._tables.containers import as_frame, as_series
from scorethin._tables.lazy import Partitions, RowCheck, in_partitions, stacked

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


def _from_dask(partitions: Partitions) -> Blocks:
    return Blocks(list(map(Block, partitions.keys, partitions.lengths)), partitions.graph)


def _rows(value: Any, start: int, stop: int) -> Any:
    return value.iloc[start:stop] if isinstance(value, pd.Series | pd.DataFrame) else value[start:stop]


def _count(value: Any) -> int:
    return int(value.shape[0]) if hasattr(value, "shape") else len(value)


def _same(value: T) -> T:
    return value


def from_memory(value: Any, strata: Any = None) -> Blocks:
    """Views of an array or a table that is in memory, or mapped into it. No run of a stratum is cut."""
    if not isinstance(value, np.ndarray | pd.Series) and (isinstance(value, Mapping) or not as_frame(value)):
        value = value.tocsr() if is_sparse(value) else np.asarray(value)
    if len(value.shape) not in (1, 2):
        raise InputError(f"X must have two dimensions (rows and columns), not {len(value.shape)}.")
    step = min(max(BLOCK_CELLS // max(math.prod(value.shape[1:]), 1), 1024), _MOST_BLOCK_ROWS)
    count = _count(value)
    starts = np.arange(0, count, step)
    if strata is not None and len(codes := pd.factorize(as_vector(strata, "strata"))[0]) == count:
        known = np.flatnonzero(codes >= 0)
        runs = np.append(0, known[1:][np.diff(codes[known]) != 0])
        starts = np.unique(runs[np.searchsorted(runs, starts, side="right") - 1])
    views = [_rows(value, *bounds) for bounds in itertools.pairwise([*starts.tolist(), count])]
    return Blocks([Block(partial(_same, view), _count(view)) for view in views])


class _Cut(NamedTuple):
    source: Callable[[], Any] | int  # A number stands for that one of the piece's keys.
    rows: tuple[int, int] | None = None


def _load(cuts: Mapping[str, list[_Cut]], presumed: bool, *values: Any) -> Inputs:
    def take(cut: _Cut) -> Any:
        whole = values[cut.source] if isinstance(cut.source, int) else cut.source()
        return whole if cut.rows is None else _rows(whole, *cut.rows)

    inputs = {name: stacked([take(cut) for cut in own]) for name, own in cuts.items()}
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


def _checked(check: RowCheck, load: Callable[..., Inputs], *values: Any) -> Inputs:
    check(inputs := load(*values))
    return inputs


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


def read_aligned(given: Mapping[str, Any], n_threads: int, read: Callable[[Passes], T]) -> T:
    """`read` the inputs, cut into the pieces of the first, which is `Blocks` or a Dask collection."""
    partitions, check = in_partitions(given)
    inputs = {
        name: _from_dask(partitions[name]) if name in partitions else value
        for name, value in given.items()
        if name in partitions or isinstance(value, Blocks)
    }
    held = {name: _sliceable(name, value) for name, value in given.items() if name not in inputs}
    graphs = [each.graph for each in inputs.values() if each.graph is not None]
    graph = {key: task for each in graphs for key, task in each.items()} if graphs else None
    passes = Passes([], graph, n_threads)

    def read_from(pieces: list[Piece]) -> T:
        passes.pieces = (
            pieces if check is None else [p._replace(load=partial(_checked, check, p.load)) for p in pieces]
        )
        return read(passes)

    # Columns of one Dask DataFrame are cut alike, and it would take a pass to make sure beforehand.
    alike = not held and len({len(each.blocks) for each in inputs.values()}) == 1
    if alike and any(each.lengths is None for each in inputs.values()):
        try:
            return read_from(_side_by_side(inputs))
        except MisalignedError:
            pass
    return read_from(_cut_alike(_measured(inputs, passes), held))


def _sliceable(name: str, value: Any) -> Any:
    """What has an index keeps it, and nothing else gets one."""
    if isinstance(value, pd.Series | pd.DataFrame) or (isinstance(value, np.ndarray) and value.ndim):
        return value
    return as_series(value, name).array


def split_constants(per_row: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that have a value for each row, and those that are one number or a column's name."""
    constants = {name: value for name, value in per_row.items() if np.isscalar(value)}
    return {name: value for name, value in per_row.items() if name not in constants}, constants
