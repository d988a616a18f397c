"""How outcomes are drawn around a true linear predictor."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from scorethin._base.errors import InputError
from scorethin._base.types import Booleans, Floats, Integers

CENSORING_RATE = 0.5  # Against a baseline hazard of 1: about a third of the rows are censored.
GAMMA_SHAPE = 2.0
CLUSTER_CORRELATION = 0.5  # Of the normal scores behind the outcomes of a cluster.


@dataclass(frozen=True)
class Law:
    """The distribution of an outcome, given its predictor."""

    family: Any = "gaussian"
    errors: str = "normal"  # Or "laplace" or "t3", where y is the predictor plus an error.
    shape: float = math.inf  # A count's variance is mean + mean² / shape.
    generate: Callable[[np.random.Generator, Floats], Any] | None = None

    def mean(self, eta: Floats) -> Floats:
        """For Cox, the hazard."""
        if self.family in ("gaussian", "huber"):
            return eta
        if self.family in ("binomial", "probit"):
            return np.asarray(special.expit(eta) if self.family == "binomial" else special.ndtr(eta))
        return np.exp(eta)

    def draw(self, rng: np.random.Generator, eta: Floats, sd: Floats, rows: Mapping[str, Any]) -> Floats:
        if self.generate is not None:
            y = np.asarray(self.generate(rng, eta.copy()), dtype=np.float64)
            if y.shape != eta.shape:
                raise InputError(f"outcome must return one number for each row, not the shape {y.shape}.")
            return y
        clusters = rows.get("clusters")
        if self.errors == "laplace" and clusters is not None:
            shared = rng.normal(0, math.sqrt(0.5), clusters.max() + 1)[clusters]
            return np.asarray(eta + sd * (shared + rng.laplace(0, 0.5, len(eta))))
        if clusters is None and self.errors == "t3":
            return eta + sd * rng.standard_t(3, len(eta))
        if clusters is None and self.family in ("poisson", "negative_binomial"):
            frailty = 1.0 if math.isinf(self.shape) else rng.gamma(self.shape, 1 / self.shape, len(eta))
            return np.asarray(rng.poisson(self.mean(eta) * frailty), dtype=np.float64)
        return self._from_scores(rng, _normal_scores(rng, len(eta), clusters), self.mean(eta), sd, rows)

    def _from_scores(
        self, rng: np.random.Generator, scores: Floats, mean: Floats, sd: Floats, rows: Mapping[str, Any]
    ) -> Floats:
        """Quantiles at normal scores: clusters then correlate outcomes and leave each row's law alone."""
        ranks = np.clip(special.ndtr(scores), 1e-16, 1 - 1e-16)
        if self.family in ("gaussian", "huber"):
            return mean + sd * (special.stdtrit(3, ranks) if self.errors == "t3" else scores)
        if self.family == "gamma":
            return np.asarray(mean * special.gammaincinv(GAMMA_SHAPE, ranks) / GAMMA_SHAPE)
        if self.family == "cox":
            event, censoring = -np.log(ranks) / mean, rng.exponential(1 / CENSORING_RATE, len(mean))
            return np.column_stack([np.minimum(event, censoring), event <= censoring])
        if self.family in ("binomial", "probit") and "trials" not in rows:
            return (ranks < mean).astype(np.float64)
        from scipy import stats

        if "trials" in rows:
            return np.asarray(stats.binom.ppf(ranks, rows["trials"], mean))
        if math.isinf(self.shape):
            return np.asarray(stats.poisson.ppf(ranks, mean))
        return np.asarray(stats.nbinom.ppf(ranks, self.shape, self.shape / (self.shape + mean)))


def _normal_scores(rng: np.random.Generator, count: int, clusters: Integers | None) -> Floats:
    own = rng.standard_normal(count)
    if clusters is None:
        return own
    shared = rng.standard_normal(int(clusters.max()) + 1)[clusters]
    return math.sqrt(1 - CLUSTER_CORRELATION) * own + math.sqrt(CLUSTER_CORRELATION) * shared


@dataclass(frozen=True)
class Sample:
    """One simulated data set, with the truth behind it."""

    x: Floats
    y: Floats
    eta: Floats  # The true predictor, any offset included.
    sd: Floats  # The scale of each row's error, where y is the predictor plus an error.
    law: Law
    signal: Booleans  # Which columns have an effect.
    rows: Mapping[str, Any]  # The options of `fit` that have a value for each row.
    names: tuple[str, ...] | None = None
    coef: Floats | None = None  # The slopes behind eta.

    def take(self, chosen: Booleans) -> Self:
        rows = {name: values[chosen] for name, values in self.rows.items()}
        return replace(
            self, x=self.x[chosen], y=self.y[chosen], eta=self.eta[chosen], sd=self.sd[chosen], rows=rows
        )
