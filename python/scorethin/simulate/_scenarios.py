"""The built-in designs. Each varies the paper's: 40 normal columns, of which ten have a weak effect."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.types import Floats

from ._outcomes import Law, Sample

_COLUMNS, _EFFECTS, _CORRELATION = 40, 10, 0.3
_CLUSTER_SIZE, _DISTINCT_ROWS, _LEVELS = 10, 50, 5


@dataclass(frozen=True)
class Scenario:
    description: str
    law: Law = field(default_factory=Law)
    n: int = 500
    design: str = "normal"
    clustered: bool = False
    effect: float | None = None  # Of each of the ten columns. None stands for 1 / sqrt(n).
    intercept: float = 0.0
    bend: float = 0.0  # The weight of a square and a product, which no model on the columns holds.
    columns_per_row: int | None = None

    @property
    def options(self) -> dict[str, Any]:
        """What `fit` is told besides the family."""
        return {"groups": np.arange(_COLUMNS) // (_LEVELS - 1)} if self.design == "factors" else {}

    def draw(self, rng: np.random.Generator, n: int) -> Sample:
        if n < 2 * _CLUSTER_SIZE:
            raise InputError(f"The built-in scenarios need n of at least {2 * _CLUSTER_SIZE}, not {n}.")
        x = self._columns(rng, n, self.columns_per_row * n if self.columns_per_row else _COLUMNS)
        coef = np.zeros(x.shape[1])
        coef[:_EFFECTS] = rng.choice([-1, 1], _EFFECTS) * (n**-0.5 if self.effect is None else self.effect)
        if self.design == "factors":  # Per standard deviation, and doubled: a group needs more to enter.
            coef *= 2 * _LEVELS / math.sqrt(_LEVELS - 1)
        eta = self.intercept + x @ coef + self.bend * (x[:, 0] ** 2 - 1 + x[:, 1] * x[:, 2])
        sd = np.sqrt(np.square(x).mean(axis=1)) if self.design == "uneven" else np.ones(n)
        rows = {"clusters": np.arange(n) // _CLUSTER_SIZE} if self.clustered else {}
        return Sample(x, self.law.draw(rng, eta, sd, rows), eta, sd, self.law, coef != 0, rows, coef=coef)

    def _columns(self, rng: np.random.Generator, n: int, width: int) -> Floats:
        if self.design == "repeated":
            return _equicorrelated(rng, _DISTINCT_ROWS, width)[np.arange(n) % _DISTINCT_ROWS]
        if self.design == "factors":
            levels = rng.integers(_LEVELS, size=(n, width // (_LEVELS - 1), 1))
            return np.equal(levels, np.arange(1, _LEVELS)).reshape(n, width).astype(np.float64)
        x = _equicorrelated(rng, n, width)
        if self.design == "uneven":
            x *= np.exp(0.6 * rng.standard_normal((n, 1)))
        elif self.design == "rare":
            x[:, width // 2 :] = rng.random((n, width - width // 2)) < 0.02
        elif self.design == "shared":
            clusters = np.arange(n) // _CLUSTER_SIZE
            x = math.sqrt(0.5) * (x + _equicorrelated(rng, int(clusters[-1]) + 1, width)[clusters])
        return x


def _equicorrelated(rng: np.random.Generator, n: int, width: int) -> Floats:
    own, common = rng.standard_normal((n, width)), rng.standard_normal((n, 1))
    return math.sqrt(1 - _CORRELATION) * own + math.sqrt(_CORRELATION) * common


_LOGISTIC, _POISSON, _LAPLACE = Law("binomial"), Law("poisson"), Law(errors="laplace")

BUILT_IN = {
    "linear": Scenario("Least squares with normal errors"),
    "poisson": Scenario("Poisson counts", _POISSON),
    "overdispersed": Scenario(
        "A Poisson fit to counts of variance mean + 3 mean²", Law("poisson", shape=1 / 3)
    ),
    "logistic": Scenario("0/1 outcomes", _LOGISTIC),
    "clustered": Scenario("Clusters of ten, with Laplace errors", _LAPLACE, clustered=True),
    "logistic_repeated": Scenario("0/1 outcomes on 50 distinct rows", _LOGISTIC, design="repeated"),
    "rare_dummies": Scenario("0/1 outcomes; 20 columns are dummies with 2% ones", _LOGISTIC, design="rare"),
    "rare_events": Scenario("0/1 outcomes with an intercept of -2.5", _LOGISTIC, 200, intercept=-2.5),
    "heteroskedastic": Scenario("Rows of uneven size, with errors in proportion", n=1000, design="uneven"),
    "clustered_columns": Scenario(
        "As clustered, with columns correlated 0.5 within a cluster", _LAPLACE, 1000, "shared", clustered=True
    ),
    "clustered_logistic": Scenario("0/1 outcomes in clusters of ten", _LOGISTIC, clustered=True),
    "strong_linear": Scenario("Least squares with effects of 0.4", effect=0.4),
    "strong_logistic": Scenario("0/1 outcomes with effects of 0.4", _LOGISTIC, effect=0.4),
    "misspecified_linear": Scenario("Least squares; the mean has a square and a product", bend=0.5),
    "misspecified_logistic": Scenario(
        "0/1 outcomes; the logit has a square and a product", _LOGISTIC, bend=0.5
    ),
    "negative_binomial": Scenario(
        "Counts of shape 2, which the fit estimates", Law("negative_binomial", shape=2)
    ),
    "probit": Scenario("0/1 outcomes with a probit link", Law("probit")),
    "gamma": Scenario("Gamma outcomes of shape 2", Law("gamma")),
    "cox": Scenario("Exponential survival times, a third of them censored", Law("cox")),
    "huber": Scenario("Huber's loss, with t errors on 3 degrees of freedom", Law("huber", "t3")),
    "heavy_tails": Scenario("Least squares on the data of huber", Law(errors="t3")),
    "groups": Scenario("Least squares on ten factors of five levels, each selected whole", design="factors"),
    "wide": Scenario("Least squares with as many columns as rows", n=100, columns_per_row=1),
    "very_wide": Scenario("Least squares with five columns for each row", n=100, columns_per_row=5),
}

SCENARIOS: Mapping[str, str] = MappingProxyType({name: own.description for name, own in BUILT_IN.items()})
