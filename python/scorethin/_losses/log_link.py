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
from scorethin._data.part import Part
from scorethin._data.store import Store
from scorethin._data.summary import Summary

from .base import Family, Fitted, PilotOf
from .events import Events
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


def _as_counts(mean_weight: float, part: Part) -> Part:
    """The same Poisson loss, with equal weights."""
    rows = part.rows
    assert rows.weights is not None
    exposure = rows.per_copy(rows.weights) / mean_weight
    offset = np.log(exposure) + (0.0 if rows.offset is None else rows.offset)
    weights = rows.all_copies(np.full(len(part), mean_weight))
    rows = replace(rows, y=rows.y * exposure, weights=weights, offset=offset, rescaled=exposure)
    return replace(part, rows=rows, common={})


@dataclass(frozen=True)
class _Count(CountOutcome, _LogLink, Events):
    def steps(self, summary: Summary) -> tuple[float, float]:
        return summary.counts[0].step * summary.weight / summary.n_rows, summary.weighted_counts[0].step

    async def arranged(
        self, store: Store, summary: Summary, literal: bool
    ) -> tuple[Store, Summary | None, Notes]:
        """A rate whose weights make it a count is fitted as that count, with the weights as exposure."""
        as_counts, as_rates = self.steps(summary)
        if literal or math.isnan(as_rates) or as_rates <= as_counts * (1 + 1e-9):
            return store, summary, ()
        return (
            store.rewritten(partial(_as_counts, summary.weight / summary.n_rows), store.n_clusters),
            None,
            (),
        )

    def adapt(self, summary: Summary, intercept: bool) -> Self:
        if summary.lowest[0] == summary.highest[0] == 0:
            raise InputError("y is 0 in every row, so there is no rate to explain.")
        return super().adapt(summary, intercept)

    def rarer_events(self, summary: Summary) -> float:
        return self.units(summary) * float(summary.mean[0])


@dataclass(frozen=True)
class Poisson(_Count):
    name = "poisson"
    canonical = True

    def null_slope(self, summary: Summary) -> float | None:
        return 1.0 if summary.mean[0] > 0 else None

    def null_curvature(self, summary: Summary) -> float:
        return float(summary.mean[0])

    def felt_curvature(self, summary: Summary) -> float:
        # The variance of y is its mean times an event's size, plus the variance of the rows' means.
        excess = summary.variance[0] / summary.mean[0] - summary.n_rows / self.units(summary)
        return float(summary.mean[0] + max(excess, 0.0))


def _excess_variance(step: float, pilot: Fitted, part: Part) -> tuple[float, float]:
    rows, weights = pilot.rows(part), part.rows.weights
    pilot.release(part)
    left = weighted(1 - rows.leverage, weights)
    means = rows.curvature if weights is None else rows.curvature / weights
    excess = rows.score**2 / np.maximum(rows.curvature, 1e-300) - step * left
    return float(excess.sum()), float((left * means).sum())


@dataclass(frozen=True)
class NegativeBinomial(_Count):
    """Its link is not canonical: y enters the score times 1 / (1 + mean / shape), and so must noise.

    That factor is taken at the pilot, which keeps the noise a linear term and the objective convex.
    """

    step: float = 1.0  # One count in the unit of y. The parameter is the shape times this.

    name = "negative_binomial"

    async def calibrated(self, data: Data, pilot_of: PilotOf) -> tuple[Self, Notes]:
        """The shape by moments: a squared Pearson residual of the Poisson fit exceeds one by mean / shape."""
        summary, shape, notes = data.summary, self.parameter, []
        step = 1.0 if self.any_real else summary.counts[0].step
        if math.isnan(step):
            text = (
                "y does not hold counts, so the negative binomial's variance, and with it the estimates, "
                'depend on the unit of y. Those of family="poisson" do not.'
            )
            step, notes = 1.0, [Note(Rank.STRAINED, text)]
        poisson = (await Poisson(any_real=self.any_real).calibrated(data, pilot_of))[0]
        if math.isnan(shape):
            excess, means = await data.store.total(partial(_excess_variance, step, await pilot_of(poisson)))
            shape = _POISSON_LIKE * max(float(summary.mean[0]) / step, 1.0)
            if excess * shape > means:
                shape = means / excess
            else:
                text = "The counts show no overdispersion, so the fit is in effect a Poisson one."
                notes.append(Note(Rank.CHANGED, text))
        fixed = replace(self, parameter=shape * step, step=step, inside=poisson.inside)
        return replace(fixed, event_size=poisson.event_size), tuple(notes)

    def constants(self) -> dict[str, float]:
        return {"shape": float(self.parameter / self.step)}

    def null_curvature(self, summary: Summary) -> float:
        return float(summary.mean[0] / (1 + summary.mean[0] / self.parameter))

    def _means(self, part: Part, coef: Floats) -> Floats:
        return np.exp(part.design.predict(coef, part.rows.offset))

    def information(self, part: Part, coef: Floats, curvature: Floats) -> Floats:
        mean = self._means(part, coef)
        return weighted(mean / (1 + mean / self.parameter), part.rows.weights)

    def score_per_outcome(self, part: Part, coef: Floats) -> Floats | None:
        return weighted(1 / (1 + self._means(part, coef) / self.parameter), part.rows.copy_weights)


@dataclass(frozen=True)
class Gamma(PositiveOutcome, _LogLink):
    name = "gamma"
    ratio = "mean ratio"
    why_not_outcome = "the gamma loss has no minimum once a noisy y falls below zero"

    def null_slope(self, summary: Summary) -> float | None:
        return 1 / float(summary.mean[0])

    def information(self, part: Part, coef: Floats, curvature: Floats) -> Floats:
        return weighted(np.ones(len(part)), part.rows.weights)
