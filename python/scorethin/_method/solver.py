"""The core's solvers, with their failures told in terms of the user's columns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, ParamSpec, TypeVar

from scorethin import _core
from scorethin._base.errors import ConvergenceError, NoSolutionError, RankDeficientError, TooLargeError
from scorethin._base.machine import widest_hessian
from scorethin._base.types import Floats, Integers
from scorethin._data.columns import Columns
from scorethin._data.objective import Objective

P = ParamSpec("P")
T = TypeVar("T")


class Settings(NamedTuple):
    tolerance: float
    scale: float
    max_iterations: int
    max_columns: int


class Solution(NamedTuple):
    coef: Floats
    point: _core.Point  # A negligible step from coef, with the loss's derivatives there.
    evaluations: int


@dataclass(frozen=True)
class Solver:
    columns: Columns
    groups: _core.Groups | None
    scale: float  # A typical size of the linear predictor, the unit of the tolerance.
    null: _core.Point  # About the best fit without columns.
    remedy: str  # What to do about an objective with no minimum.
    tolerance: float = 1e-9
    max_iterations: int = 500

    def _settings(self, tolerance: float | None) -> Settings:
        return Settings(tolerance or self.tolerance, self.scale, self.max_iterations, widest_hessian())

    def minimize(
        self,
        stage: str,
        objective: Objective,
        penalty: tuple[Floats, Floats, Floats],
        start: _core.Point,
        *,
        tolerance: float | None = None,
        grouped: bool = True,
    ) -> Solution:
        """`penalty` holds the lasso weights (infinite to exclude a column), the ridge and the linear term."""
        groups = self.groups if grouped else None
        arguments = (objective, penalty, groups, start, self._settings(tolerance))
        return Solution(*self._run(stage, _core.minimize, *arguments))

    def path(
        self,
        objective: Objective,
        penalty: tuple[Floats, Floats, Floats],
        start: _core.Point,
        lams: Floats,
        may_stop: bool,
    ) -> Floats:
        """A row for each of `lams`. With `may_stop`, the rows end where the objective has no minimum."""
        arguments = (objective, penalty, self.groups, start, self._settings(None), lams, may_stop)
        return self._run("lasso", _core.path, *arguments).reshape(-1, len(penalty[0]))

    def firth(
        self, objective: Objective, positions: Integers, strength: float, start: _core.Point, tolerance: float
    ) -> Solution:
        arguments = (objective, positions, strength, start, self.null, self._settings(tolerance))
        return Solution(*self._run("refit", _core.firth, *arguments))

    def invert(self, stage: str, hessian: Floats, positions: Integers) -> Floats:
        return self._run(stage, _core.invert, hessian, positions)

    def _run(self, stage: str, solver: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return solver(*arguments, **keywords)
        except (ConvergenceError, NoSolutionError, RankDeficientError, TooLargeError) as error:
            positions = getattr(error, "_positions", None)
            if positions is None:  # Not the core's own, but raised by an objective written in Python.
                raise
            raise type(error)(self._message(stage, error, self.columns.list_at(positions))) from None

    def _message(self, stage: str, error: Exception, names: str) -> str:
        if isinstance(error, NoSolutionError):
            return (
                f"The {stage} has no finite solution: the loss keeps falling as the coefficients of {names} "
                f"run off to infinity, as with separation or a rare column. {self.remedy}"
            )
        if isinstance(error, RankDeficientError):
            return (
                f"In the {stage}, the data carry no information on {names or 'some columns'} beyond the "
                "other columns. Remove them, or raise lam."
            )
        if isinstance(error, TooLargeError):
            return f"In the {stage}, {error}. Raise lam, or keep fewer columns."
        return f"In the {stage}, {error}. Look for extreme values and nearly collinear columns, or raise lam."
