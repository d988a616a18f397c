"""A user's own loss of the linear predictor."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from scorethin import _core
from scorethin._base.errors import InputError
from scorethin._base.types import Floats
from scorethin._data.objective import Answer, Callback, Objective, Query
from scorethin._data.part import Part

from .base import Family
from .outcomes import Encoded, Locate, Outcome
from .scores import weighted

_METHODS = ("value", "gradient", "hessian")
_CHECKED_ROWS = 16


class Loss(Protocol):
    """A convex loss for each row, and its first two derivatives in the linear predictor `eta`."""

    def value(self, y: Floats, eta: Floats) -> Floats: ...
    def gradient(self, y: Floats, eta: Floats) -> Floats: ...
    def hessian(self, y: Floats, eta: Floats) -> Floats: ...


@dataclass(frozen=True)
class Custom(Family):
    loss: Any = None

    name = "custom"
    stabilized_by_default = False
    can_separate = True
    why_not_outcome = "nothing says that your loss is linear in y"

    @classmethod
    def wrap(cls, loss: object) -> Self:
        if isinstance(loss, type):
            raise InputError(f"family is the class {loss.__name__}. Pass an instance of it.")
        if lacking := [name for name in _METHODS if not callable(getattr(loss, name, None))]:
            raise InputError(
                "family must be a name, or an object with the methods value, gradient and hessian of (y, "
                "eta). "
                f"{type(loss).__name__} lacks {', '.join(lacking)}."
            )
        return cls(loss=loss)

    def _call(self, method: str, y: Floats, eta: Floats) -> Floats:
        # Read-only views, so that a loss which works in place cannot corrupt the fit.
        y, eta = y.view(), eta.view()
        y.flags.writeable = eta.flags.writeable = False
        values = np.asarray(getattr(self.loss, method)(y, eta))
        if values.ndim == 0 and method == "hessian":
            values = np.full(len(y), values)
        if values.shape != y.shape or values.dtype.kind not in "biuf":
            raise InputError(
                f"The loss's {method} must return a real number for each row, "
                f"not {values.dtype} of shape {values.shape}."
            )
        return np.ascontiguousarray(values, dtype=np.float64)

    def encode(self, outcome: Outcome, original: Any, trials: Floats | None, locate: Locate) -> Encoded:
        encoded = super().encode(outcome, original, trials, locate)
        if len(encoded.y):
            self._check_derivatives(encoded.y[np.linspace(0, len(encoded.y) - 1, _CHECKED_ROWS).astype(int)])
        return encoded

    def _check_derivatives(self, y: Floats) -> None:
        eta, step = np.linspace(-1.013, 0.971, len(y)), 1e-5
        for lower, upper in (("value", "gradient"), ("gradient", "hessian")):
            below, at, above = (self._call(lower, y, eta + move) for move in (-step, 0.0, step))
            claimed = self._call(upper, y, eta)
            if not np.isfinite([below, at, above, claimed]).all():
                raise InputError(f"The loss's {lower} and {upper} must be finite for eta from -1 to 1.")
            # Between the one-sided slopes, so that a kink such as Huber's passes.
            left, right = (at - below) / step, (above - at) / step
            slack = 1e-4 * np.abs(claimed) + 1e-7 * np.abs(claimed).max() + 1e-14 * np.abs(at) / step + 1e-10
            wrong = (claimed < np.minimum(left, right) - slack) | (claimed > np.maximum(left, right) + slack)
            if wrong.any():
                k = int(wrong.argmax())
                raise InputError(
                    f"The loss's {upper} is not the derivative of its {lower}: at y={y[k]:g}, eta={eta[k]:g} "
                    f"it gives {claimed[k]:g}, but the slope is {(left[k] + right[k]) / 2:g}."
                )

    def _curvature(self, part: Part, eta: Floats) -> Floats:
        curvature = self._call("hessian", part.rows.y, eta)
        if (curvature < 0).any():
            row = int(curvature.argmin())
            raise InputError(
                f"The loss must be convex, but its hessian is {curvature[row]:g} in {part.locate(row)}."
            )
        return curvature

    def _given(
        self, part: Part, eta: Floats, weights: Floats | None, total_weight: float, third: bool = False
    ) -> _core.RowSum:
        score = weighted(-self._call("gradient", part.rows.y, eta), weights)
        slope = None
        if third:
            slope = weighted(
                (self._curvature(part, eta + 1e-5) - self._curvature(part, eta - 1e-5)) / 2e-5, weights
            )
        vectors = (score, weighted(self._curvature(part, eta), weights), slope)
        return _core.RowSum(part.design, None, vectors, total_weight)

    def row_sum(self, part: Part, coef: Floats) -> _core.RowSum:
        return self._given(part, part.design.predict(coef, part.rows.offset), part.rows.weights, 1.0)

    def subsample(self, total_weight: float, thinning: int, part: Part) -> None:
        return None

    def objective(self, part: Part, total_weight: float, weights: Floats | None) -> Objective:
        def answer(query: Query) -> Answer:
            eta = part.design.predict(query.coef, part.rows.offset)
            # The line search may overshoot into overflow, and backs off when it sees it.
            with np.errstate(over="ignore", invalid="ignore"):
                value = float(weighted(self._call("value", part.rows.y, eta), weights).sum()) / total_weight
                given = self._given(part, eta, weights, total_weight, query.inverse is not None)
            return value, *given.evaluate(query)[1:]

        return Callback(answer, part.dimension)
