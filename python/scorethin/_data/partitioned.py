"""The `Dataset` whose every sum is a pass over the pieces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from scorethin._base.types import Integers, positions_of

from .lockstep import Lockstep
from .objective import Answer, Callback, Evaluation, Objective, Query, evaluate
from .passes import Inputs, Passes
from .store import Part, Standardization, add

T = TypeVar("T")

# Up to about this width, an exact Hessian costs less than the further passes that it saves.
_CHEAP_WIDTH = 256


class Load(NamedTuple):
    n_input: int
    part: Part | None  # None if no row is usable.
    positions: Integers | None  # If the part holds only these.


class Loader(Protocol):
    """Turns one piece of the inputs into rows."""

    def load(self, inputs: Inputs, wanted: Integers | None) -> Load:
        """`wanted` holds the positions that the pass needs, if those are few."""

    def standardized(self, standardization: Standardization) -> "Loader": ...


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


def _merge_each(
    merges: Sequence[Callable[[Any, Any], Any]], first: list[Any], second: list[Any]
) -> list[Any]:
    return [merge(ours, theirs) for merge, ours, theirs in zip(merges, first, second, strict=True)]


def _add_evaluations(first: Evaluation, second: Evaluation) -> Evaluation:
    with np.errstate(over="ignore", invalid="ignore"):  # The line search backs off from an overflow.
        return add(first, second)._replace(exact=first.exact and second.exact)


def _visit(loader: Loader, requests: Sequence[_Request], inputs: Inputs) -> tuple[int, list[Any] | None]:
    tasks = [request.task for request in requests]
    n_input, part, positions = loader.load(inputs, _few_positions(requests))
    if positions is not None:
        tasks = [task.on(positions) for task in tasks if isinstance(task, _Evaluate)]
    return n_input, None if part is None else [task(part) for task in tasks]


@dataclass
class Partitioned:
    _passes: Passes
    _loaders: Sequence[Loader]
    _dimension: int
    n_clusters: int
    _lockstep: Lockstep[_Request] | None = field(default=None, init=False)

    @property
    def whole(self) -> None:
        return None

    @property
    def passes(self) -> int:
        return self._passes.count

    def total(self, task: Callable[[Part], T], merge: Callable[[T, T], T] = add) -> T:
        request = _Request(task, merge)
        result: T = self._answer([request])[0] if self._lockstep is None else self._lockstep.ask(request)
        return result

    def _answer(self, requests: list[_Request]) -> list[Any]:
        visits = [partial(_visit, loader, requests) for loader in self._loaders]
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
        return replace(self, _loaders=[each.standardized(standardization) for each in self._loaders])
