"""A mean loss and the core's solvers for it, with their failures told in terms of the user's columns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scorethin import _core
from scorethin._base.batches import Job, ask, caught
from scorethin._base.errors import (
    ConvergenceError,
    NoSolutionError,
    RankDeficientError,
    ScorethinError,
    TooLargeError,
)
from scorethin._base.machine import widest_hessian
from scorethin._base.types import Booleans, Floats, Integers
from scorethin._data.columns import Columns
from scorethin._data.objective import (
    Callbacks,
    Evaluation,
    Objective,
    Objectives,
    Query,
    Reader,
    SharedCallback,
)

from .penalty import Penalty

Terms = tuple[Floats, Floats, Floats]  # Lasso weights (infinite to exclude a column), ridge and linear term.


class Settings(NamedTuple):
    tolerance: float
    scale: float
    max_iterations: int
    max_columns: int
    reach: float = math.inf
    wants_hessian: bool = False


class Solution(NamedTuple):
    coef: Floats
    point: _core.Point  # A negligible step from coef, with the loss's derivatives there.
    evaluations: int


@dataclass(frozen=True)
class _Together:
    """Serves the fits that run together, such as folds or outcomes, with one call of the core."""

    call: Callable[..., list[Any]]  # Takes the objectives, and a list of each further argument.
    reader: Reader | None

    def __call__(self, requests: list[tuple[Any, ...]]) -> list[Any]:
        objectives, *arguments = zip(*requests, strict=True)
        try:
            return self.call(objectives if self.reader is None else Callbacks(objectives), *arguments)
        except ScorethinError:
            if self.reader is not None or len(requests) == 1:
                raise
        # Find out whose error it is.
        return [caught(lambda own: self([own])[0], request) for request in requests]


async def _in_company(call: Callable[..., list[Any]], objective: Objective, *arguments: Any) -> Any:
    reader = objective.reader if isinstance(objective, SharedCallback) else None
    return await ask(_Together(call, reader), (objective, *arguments))


def _minimize_each(objectives: Objectives, *arguments: Any) -> list[Any]:
    penalties, groups, starts, settings, threads = arguments
    return _core.minimize_each(objectives, penalties, groups, starts, settings, min(threads))


async def evaluated(objective: Objective, query: Query) -> Evaluation:
    return Evaluation(*await _in_company(_core.evaluate_each, objective, query))


@dataclass(frozen=True)
class Solver:
    objective: Objective  # The mean loss of the raw outcomes.
    quadratic: bool
    gram: Callable[[Integers], Job[Floats]]  # Singular where the loss cannot tell columns apart.
    null: _core.Point  # About the best fit without columns.
    scale: float  # A typical size of the linear predictor, the unit of the tolerance.
    n_rows: int
    weight: float  # The loss's divisor.
    columns: Columns
    penalty: Penalty
    remedy: str  # What to do about an objective with no minimum.
    why_flat: str  # Empty, or a sentence on a cause of failure that is the loss's own.
    threads: int  # For the steps of several problems; a pass has those of its data.
    tolerance: float = 1e-9
    max_iterations: int = 500
    # The largest standardised value in X, where passes are dear enough for it to be put to use.
    reach: float = math.inf
    off_kinks: Objective | None = None  # See `Family.off_kinks`.

    @property
    def tabulated(self) -> bool:
        """Whether solving reads no data."""
        return isinstance(self.objective, _core.Quadratic)

    @property
    def _bread_tolerance(self) -> float:
        """How far from a solution its Hessian may be taken. The standard errors it affects shrink with n."""
        return self.tolerance * max(1.0, math.sqrt(self.n_rows) / 10)

    def _settings(self, tolerance: float | None, wants_hessian: bool = False) -> Settings:
        return Settings(
            tolerance or self.tolerance,
            self.scale,
            self.max_iterations,
            widest_hessian(),
            self.reach,
            wants_hessian,
        )

    async def minimize(
        self,
        stage: str,
        terms: Terms,
        start: _core.Point,
        *,
        tolerance: float | None = None,
        grouped: bool = True,
        wants_hessian: bool = False,
    ) -> Solution:
        groups = self.penalty.core_groups if grouped else None
        return await self._ask(
            stage,
            _minimize_each,
            terms,
            groups,
            start,
            self._settings(tolerance, wants_hessian),
            self.threads,
        )

    async def firth(self, positions: Integers, strength: float, start: _core.Point) -> Solution:
        settings = self._settings(self._bread_tolerance)
        return await self._ask("refit", _core.firth_each, (positions, strength, start, self.null, settings))

    async def _ask(self, stage: str, call: Callable[..., list[Any]], *arguments: Any) -> Solution:
        try:
            return Solution(*await _in_company(call, self.objective, *arguments))
        except ScorethinError as error:
            raise self._explained(stage, error) from None

    async def informed(
        self, point: _core.Point, gradient: Integers, hessian: Integers, exact: bool
    ) -> _core.Point:
        """The point with the loss there, and its gradient and Hessian on these positions."""
        found = await evaluated(self.objective, Query(point.coef, gradient, hessian, exact))
        return point.knowing(gradient, hessian, found)

    def path(self, terms: Terms, start: _core.Point, lams: Floats, may_stop: bool) -> Floats:
        """A row for each of `lams`. With `may_stop`, the rows end where the objective has no minimum."""
        groups, settings = self.penalty.core_groups, self._settings(None)
        try:
            solved = _core.path(self.objective, terms, groups, start, settings, lams, may_stop)
        except ScorethinError as error:
            raise self._explained("lasso", error) from None
        return solved.reshape(-1, len(terms[0]))

    def invert(self, stage: str, hessian: Floats, positions: Integers) -> Floats:
        try:
            return _core.invert(hessian, positions)
        except ScorethinError as error:
            raise self._explained(stage, error) from None

    async def hessian(self, solution: Solution, positions: Integers) -> Floats:
        """The exact one at a solution, without a pass if the solver ended with it."""
        if (known := solution.point.hessian(positions)) is not None:
            hessian, exact, distance = known
            if exact and self.quadratic:
                return hessian
            moved = max(distance, np.abs(solution.coef - solution.point.coef).max())
            if (
                exact
                and moved <= max(self._bread_tolerance, _core.STEADY_CURVATURE / self.reach) * self.scale
            ):
                return hessian
        return (await evaluated(self.objective, Query(solution.coef, hessian=positions))).hessian

    async def check_single(self, coef: Floats, positions: Integers) -> None:
        """Refuse a refit that ended at the edge of a flat stretch, all of which fits as well."""
        if self.off_kinks is not None:
            self.invert(
                "refit", (await evaluated(self.off_kinks, Query(coef, hessian=positions))).hessian, positions
            )

    def support(self, coef: Floats) -> Booleans:
        """Which coefficients are not zero, beyond what rounding leaves on a column's twin."""
        support = np.abs(coef) > 1e-11 * self.scale
        for members in self.penalty.groups.values():
            support[..., members] = support[..., members].any(axis=-1, keepdims=True)
        return support

    def _explained(self, stage: str, error: ScorethinError) -> ScorethinError:
        positions = getattr(error, "_positions", None)
        if positions is None:  # Not the core's own, but raised by an objective written in Python.
            return error
        names = self.columns.list_at(positions)
        if isinstance(error, NoSolutionError):
            return NoSolutionError(
                f"The {stage} has no finite solution: the loss keeps falling as the coefficients of {names} "
                f"run off to infinity, as with separation or a rare column. {self.remedy}"
            )
        if isinstance(error, RankDeficientError):
            return RankDeficientError(
                f"In the {stage}, the data carry no information on {names or 'some columns'} beyond the "
                f"other columns. Remove them, or raise lam.{self.why_flat}"
            )
        if isinstance(error, TooLargeError):
            return TooLargeError(f"In the {stage}, {error}. Raise lam, or keep fewer columns.")
        if isinstance(error, ConvergenceError):
            return ConvergenceError(
                f"In the {stage}, {error}. Look for extreme values and nearly collinear columns, or "
                f"raise lam.{self.why_flat}"
            )
        return error
