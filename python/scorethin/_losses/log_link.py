"""Losses for counts, rates and positive amounts: Poisson, negative binomial and gamma."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.notes import Note, Notes, Rank
from scorethin._base.types import Floats
from scorethin._data.columns import Data
from scorethin._data.store import Part
from scorethin._data.summary import Summary

from .base import Family, Fitted, PilotOf
from .outcomes import CountOutcome, PositiveOutcome
from .scores import weighted

_POISSON_LIKE = 1e4  # A shape this many times the mean count adds nothing to the Poisson variance.


@dataclass(frozen=True)
class _LogLink(Family):
    ratio: ClassVar[str | None] = "rate ratio"

    def null_intercept(self, summary: Summary) -> float:
        return math.log(summary.mean[0]) - summary.log_exposure if summary.mean[0] > 0 else 0.0

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)


@dataclass(frozen=True)
class _Count(CountOutcome, _LogLink):
    can_separate = True
    firth_floor = 0.5

    def adapt(self, summary: Summary, intercept: bool) -> Self:
        if summary.lowest[0] == summary.highest[0] == 0:
            raise InputError("y is 0 in every row, so there is no rate to explain.")
        return super().adapt(summary, intercept)

    def rarer_events(self, summary: Summary) -> float:
        return summary.n_trials * float(summary.mean[0])


@dataclass(frozen=True)
class Poisson(_Count):
    name = "poisson"

    def null_slope(self, summary: Summary) -> float | None:
        return 1.0 if summary.mean[0] > 0 else None

    def null_curvature(self, summary: Summary) -> float:
        return float(summary.mean[0])


def _excess_variance(pilot: Fitted, part: Part) -> tuple[float, float]:
    rows, weights = pilot.rows(part), part.rows.weights
    pilot.release(part)
    left = weighted(1 - rows.leverage, weights)
    means = rows.curvature if weights is None else rows.curvature / weights
    excess = rows.score**2 / np.maximum(rows.curvature, 1e-300) - left
    return float(excess.sum()), float((left * means).sum())


@dataclass(frozen=True)
class NegativeBinomial(_Count):
    """Its link is not canonical: y enters the score times 1 / (1 + mean / shape), and so must noise.

    That factor is taken at the pilot, which keeps the noise a linear term and the objective convex.
    """

    name = "negative_binomial"

    async def calibrated(self, data: Data, pilot_of: PilotOf) -> tuple[Self, Notes]:
        """The shape by moments: a squared Pearson residual of the Poisson fit exceeds one by mean / shape."""
        if not math.isnan(self.parameter):
            return self, ()
        excess, means = await data.store.total(partial(_excess_variance, await pilot_of(Poisson())))
        largest = _POISSON_LIKE * max(float(data.summary.mean[0]), 1.0)
        if excess * largest > means:
            return replace(self, parameter=means / excess), ()
        text = "The counts show no overdispersion, so the fit is in effect a Poisson one."
        return replace(self, parameter=largest), (Note(Rank.CHANGED, text),)

    def constants(self) -> dict[str, float]:
        return {"shape": float(self.parameter)}

    def null_curvature(self, summary: Summary) -> float:
        return float(summary.mean[0] / (1 + summary.mean[0] / self.parameter))

    def _means(self, part: Part, coef: Floats) -> Floats:
        return np.exp(part.design.predict(coef, part.rows.offset))

    def information(self, part: Part, coef: Floats, curvature: Floats) -> Floats:
        mean = self._means(part, coef)
        return weighted(mean / (1 + mean / self.parameter), part.rows.weights)

    def score_per_outcome(self, part: Part, coef: Floats) -> Floats | None:
        return weighted(1 / (1 + self._means(part, coef) / self.parameter), part.rows.weights)


@dataclass(frozen=True)
class Gamma(PositiveOutcome, _LogLink):
    name = "gamma"
    ratio = "mean ratio"
    why_not_outcome = "the gamma loss has no minimum once a noisy y falls below zero"

    def null_slope(self, summary: Summary) -> float | None:
        return 1 / float(summary.mean[0])

    def information(self, part: Part, coef: Floats, curvature: Floats) -> Floats:
        return weighted(np.ones(len(part)), part.rows.weights)
