"""Data as partitions of rows. Every quantity of the method is a sum of a task over them."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from scorethin import _core
from scorethin._base.types import Floats, Integers

from .objective import Objective
from .rows import Rows

T = TypeVar("T")


class Standardization(NamedTuple):
    """Column j counts as (x - center) / scale. The kernels subtract `shift` as they read."""

    shift: Floats
    center: Floats
    scale: Floats


@dataclass(frozen=True)
class Part:
    """Rows in memory, with the core's view of their standardised X."""

    rows: Rows
    design: _core.Design
    locate: Callable[[int], str]
    n_clusters: int = 0  # Over all partitions.
    _memory: dict[Hashable, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows.y)

    @property
    def dimension(self) -> int:
        return int(self.rows.x.shape[1]) + 1

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Per-row values last as long as the partition: a whole fit in memory, one pass otherwise."""
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]  # type: ignore[no-any-return]

    def forget(self, key: Hashable) -> None:
        self._memory.pop(key, None)

    def cross(self, vector: Floats) -> Floats:
        """Z'vector, where Z holds ones and all standardised columns."""
        return self.design.cross_each([vector])[0]

    def gram(self, weights: Floats | None, positions: Integers) -> Floats:
        """Z' diag(weights) Z on `positions`. No weight may be negative."""
        return self.design.grams(weights, [positions])[0]

    def cluster_sums(self, vector: Floats) -> Floats:
        assert self.rows.clusters is not None
        return np.bincount(self.rows.clusters, vector, self.n_clusters).astype(np.float64, copy=False)

    def cluster_totals(self, vector: Floats, positions: Integers) -> Floats:
        """Z'vector within each cluster: a row for each position, a column for each cluster."""
        return self.clusters().totals(self.design, positions, vector)

    def clusters(self) -> _core.Clusters:
        codes = self.rows.clusters
        assert codes is not None
        return self.remember("clusters", lambda: _core.Clusters(codes, self.n_clusters))


def add(first: T, second: T) -> T:
    """The sum of two numbers or arrays, or of two tuples of them."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        parts = list(map(add, first, second))
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)  # type: ignore[return-value]
    return operator.add(first, second)  # type: ignore[no-any-return]


class Dataset(Protocol):
    """Tasks and their results may travel between processes: neither may hold anything of length n."""

    @property
    def whole(self) -> Part | None:
        """The one partition, if all rows are in memory."""

    @property
    def n_clusters(self) -> int: ...

    @property
    def passes(self) -> int | None:
        """How often the data have been read, where that is costly."""

    def total(self, task: Callable[[Part], T], merge: Callable[[T, T], T] = add) -> T:
        """One pass: `task` on each partition that has rows, merged in order."""

    def objective(self, build: Callable[[Part], Objective], quadratic: bool) -> Objective:
        """The sum over partitions of their objectives."""

    def together(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """Run independent jobs, letting them share passes where that pays."""

    def standardized(self, standardization: Standardization) -> "Dataset": ...


@dataclass(frozen=True)
class InMemory:
    whole: Part
    passes: None = None

    @property
    def n_clusters(self) -> int:
        return self.whole.n_clusters

    def total(self, task: Callable[[Part], T], merge: Callable[[T, T], T] = add) -> T:
        return task(self.whole)

    def objective(self, build: Callable[[Part], Objective], quadratic: bool) -> Objective:
        return build(self.whole)

    def together(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        return [job() for job in jobs]

    def standardized(self, standardization: Standardization) -> "InMemory":
        part = self.whole
        return InMemory(
            Part(part.rows, part.design.standardized(*standardization), part.locate, part.n_clusters)
        )
