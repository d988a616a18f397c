"""Intervals and tests from an estimate that is about normal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.streams import Stream, generator
from scorethin._base.types import Floats

from .joint import Clustering, clustered_p_value

_SIMULTANEOUS_DRAWS = 100_000


class Intervals(NamedTuple):
    estimate: Floats
    std_error: Floats
    statistic: Floats
    p_value: Floats
    conf_low: Floats
    conf_high: Floats


class Inference(Protocol):
    """Statements on the standardised coefficients. Each row of `contrasts` weights them."""

    kind: ClassVar[str]

    @property
    def estimate(self) -> Floats: ...

    @property
    def cov(self) -> Floats: ...

    def contrast_df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom of the t distribution against which each statistic is read."""

    def intervals(self, contrasts: Floats, shift: Floats, level: float) -> Intervals:
        """For each contrast plus its shift, with the p-value for that sum being zero."""

    def joint_test(self, contrasts: Floats, shift: Floats) -> tuple[float, float]:
        """The Wald statistic and the p-value for all of them being zero."""

    def level_for_all(self, contrasts: Floats, level: float) -> float:
        """The level of single intervals that cover all contrasts at once with probability `level`."""

    def state(self) -> dict[str, Any]:
        """The keywords that rebuild it, as arrays and built-in types."""


def t_function(
    normal: Callable[..., Any], student: Callable[..., Any], df: Floats, x: Floats | float
) -> Floats:
    if (finite := np.isfinite(df)).all():
        return np.asarray(student(df, x))
    return np.asarray(np.where(finite, student(np.where(finite, df, 1.0), x), normal(x)))


@dataclass(frozen=True)
class Wald:
    estimate: Floats
    cov: Floats
    df: Floats  # Of each coefficient; infinite for normal quantiles.
    clustering: Clustering | None = None

    kind: ClassVar[str] = "wald"

    def contrast_df(self, contrasts: Floats) -> Floats:
        """Between those of the coefficients involved: their harmonic mean, weighted by variance."""
        shares = contrasts**2 * self.cov.diagonal()
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(shares.sum(axis=1) / (shares @ (1 / self.df)))

    def intervals(self, contrasts: Floats, shift: Floats, level: float) -> Intervals:
        from scipy.special import ndtr, ndtri, stdtr, stdtrit

        estimate, df = contrasts @ self.estimate + shift, self.contrast_df(contrasts)
        std_error = np.sqrt(np.maximum(((contrasts @ self.cov) * contrasts).sum(axis=1), 0.0))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = estimate / std_error
        margin = -t_function(ndtri, stdtrit, df, (1 - level) / 2) * std_error
        p_value = 2 * t_function(ndtr, stdtr, df, -np.abs(statistic))
        return Intervals(estimate, std_error, statistic, p_value, estimate - margin, estimate + margin)

    def _correlation(self, contrasts: Floats) -> tuple[Floats, Floats]:
        cov = contrasts @ self.cov @ contrasts.T
        sd = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
        return cov / np.outer(sd, sd), sd

    def joint_test(self, contrasts: Floats, shift: Floats) -> tuple[float, float]:
        from scipy.special import chdtrc, fdtrc

        (correlation, sd), count = self._correlation(contrasts), len(contrasts)
        if np.linalg.eigvalsh(correlation)[0] < 1e-12:
            raise InputError(
                f"These {count} hypotheses cannot be tested together: some follow from the others, "
                "or there are too few clusters. Test fewer."
            )
        standardized = (contrasts @ self.estimate + shift) / sd
        statistic = float(standardized @ np.linalg.solve(correlation, standardized))
        if not (spread := float(np.mean(1 / self.contrast_df(contrasts)))):
            return statistic, float(chdtrc(count, statistic))
        p_value = float(fdtrc(count, 1 / spread, statistic / count))
        if self.clustering is not None and count > 1:
            p_value = max(p_value, clustered_p_value(statistic, count, Clustering(*self.clustering)))
        return statistic, p_value

    def level_for_all(self, contrasts: Floats, level: float) -> float:
        """From the largest of the correlated normal statistics, simulated with a fixed stream."""
        from scipy.special import ndtr

        count = len(contrasts)
        sidak = level ** (1 / max(count, 1))
        if count <= 1 or (1 - level) * _SIMULTANEOUS_DRAWS < 100:
            return float(sidak)
        values, vectors = np.linalg.eigh(self._correlation(contrasts)[0])
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        draws = generator(0, Stream.SIMULTANEOUS)
        batches = (draws.standard_normal((_SIMULTANEOUS_DRAWS // 20, count)) @ root for _ in range(20))
        largest = np.concatenate([np.abs(batch).max(axis=1) for batch in batches])
        return float(np.clip(1 - 2 * ndtr(-np.quantile(largest, level)), level, sidak))

    def state(self) -> dict[str, Any]:
        clustering = self.clustering and tuple(self.clustering)
        return {"estimate": self.estimate, "cov": self.cov, "df": self.df, "clustering": clustering}


def adjust_p_values(p_values: Floats, method: str) -> Floats:
    """Holm's step-down or Benjamini and Hochberg's step-up adjustment."""
    order, count = np.argsort(p_values), len(p_values)
    ranks, adjusted = np.arange(1, count + 1), np.empty(count)
    if method == "holm":
        adjusted[order] = np.maximum.accumulate(p_values[order] * (count + 1 - ranks))
    else:
        adjusted[order] = np.minimum.accumulate((p_values[order] * count / ranks)[::-1])[::-1]
    return np.minimum(adjusted, 1.0)
