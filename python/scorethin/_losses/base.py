"""What every family provides. The defaults suit a built-in loss that is a sum over rows."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from scorethin import _core
from scorethin._base.errors import InputError
from scorethin._base.types import NO_POSITIONS, Booleans, Floats, Integers
from scorethin._data.objective import Objective

from .outcomes import RealOutcome

if TYPE_CHECKING:
    from scorethin._data.store import Part
    from scorethin._data.summary import Summary


class RowFit(NamedTuple):
    """Each row's share of a fit, weights included."""

    score: Floats  # Minus the derivative of its loss in the predictor.
    curvature: Floats
    leverage: Floats


@dataclass(frozen=True)
class Family(RealOutcome):
    center: float = 0.0  # Subtracted from y, where only the intercept feels it.
    parameter: float = math.nan  # The negative binomial's shape, or Huber's scale.

    ratio: ClassVar[str | None] = None  # What exp(coefficient) is called.
    quadratic: ClassVar[bool] = False
    in_core: ClassVar[bool] = True  # Whether the core evaluates it within a pass.
    has_intercept: ClassVar[bool] = True
    in_outcome_units: ClassVar[bool] = False  # Whether the predictor has the units of y.
    can_separate: ClassVar[bool] = False  # Whether a fit may have no finite solution.
    has_unit_dispersion: ClassVar[bool] = False  # In the textbook model.
    firth_floor: ClassVar[float] = 0.0  # The variance of Firth's pseudo-data, per unit of leverage.
    peak_information: ClassVar[float] = math.inf  # Of a single 0/1 outcome.
    why_not_outcome: ClassVar[str | None] = None  # Why noise may not be added to y.

    def check_vectors(self, given: Collection[str]) -> None:
        """Refuse per-row options that have no meaning in this family."""
        if "trials" in given and self.name not in ("binomial", "probit"):
            raise InputError(f"trials belongs to the binomial and probit families, not {self.name!r}.")
        if "strata" in given and self.name != "cox":
            raise InputError(
                f'strata belongs to family="cox", not {self.name!r}. Keep the factor in the model instead.'
            )
        if "exposure" in given and self.ratio in (None, "odds ratio"):
            raise InputError(
                f"exposure needs a family with a log link, not {self.name!r}. Use offset instead."
            )

    def adapt(self, summary: "Summary", intercept: bool) -> Self:
        """The family for this outcome, after checking that there is something to fit."""
        if summary.lowest[0] == summary.highest[0] and not summary.has_offset:
            raise InputError(f"y is {summary.lowest[0]:g} in every row, so there is nothing to explain.")
        return self

    def is_binary(self, summary: "Summary") -> bool:
        """Whether the mean of each row fixes its variance."""
        return False

    def null_intercept(self, summary: "Summary") -> float:
        """About the best fit without columns."""
        return 0.0

    def null_slope(self, summary: "Summary") -> float | None:
        """If the score at the null intercept is a multiple of y minus its mean: that multiple."""
        return None

    def null_curvature(self, summary: "Summary") -> float:
        return 1.0

    def scale(self, summary: "Summary") -> float:
        """A typical size of the predictor."""
        return 1.0

    def mean(self, eta: Floats) -> Floats:
        return eta

    def kernel(self) -> tuple[str, float, float]:
        return self.name, self.center, self.parameter

    def row_sum(self, part: "Part", coef: Floats, total_weight: float = 1.0) -> _core.RowSum:
        """The rows' losses, valid at least at `coef`."""
        rows = part.rows
        return _core.RowSum(part.design, self.kernel(), (rows.y, rows.weights, rows.offset), total_weight)

    def objective(self, part: "Part", total_weight: float, weights: Floats | None) -> Objective:
        """The mean loss with these weights."""
        return _core.RowSum(
            part.design, self.kernel(), (part.rows.y, weights, part.rows.offset), total_weight
        )

    def subsample(self, part: "Part", total_weight: float, thinning: int) -> Objective:
        """The mean loss of one block of rows in so many. Only a loss in the core has one."""
        vectors = (part.rows.y, part.rows.weights, part.rows.offset)
        return _core.RowSum(part.design, self.kernel(), vectors, total_weight, thinning)

    def row_fit(
        self, part: "Part", coef: Floats, positions: Integers = NO_POSITIONS, inverse: Floats | None = None
    ) -> RowFit:
        """`inverse` is that of the summed Hessian on `positions`, or its diagonal; None gives no leverage."""
        return RowFit(*self.row_sum(part, coef).residuals(coef, positions, inverse))

    def information(self, part: "Part", coef: Floats, curvature: Floats) -> Floats:
        """The variance of each row's score under the model, at unit dispersion."""
        return curvature

    def score_per_outcome(self, part: "Part", coef: Floats) -> Floats | None:
        """How much each row's score moves for a unit of noise as the user sees it; None stands for ones."""
        return self.prior_weights(part)

    @staticmethod
    def prior_weights(part: "Part") -> Floats | None:
        """The weights without the trials."""
        weights, trials = part.rows.weights, part.rows.trials
        if weights is None or weights is trials:
            return None
        return weights if trials is None else weights / trials


def weighted(values: Floats, weights: Floats | Booleans | None) -> Floats:
    return values if weights is None else values * weights
