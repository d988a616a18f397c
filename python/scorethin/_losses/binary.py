"""Losses for events and shares: logistic and probit."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.types import Floats
from scorethin._data.part import Part
from scorethin._data.summary import Summary

from .events import Events
from .outcomes import BinaryOutcome
from .scores import weighted


@dataclass(frozen=True)
class _Binary(BinaryOutcome, Events):
    def steps(self, summary: Summary) -> tuple[float, float]:
        plain, weighted = (
            events.merge(trials).step for events, trials in (summary.counts, summary.weighted_counts)
        )
        return plain * summary.weight / summary.n_trials, weighted

    def reaches_an_end(self, summary: Summary) -> bool:
        return bool(summary.lowest[0] <= 0 or summary.highest[0] >= 1)

    def null_dispersion(self, summary: Summary) -> float:
        return super().null_dispersion(summary) / float(1 - summary.mean[0])

    def adapt(self, summary: Summary, intercept: bool) -> Self:
        if summary.lowest[0] == summary.highest[0] and summary.lowest[0] in (0, 1):
            kind = "an event" if summary.lowest[0] else "a non-event"
            raise InputError(f"y has only one class: every row is {kind}. Both outcomes are needed.")
        return super().adapt(summary, intercept)

    def is_binary(self, summary: Summary) -> bool:
        return summary.zero_or_one

    def rarer_events(self, summary: Summary) -> float:
        return self.units(summary) * float(min(summary.mean[0], 1 - summary.mean[0]))

    @staticmethod
    def _rate(summary: Summary) -> float:
        return min(max(float(summary.mean[0]), 1e-12), 1 - 1e-12)


@dataclass(frozen=True)
class Binomial(_Binary):
    name = "binomial"
    ratio = "odds ratio"
    canonical = True
    peak_information = 0.25

    def null_intercept(self, summary: Summary) -> float:
        rate = self._rate(summary)
        return math.log(rate / (1 - rate)) - summary.mean_offset

    def null_slope(self, summary: Summary) -> float | None:
        return 1.0 if self._rate(summary) == summary.mean[0] else None

    def null_curvature(self, summary: Summary) -> float:
        return self._rate(summary) * (1 - self._rate(summary))

    def mean(self, eta: Floats) -> Floats:
        return np.exp(-np.logaddexp(0.0, -eta))


@dataclass(frozen=True)
class Probit(_Binary):
    name = "probit"
    peak_information = 2 / math.pi
    firth_floor = 0.5 * 1.6**2  # Probit scores are about 1.6 times the logistic ones.
    why_not_outcome = "the probit loss is not convex once a noisy y leaves the range from 0 to 1"

    def null_intercept(self, summary: Summary) -> float:
        from scipy.special import ndtri

        return float(ndtri(self._rate(summary))) - summary.mean_offset

    def null_curvature(self, summary: Summary) -> float:
        return float(self._fisher(np.array([self.null_intercept(summary) + summary.mean_offset]))[0])

    def mean(self, eta: Floats) -> Floats:
        from scipy.special import ndtr

        return np.asarray(ndtr(eta))

    def information(self, part: Part, coef: Floats, curvature: Floats) -> Floats:
        return weighted(self._fisher(part.design.predict(coef, part.rows.offset)), part.rows.weights)

    @staticmethod
    def _fisher(eta: Floats) -> Floats:
        from scipy.special import log_ndtr

        return np.asarray(np.exp(-(eta**2) - log_ndtr(eta) - log_ndtr(-eta)) / math.tau)
