"""Intervals and tests from the exact pivot."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.types import Floats

from .event import Event
from .joint import Clustering
from .pivot import GapPivot, Pivot
from .wald import Intervals, Wald, t_function

_LEAST_ROOM = 1e-9  # In standard deviations of the noise: keeps the event from having no probability.
_LEAST_SPREAD = 1e-9
_TINY = 1e-300


@dataclass(frozen=True)
class Conditional:
    estimate: Floats  # Each standardised coefficient's, median-unbiased.
    raw: Floats  # The fit to y itself, with its covariance and degrees of freedom.
    raw_cov: Floats
    df: Floats
    added_cov: Floats  # What selection's noise is taken to add to that covariance.
    gamma: float
    has_intercept: bool
    noise: Floats  # From here on, the fields of an `Event`.
    noise_cov: Floats
    links: Floats
    room_below: Floats
    room_above: Floats
    clustering: Clustering | None = None  # Of thinning's covariance.

    kind: ClassVar[str] = "conditional"

    @property
    def cov(self) -> Floats:
        raise InputError(
            "Conditional estimates are not jointly normal, so no covariance matrix describes them. Use "
            'contrast for a weighted sum, or fit with inference="selective_mle" or "thinning".'
        )

    def pivot(self, contrasts: Floats) -> tuple[Pivot, Floats]:
        """Each contrast's pivot and its unit, the raw standard error. Its origin is the raw estimate."""
        unit, added, noise_sd = (
            np.sqrt(np.maximum(((contrasts @ cov) * contrasts).sum(axis=1), _TINY))
            for cov in (self.raw_cov, self.added_cov, self.noise_cov)
        )
        spread = np.maximum(added / unit, _LEAST_SPREAD)
        # How each constrained quantity moves with the noisy contrast, when all that is uncorrelated stays.
        slopes = contrasts @ self.links.T / noise_sd[:, None] ** 2
        rising, speed, least = slopes > 0, np.maximum(np.abs(slopes), _TINY), _LEAST_ROOM * spread * unit
        with np.errstate(over="ignore"):
            down, up = (
                np.maximum((np.where(rising, one, other) / speed).min(axis=1, initial=np.inf), least)
                for one, other in ((self.room_below, self.room_above), (self.room_above, self.room_below))
            )
        noise = contrasts @ self.noise
        return Pivot((noise - down) / unit, (noise + up) / unit, spread), unit

    def contrast_df(self, contrasts: Floats) -> Floats:
        """The pivot is read against Student's t, as the raw fit's statistic would be."""
        return Wald(self.raw, self.raw_cov, self.df).contrast_df(contrasts)

    def intervals(self, contrasts: Floats, shift: Floats, level: float) -> Intervals:
        origin = contrasts @ self.raw + shift
        found = pivot_intervals(*self.pivot(contrasts), origin, self.contrast_df(contrasts), level)
        if not self.has_intercept:
            return found
        # Medians do not add up. An intercept with a median of its own would shift every prediction.
        median = np.where(contrasts[:, 0] != 0, contrasts @ self.estimate + shift, found.estimate)
        return found._replace(estimate=median)

    def joint_test(self, contrasts: Floats, shift: Floats) -> tuple[float, float]:
        """The pivot has one dimension. Several hypotheses get thinning's test, valid given the selection."""
        if len(contrasts) == 1:
            found = self.intervals(contrasts, shift, 0.5)
            return float(found.statistic[0] ** 2), float(found.p_value[0])
        thinned = Wald(
            self.raw - self.noise / self.gamma**2,
            self.raw_cov + self.added_cov / self.gamma**4,
            self.df,
            self.clustering,
        )
        return thinned.joint_test(contrasts, shift)

    def level_for_all(self, contrasts: Floats, level: float) -> float:
        """Bonferroni's, since the pivots' joint law is not known."""
        return 1 - (1 - level) / max(len(contrasts), 1)

    def state(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"clustering": self.clustering and tuple(self.clustering)}


def pivot_intervals(
    pivot: Pivot | GapPivot, unit: Floats, origin: Floats, df: Floats, level: float
) -> Intervals:
    """The estimate is the median, and the standard error half the width at one standard deviation."""
    quantile, ones = _quantile(df, (1 - level) / 2), np.ones(len(df))
    means = pivot.means_at(np.stack([-quantile, ones, 0 * ones, -ones, quantile]))
    low, one_below, median, one_above, high = origin + unit * means
    statistic = pivot.z(-origin / unit)
    return Intervals(median, (one_above - one_below) / 2, statistic, _p_value(df, statistic), low, high)


def _quantile(df: Floats, tail: float) -> Floats:
    from scipy.special import ndtri, stdtrit

    return t_function(ndtri, stdtrit, df, tail)


def _p_value(df: Floats, statistic: Floats) -> Floats:
    from scipy.special import ndtr, stdtr

    return 2 * t_function(ndtr, stdtr, df, -np.abs(statistic))


def conditional(raw: Wald, added_cov: Floats, event: Event, gamma: float, has_intercept: bool) -> Conditional:
    found = Conditional(raw.estimate, raw.estimate, raw.cov, raw.df, added_cov, gamma, has_intercept, *event)
    pivot, unit = found.pivot(np.eye(len(raw.estimate)))
    return replace(
        found, clustering=raw.clustering, estimate=raw.estimate + unit * pivot.means_at(np.zeros(len(unit)))
    )
