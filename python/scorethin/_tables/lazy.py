"""Lazy inputs, evaluated together.

A shuffle, a join or a grouping leaves rows in no fixed order. Evaluated once for X and once more for
y, it would pair each row with another's outcome.
"""

import re
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from scorethin._base.errors import InputError

from .containers import is_a, parts_of

_SHUFFLE_TASK = re.compile("shuffle|p2p|hash-?join")
_SHUFFLED = (
    "they do not all come from the same Dask shuffle (set_index, sort_values, merge), which leaves rows in "
    "no fixed order. Take them all as columns of one Dask DataFrame, or persist() it before you take them."
)
_SORTED = (
    "from_pandas sorted the Dask DataFrame by its index. Take them all as its columns, or pass sort=False "
    "to from_pandas."
)

RowCheck: TypeAlias = Callable[[Mapping[str, Any]], None]


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__")


def any_dask(inputs: Mapping[str, Any]) -> bool:
    return "dask" in sys.modules and any(is_dask(part) for _, part in parts_of(inputs))


def _is_computed(task: object) -> bool:
    return isinstance(task, tuple) or bool(getattr(task, "dependencies", None))


class Partitions(NamedTuple):
    keys: list[Hashable]
    lengths: list[int | None]
    graph: dict[Hashable, Any]

    @property
    def shuffles(self) -> frozenset[str]:
        """The steps that move rows between partitions. A persisted one is data, and no step."""
        tasks = (key for key, task in self.graph.items() if _is_computed(task))
        names = {str(key[0] if isinstance(key, tuple) else key) for key in tasks}
        return frozenset(filter(_SHUFFLE_TASK.search, names))


def _partitions(name: str, value: Any, optimize: bool) -> Partitions:
    import dask

    if hasattr(value, "numblocks"):
        if value.ndim not in (1, 2):
            raise InputError(f"{name} must have one or two dimensions, not {value.ndim}.")
        if value.ndim == 2 and value.numblocks[1] > 1:
            value = value.rechunk({1: -1})
        delayed = value.to_delayed(optimize_graph=optimize).ravel().tolist()
        lengths = [None if np.isnan(length) else int(length) for length in value.chunks[0]]
    elif hasattr(value, "divisions"):
        # Of Dask's shuffles, only this one gives the same order in every pass.
        method = dask.config.get("dataframe.shuffle.method", None) or "tasks"
        with dask.config.set({"dataframe.shuffle.method": method}):
            delayed = value.to_delayed(optimize_graph=optimize)
        lengths = [None] * len(delayed)
    else:
        raise InputError(f"{name} must be a Dask array, DataFrame or Series, not {type(value).__name__}.")
    graph: dict[Hashable, Any] = {}
    for shared in {id(item.dask): item.dask for item in delayed}.values():
        graph.update(shared)
    return Partitions([item.key for item in delayed], lengths, graph)


def _was_sorted(value: Any) -> bool:
    """`from_pandas` sorts by the index, and does not keep ties in order."""
    steps = value.expr.walk() if hasattr(value, "divisions") else ()
    return any(
        type(step).__name__ == "FromPandas"
        and step.sort
        and not step.operand("frame").index.is_monotonic_increasing
        for step in steps
    )


def in_partitions(inputs: Mapping[str, Any]) -> tuple[dict[str, Partitions], RowCheck | None]:
    """The Dask collections among the inputs and, unless position is sure to pair all rows, a check."""
    collections = {name: value for name, value in inputs.items() if is_dask(value)}
    # Optimising gives each collection its own copy of a shared shuffle, cut down to its columns.
    for optimize in (True, False):
        found = {name: _partitions(name, value, optimize) for name, value in collections.items()}
        shuffles = {each.shuffles for each in found.values()}
        if len(shuffles) <= 1:
            break
    mixed = len(collections) < len(inputs)
    if len(shuffles) > 1 or (mixed and any(shuffles)):
        return found, partial(_require_key, _SHUFFLED, True)
    if mixed and any(map(_was_sorted, collections.values())):
        return found, partial(_require_key, _SORTED, False)
    return found, None


def _require_key(reason: str, named: bool, inputs: Mapping[str, Any]) -> None:
    """After a shuffle, an index without a name may be only a position."""
    for value in inputs.values():
        index = value.index if isinstance(value, pd.Series | pd.DataFrame) else None
        if index is None or not index.is_unique or (named and index.names[0] is None):
            raise InputError(f"The rows of {' and '.join(inputs)} may not match: {reason}")


def stacked(parts: list[Any]) -> Any:
    """Consecutive partitions as one."""
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], pd.Series | pd.DataFrame):
        return pd.concat(parts)
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts)


def collected(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs, with polars' lazy frames collected in one query."""
    if "polars" not in sys.modules:
        return dict(inputs)
    lazy = {name: value for name, value in inputs.items() if is_a(value, "polars", "LazyFrame")}
    frames: Iterable[Any] = sys.modules["polars"].collect_all(list(lazy.values())) if lazy else ()
    return {**inputs, **dict(zip(lazy, frames, strict=True))}


def in_memory(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs, with nothing lazy left."""
    inputs = collected(inputs)
    if not any(map(is_dask, inputs.values())):
        return inputs
    import dask.base
    import dask.threaded

    per_row = {name: value for name, value in inputs.items() if not pd.api.types.is_scalar(value)}
    found, check = in_partitions(per_row)
    graph = {key: task for each in found.values() for key, task in each.graph.items()}
    get: Any = dask.base.get_scheduler() or dask.threaded.get  # type: ignore[no-untyped-call]
    values = get(graph, [each.keys for each in found.values()])
    per_row |= {name: stacked(list(parts)) for name, parts in zip(found, values, strict=True)}
    if check is not None:
        check(per_row)
    return inputs | per_row
