"""The built-in families whose loss is a sum over rows. Their derivatives live in the core."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.types import Floats

from .base import Family, weighted
from .outcomes import BinaryOutcome, CountOutcome, PositiveOutcome

if TYPE_CHECKING:
    from scorethin._data.store import Part
    from scorethin._data.summary import Summary

HUBER_THRESHOLD = 1.345  # In units of the scale: 95% efficient under normal errors.


@dataclass(frozen=True)
class _Location(Family):
    in_outcome_units = True

    def adapt(self, summary: "Summary", intercept: bool) -> Self:
        if 0 < summary.highest[0] - summary.lowest[0] < 1e-140:
            raise InputError("y is too small to square. Rescale it.")
        center = summary.mean[0] - summary.mean_offset if intercept else 0.0
        return replace(super().adapt(summary, intercept), center=center)

    def scale(self, summary: "Summary") -> float:
        return (
            math.hypot(math.sqrt(summary.variance[0]), summary.mean[0] - summary.mean_offset - self.center)
            or 1.0
        )


@dataclass(frozen=True)
class Gaussian(_Location):
    name = "gaussian"
    quadratic = True

    def null_slope(self, summary: "Summary") -> float | None:
        return 1.0


@dataclass(frozen=True)
class Huber(_Location):
    name = "huber"
    why_not_outcome = "Huber's loss is not linear in y, so noise in y would change what is estimated"

    def kernel(self) -> tuple[str, float, float]:
        return self.name, self.center, HUBER_THRESHOLD * self.parameter

    def scale(self, summary: "Summary") -> float:
        return super().scale(summary) if math.isnan(self.parameter) else self.parameter

    def information(self, part: "Part", coef: Floats, curvature: Floats) -> Floats:
        return weighted(np.ones(len(part)), part.rows.weights)


@dataclass(frozen=True)
class _Binary(BinaryOutcome, Family):
    can_separate = True
    has_unit_dispersion = True
    firth_floor = 0.5

    def adapt(self, summary: "Summary", intercept: bool) -> Self:
        if summary.lowest[0] == summary.highest[0] and summary.lowest[0] in (0, 1):
            kind = "an event" if summary.lowest[0] else "a non-event"
            raise InputError(f"y has only one class: every row is {kind}. Both outcomes are needed.")
        return super().adapt(summary, intercept)

    def is_binary(self, summary: "Summary") -> bool:
        return summary.zero_or_one

    @staticmethod
    def _rate(summary: "Summary") -> float:
        return min(max(float(summary.mean[0]), 1e-12), 1 - 1e-12)


@dataclass(frozen=True)
class Binomial(_Binary):
    name = "binomial"
    ratio = "odds ratio"
    peak_information = 0.25

    def null_intercept(self, summary: "Summary") -> float:
        rate = self._rate(summary)
        return math.log(rate / (1 - rate)) - summary.mean_offset

    def null_slope(self, summary: "Summary") -> float | None:
        return 1.0 if self._rate(summary) == summary.mean[0] else None

    def null_curvature(self, summary: "Summary") -> float:
        return self._rate(summary) * (1 - self._rate(summary))

    def mean(self, eta: Floats) -> Floats:
        return np.exp(-np.logaddexp(0.0, -eta))


@dataclass(frozen=True)
class Probit(_Binary):
    name = "probit"
    peak_information = 2 / math.pi
    firth_floor = 0.5 * 1.6**2  # Probit scores are about 1.6 times the logistic ones.
    why_not_outcome = "the probit loss is not convex once a noisy y leaves the range from 0 to 1"

    def null_intercept(self, summary: "Summary") -> float:
        from scipy.special import ndtri

        return float(ndtri(self._rate(summary))) - summary.mean_offset

    def null_curvature(self, summary: "Summary") -> float:
        return float(self._fisher(np.array([self.null_intercept(summary) + summary.mean_offset]))[0])

    def mean(self, eta: Floats) -> Floats:
        from scipy.special import ndtr

        return np.asarray(ndtr(eta))

    def information(self, part: "Part", coef: Floats, curvature: Floats) -> Floats:
        return weighted(self._fisher(part.design.predict(coef, part.rows.offset)), part.rows.weights)

    @staticmethod
    def _fisher(eta: Floats) -> Floats:
        from scipy.special import log_ndtr

        return np.asarray(np.exp(-(eta**2) - log_ndtr(eta) - log_ndtr(-eta)) / math.tau)


@dataclass(frozen=True)
class _LogLink(Family):
    ratio: ClassVar[str | None] = "rate ratio"

    def null_intercept(self, summary: "Summary") -> float:
        return math.log(summary.mean[0]) - summary.log_exposure if summary.mean[0] > 0 else 0.0

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)


@dataclass(frozen=True)
class _Count(CountOutcome, _LogLink):
    can_separate = True
    has_unit_dispersion = True
    firth_floor = 0.5

    def adapt(self, summary: "Summary", intercept: bool) -> Self:
        if summary.lowest[0] == summary.highest[0] == 0:
            raise InputError("y is 0 in every row, so there is no rate to explain.")
        return super().adapt(summary, intercept)


@dataclass(frozen=True)
class Poisson(_Count):
    name = "poisson"

    def null_slope(self, summary: "Summary") -> float | None:
        return 1.0 if summary.mean[0] > 0 else None

    def null_curvature(self, summary: "Summary") -> float:
        return float(summary.mean[0])


@dataclass(frozen=True)
class NegativeBinomial(_Count):
    """Its link is not canonical: y enters the score times 1 / (1 + mean / shape), and so must noise.

    That factor is taken at the pilot, which keeps the noise a linear term and the objective convex.
    """

    name = "negative_binomial"

    def null_curvature(self, summary: "Summary") -> float:
        return float(summary.mean[0] / (1 + summary.mean[0] / self.parameter))

    def _means(self, part: "Part", coef: Floats) -> Floats:
        return np.exp(part.design.predict(coef, part.rows.offset))

    def information(self, part: "Part", coef: Floats, curvature: Floats) -> Floats:
        mean = self._means(part, coef)
        return weighted(mean / (1 + mean / self.parameter), part.rows.weights)

    def score_per_outcome(self, part: "Part", coef: Floats) -> Floats | None:
        return weighted(1 / (1 + self._means(part, coef) / self.parameter), part.rows.weights)


@dataclass(frozen=True)
class Gamma(PositiveOutcome, _LogLink):
    name = "gamma"
    ratio = "mean ratio"
    why_not_outcome = "the gamma loss has no minimum once a noisy y falls below zero"

    def null_slope(self, summary: "Summary") -> float | None:
        return 1 / float(summary.mean[0])

    def information(self, part: "Part", coef: Floats, curvature: Floats) -> Floats:
        return weighted(np.ones(len(part)), part.rows.weights)
