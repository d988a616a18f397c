"""Work on X that many outcomes share: its moments, its Gram matrix, and each read of it."""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from scorethin import _core
from scorethin._base.types import NO_POSITIONS, Floats, Integers
from scorethin._data.lockstep import Lockstep
from scorethin._data.objective import Objective
from scorethin._data.store import InMemory, Part, Standardization
from scorethin._data.summary import Summary, summarize
from scorethin._losses import Gaussian, RowFit
from scorethin._losses.base import weighted

T = TypeVar("T")
# A pass that serves a list of requests, and one request.
Request = tuple[Callable[[_core.Design, list[Any]], Sequence[Any]], _core.Design, Any]


class SharedWork:
    """Runs fits side by side, so that a block of X is read once for a request from each."""

    def __init__(self, threads: int) -> None:
        self._cores = threading.Semaphore(threads)
        self._lockstep: Lockstep[Request] | None = None
        self._lock = threading.Lock()
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._known:
                self._known[key] = compute()
            return cast(T, self._known[key])

    def run(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        if len(jobs) == 1:
            return [jobs[0]()]

        def on_a_core(job: Callable[[], T]) -> Callable[[], T]:
            def run() -> T:
                with self._cores:
                    return job()

            return run

        self._lockstep = Lockstep(_answer)
        try:
            return self._lockstep.run([on_a_core(job) for job in jobs])
        finally:
            self._lockstep = None

    def ask(self, *request: Any) -> Any:
        if self._lockstep is None:
            return _answer([cast(Request, request)])[0]
        self._cores.release()
        try:
            return self._lockstep.ask(cast(Request, request))
        finally:
            self._cores.acquire()


def _answer(requests: list[Request]) -> list[Any]:
    answers: dict[int, Any] = {}
    for serve in {request[0] for request in requests}:
        asking = [k for k, request in enumerate(requests) if request[0] is serve]
        found = serve(requests[asking[0]][1], [requests[k][2] for k in asking])
        answers.update(zip(asking, found, strict=True))
    return [answers[k] for k in range(len(requests))]


def _crosses(design: _core.Design, vectors: list[Floats]) -> list[Floats]:
    return design.cross_each(vectors)


def _predictors(design: _core.Design, coefs: list[Floats]) -> list[Floats]:
    return design.predict_each(coefs, None)


def _meats(_: _core.Design, requests: list[Any]) -> Sequence[Any]:
    return _core.meats(requests)


@dataclass(frozen=True)
class SharedPart(Part):
    work: SharedWork = field(kw_only=True)

    def cross(self, vector: Floats) -> Floats:
        return cast(Floats, self.work.ask(_crosses, self.design, vector))


@dataclass(frozen=True)
class SharedData(InMemory):
    def standardized(self, standardization: Standardization) -> "SharedData":
        return SharedData(replace(self.whole, design=self.whole.design.standardized(*standardization)))


@dataclass(frozen=True)
class _SharedRowSum:
    rows: _core.RowSum
    part: SharedPart

    def meat(self, *request: Any) -> Any:
        return self.part.work.ask(_meats, self.part.design, (self.rows, *request))


@dataclass(frozen=True)
class SharedGaussian(Gaussian):
    """Least squares, whose Hessian and leverages are the same for every outcome."""

    def _scores(self, part: Part, fitted: Floats | None) -> Floats:
        residuals = part.rows.y - self.center
        for known in (part.rows.offset, fitted):
            if known is not None:
                residuals -= known
        return weighted(residuals, part.rows.weights)

    def objective(self, part: Part, total_weight: float, weights: Floats | None) -> Objective:
        if weights is not part.rows.weights:  # A fold of cross-validation.
            return _core.RowSum(
                part.design, self.kernel(), (part.rows.y, weights, part.rows.offset), total_weight
            )
        assert isinstance(part, SharedPart)
        hessian = part.work.once("gram", lambda: part.gram(weights, np.arange(part.dimension)) / total_weight)
        scores = self._scores(part, None)
        squares = np.einsum("i,i", scores, scores if weights is None else scores / weights)
        return _core.Quadratic(squares / (2 * total_weight), -part.cross(scores) / total_weight, hessian)

    def row_sum(self, part: Part, coef: Floats, total_weight: float = 1.0) -> _core.RowSum:
        assert isinstance(part, SharedPart)
        return cast(_core.RowSum, _SharedRowSum(super().row_sum(part, coef, total_weight), part))

    def row_fit(
        self, part: Part, coef: Floats, positions: Integers = NO_POSITIONS, inverse: Floats | None = None
    ) -> RowFit:
        assert isinstance(part, SharedPart)
        plain = Gaussian(center=self.center)
        if inverse is None:
            return plain.row_fit(part, coef)
        common = part.work.once(positions.tobytes(), lambda: plain.row_fit(part, coef, positions, inverse))
        return common._replace(score=self._scores(part, part.work.ask(_predictors, part.design, coef)))


def with_outcome(columns: Summary, part: Part) -> Summary:
    """The summary of a partition, given that of the same X and weights with another outcome."""
    no_columns = np.empty((len(part), 0))
    own = summarize(Part(replace(part.rows, x=no_columns), _core.Design(no_columns, 1), part.locate), ())
    vectors = ("mean", "variance", "lowest", "highest", "has_gaps")
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(own, name), getattr(columns, name)[1:]]) for name in vectors
    }
    return replace(own, covariance=np.full(len(columns.mean), np.nan), **joined)
