"""The core's solvers, with their failures told in terms of the user's columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from . import _core
from ._columns import Columns
from ._errors import ConvergenceError, NoSolutionError, RankDeficientError, TooLargeError
from ._machine import widest_hessian
from ._objective import Objective
from ._types import Floats, Integers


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
        with self.explaining(stage):
            return Solution(*_core.minimize(objective, penalty, groups, start, self._settings(tolerance)))

    def firth(
        self, objective: Objective, positions: Integers, strength: float, start: _core.Point, tolerance: float
    ) -> Solution:
        with self.explaining("refit"):
            return Solution(
                *_core.firth(objective, positions, strength, start, self.null, self._settings(tolerance))
            )

    def invert(self, stage: str, hessian: Floats, positions: Integers) -> Floats:
        with self.explaining(stage):
            return _core.invert(hessian, positions)

    @contextmanager
    def explaining(self, stage: str) -> Iterator[None]:
        try:
            yield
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
