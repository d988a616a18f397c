"""The `Dataset` whose every sum is a pass over the pieces."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .. import _core
from .._data import Part, Standardization, add
from .._errors import InputError
from .._families import Family
from .._inputs.rows import as_sample
from .._lockstep import Lockstep
from .._objective import Answer, Callback, Evaluation, Objective, Query, evaluate
from .._options import Options
from .._source import Source, offsets_in
from .._types import Integers, positions_of
from .census import Census, Mark, NarrowReader, Reader
from .outcome import Coding, decide, join_labels
from .passes import Inputs, Passes

T = TypeVar("T")

# Up to about this width, an exact Hessian costs less than the further passes that it saves.
_CHEAP_WIDTH = 256
_CHANGED = (
    "The data changed between two passes, in the partition that starts in row 0. Every read must give the "
    "same rows in the same order: seed any randomness in the Dask graph, or save the data first."
)


class _Request(NamedTuple):
    task: Callable[[Part], Any]
    merge: Callable[[Any, Any], Any]


@dataclass(frozen=True)
class _Evaluate:
    build: Callable[[Part], Objective]
    query: Query

    def __call__(self, part: Part) -> Evaluation:
        return evaluate(self.build(part), self.query)

    def on(self, positions: Integers) -> "_Evaluate":
        """The same task for a part that has only these positions."""
        coef, gradient, hessian = self.query[:3]
        gradient, hessian = (np.searchsorted(positions, own).astype(np.int64) for own in (gradient, hessian))
        return replace(
            self, query=self.query._replace(coef=coef[positions], gradient=gradient, hessian=hessian)
        )


def _few_positions(requests: Sequence[_Request]) -> Integers | None:
    """The positions that the requests depend on, if that is known and spares most columns."""
    queries = [request.task.query for request in requests if isinstance(request.task, _Evaluate)]
    if len(queries) < len(requests):
        return None
    needed = np.zeros(len(queries[0].coef), dtype=np.bool_)
    needed[:2] = True  # The intercept, and a column so that X is never empty.
    for query in queries:
        needed[query.coef != 0] = needed[query.gradient] = needed[query.hessian] = True
    return positions_of(needed) if needed.mean() <= 0.5 else None


@dataclass(frozen=True)
class _Recipe:
    """How a worker turns a piece into a `Part`."""

    reader: Reader
    narrow_reader: NarrowReader | None
    family: Family
    coding: Coding
    cluster_labels: NDArray[Any] | None
    n_threads: int
    standardization: Standardization | None = None

    @property
    def n_clusters(self) -> int:
        return 0 if self.cluster_labels is None else len(self.cluster_labels)

    def apply(
        self, requests: Sequence[_Request], mark: Mark, first_row: int, inputs: Inputs
    ) -> tuple[int, list[Any] | None]:
        standardization, tasks = self.standardization, [request.task for request in requests]
        positions = _few_positions(requests) if mark.n_used == mark.n_input else None
        if self.narrow_reader is None or positions is None or standardization is None:
            loaded = self.reader(inputs)
            unchanged = Mark.of(loaded) == mark
        else:
            loaded = self.narrow_reader(positions[1:] - 1, inputs)
            unchanged = Mark.of(loaded)._replace(of_x=mark.of_x) == mark
            standardization = Standardization(*(values[positions[1:] - 1] for values in standardization))
            tasks = [task.on(positions) for task in tasks if isinstance(task, _Evaluate)]
        if not unchanged:
            raise InputError(_CHANGED)
        if loaded.usable is None or not mark.n_used:
            return mark.n_input, None
        sample = as_sample(loaded.usable, self.coding.encode(self.family, loaded.usable))
        rows = replace(sample.rows, first_row=first_row)
        if self.cluster_labels is not None and sample.cluster_labels is not None:
            codes = pd.factorize(join_labels(self.cluster_labels, sample.cluster_labels))[0][
                self.n_clusters :
            ]
            if codes.max() >= self.n_clusters:
                raise InputError(_CHANGED)
            rows = replace(rows, clusters=codes.astype(np.int64)[rows.clusters])
        design = _core.Design(rows.x, self.n_threads)
        if standardization is not None:
            design = design.standardized(*standardization)
        part = Part(rows, design, sample.locate, self.n_clusters)
        return mark.n_input, [task(part) for task in tasks]


def _merge_each(
    merges: Sequence[Callable[[Any, Any], Any]], first: list[Any], second: list[Any]
) -> list[Any]:
    return [merge(ours, theirs) for merge, ours, theirs in zip(merges, first, second, strict=True)]


def _add_evaluations(first: Evaluation, second: Evaluation) -> Evaluation:
    with np.errstate(over="ignore", invalid="ignore"):  # The line search backs off from an overflow.
        return add(first, second)._replace(exact=first.exact and second.exact)


@dataclass
class Partitioned:
    _passes: Passes
    _marks: Sequence[Mark]
    _recipe: _Recipe
    _dimension: int
    _lockstep: Lockstep[_Request] | None = field(default=None, init=False)

    @property
    def whole(self) -> None:
        return None

    @property
    def n_clusters(self) -> int:
        return self._recipe.n_clusters

    @property
    def passes(self) -> int:
        return self._passes.count

    def total(self, task: Callable[[Part], T], merge: Callable[[T, T], T] = add) -> T:
        request = _Request(task, merge)
        result: T = self._answer([request])[0] if self._lockstep is None else self._lockstep.ask(request)
        return result

    def _answer(self, requests: list[_Request]) -> list[Any]:
        first_rows = itertools.accumulate((mark.n_used for mark in self._marks), initial=0)
        visits = [
            partial(self._recipe.apply, requests, mark, first_row)
            for mark, first_row in zip(self._marks, first_rows, strict=False)
        ]
        answers = self._passes.run(visits, partial(_merge_each, [request.merge for request in requests]))
        assert answers is not None
        return list(answers)

    def objective(self, build: Callable[[Part], Objective], quadratic: bool) -> Objective:
        def answer(query: Query) -> Answer:
            query = query._replace(exact=query.exact or len(query.hessian) <= _CHEAP_WIDTH)
            return self.total(_Evaluate(build, query), _add_evaluations)

        return Callback(answer, self._dimension, quadratic, _CHEAP_WIDTH, reads_all=True)

    def together(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        if self._lockstep is not None or len(jobs) < 2:
            return [job() for job in jobs]
        self._lockstep = Lockstep(self._answer)
        try:
            return self._lockstep.run(jobs)
        finally:
            self._lockstep = None

    def standardized(self, standardization: Standardization) -> "Partitioned":
        return replace(self, _recipe=replace(self._recipe, standardization=standardization))


def source_of(
    passes: Passes,
    reader: Reader,
    census: Census | None,
    per_row: Mapping[str, Any],
    family: Family,
    options: Options,
    narrow_reader: NarrowReader | None = None,
) -> Source:
    if census is None or not any(mark.n_input for mark in census.marks):
        raise InputError("X has no rows.")
    if (found := census.found) is None:
        raise InputError("No rows are left: each has a missing value or weight 0.")
    coding = decide(family, found.evidence)
    recipe = _Recipe(reader, narrow_reader, family, coding, found.cluster_labels, passes.kernel_threads)
    return Source(
        data=Partitioned(passes, census.marks, recipe, len(found.names) + 1),
        options=options,
        family=family,
        names=found.names,
        named=found.named,
        n_missing=sum(mark.n_input - mark.n_used for mark in census.marks) - census.n_weightless,
        n_weightless=census.n_weightless,
        event_label=coding.event,
        offsets=offsets_in(per_row),
        summary=found.summary if found.guess == coding else None,
    )
