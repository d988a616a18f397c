"""Losses whose predictor has the units of y: least squares and Huber's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from scorethin import _core
from scorethin._base.errors import InputError
from scorethin._base.notes import Notes
from scorethin._base.types import Floats
from scorethin._data.columns import Data
from scorethin._data.objective import Query, evaluate
from scorethin._data.part import Part
from scorethin._data.summary import Summary

from .base import Family, Fitted, PilotOf
from .scores import RowFit, weighted

HUBER_THRESHOLD = 1.345  # In units of the scale: 95% efficient under normal errors.
_NORMAL_QUARTILE = 0.6744897501960817
_SCALE_ROUNDS = 8


@dataclass(frozen=True)
class _Location(Family):
    in_outcome_units = True

    def adapt(self, summary: Summary, intercept: bool) -> Self:
        if 0 < summary.highest[0] - summary.lowest[0] < 1e-140:
            raise InputError("y is too small to square. Rescale it.")
        center = summary.mean[0] - summary.mean_offset if intercept else 0.0
        return replace(super().adapt(summary, intercept), center=center)

    def scale(self, summary: Summary) -> float:
        return (
            math.hypot(math.sqrt(summary.variance[0]), summary.mean[0] - summary.mean_offset - self.center)
            or 1.0
        )


@dataclass(frozen=True)
class Gaussian(_Location):
    name = "gaussian"
    quadratic = True
    canonical = True

    def null_slope(self, summary: Summary) -> float | None:
        return 1.0

    def tables(self, jobs: Sequence[tuple[Family, Part]]) -> list[tuple[float, Floats, Floats]]:
        first = jobs[0][1]
        everything, weights = np.arange(first.dimension), first.rows.weights
        zero = np.zeros(first.dimension)
        if len(jobs) == 1 and ("gram", everything.tobytes()) not in first.common:
            return [evaluate(self.objective(first, 1.0, weights), Query(zero, everything, everything))[:3]]
        losses = [family.objective(part, 1.0, weights) for family, part in jobs]
        found = _core.evaluate_each(losses, [Query(zero, everything)] * len(jobs))
        return [(value, gradient, first.shared_gram(everything)) for value, gradient, *_ in found]

    def row_fits(self, jobs: Sequence[tuple[Fitted, Part]]) -> list[RowFit]:
        """Curvatures and leverages are the same for every outcome."""
        (fit, first), key = jobs[0], jobs[0][0].positions.tobytes()
        keys = {each.positions.tobytes() if each.family.quadratic else None for each, _ in jobs}
        if len(jobs) == 1 or keys != {key} or any(each.inverse is None for each, _ in jobs):
            return super().row_fits(jobs)
        if key not in first.common:
            first.common[key] = self.row_fit(first, fit.coef, fit.positions, fit.inverse)
        fitted = first.design.predict_each([each.coef for each, _ in jobs], None)
        return [
            first.common[key]._replace(score=weighted(_residuals(each.family, part, own), part.rows.weights))
            for (each, part), own in zip(jobs, fitted, strict=True)
        ]


def _residuals(family: Family, part: Part, fitted: Floats) -> Floats:
    residuals = part.rows.y - family.center
    if part.rows.offset is not None:
        residuals -= part.rows.offset
    residuals -= fitted
    return residuals


def _absolute_residuals(fit: Fitted, part: Part) -> Floats:
    return np.abs(_residuals(fit.family, part, part.design.predict(fit.coef, None)))


@dataclass(frozen=True)
class Huber(_Location):
    name = "huber"
    why_flat = (
        " Huber's loss is flat in a rare column whose few rows are all outliers, so that column has no "
        "single estimate: leave it out."
    )
    why_not_outcome = "Huber's loss is not linear in y, so noise in y would change what is estimated"

    async def calibrated(self, data: Data, pilot_of: PilotOf) -> tuple[Self, Notes]:
        """The scale is the pilot's median absolute residual, with the pilot refitted at each new scale."""
        pilot, scale = await pilot_of(Gaussian(center=self.center)), math.inf
        for _ in range(_SCALE_ROUNDS):
            median = await data.store.median(partial(_absolute_residuals, pilot))
            spread = median / _NORMAL_QUARTILE / math.sqrt(1 - pilot.mean_leverage)
            if spread <= 1e-10 * self.scale(data.summary):
                raise InputError(
                    "Over half of the rows are fitted exactly, so Huber's scale is zero. Use another family."
                )
            settled, scale = abs(spread - scale) <= 0.02 * spread, spread
            if settled:
                break
            pilot = await pilot_of(replace(self, parameter=scale))
        return replace(self, parameter=scale), ()

    def off_kinks(self) -> Self:
        return replace(self, parameter=(1 - 1e-6) * self.parameter)

    def constants(self) -> dict[str, float]:
        return {"scale": float(self.parameter)}

    def kernel(self) -> tuple[str, float, float]:
        return self.name, self.center, HUBER_THRESHOLD * self.parameter

    def scale(self, summary: Summary) -> float:
        return super().scale(summary) if math.isnan(self.parameter) else self.parameter

    def information(self, part: Part, coef: Floats, curvature: Floats) -> Floats:
        return weighted(np.ones(len(part)), part.rows.weights)
