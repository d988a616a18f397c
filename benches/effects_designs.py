"""The simulated designs on which `effects` is measured. Column 0 of X is the treatment."""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

EFFECT = 0.5


class Design(NamedTuple):
    """Controls are AR(0.5), and act on the treatment and on y with coefficients in proportion to 1 / j^2."""

    rows: int
    controls: int
    r2_treatment: float  # The controls' index has variance R^2 / (1 - R^2), beside errors of variance 1.
    r2_outcome: float
    family: str = "gaussian"
    binary: bool = False
    unequal: bool = False
    clusters: int = 0


DESIGNS = {
    "strong confounding": Design(200, 50, 0.8, 0.2),
    "moderate confounding": Design(200, 50, 0.5, 0.1),
    "weak in the outcome": Design(1000, 100, 0.8, 0.05),
    "more columns than rows": Design(100, 200, 0.8, 0.5),
    "logistic": Design(1000, 50, 0.7, 0.2, "binomial"),
    "binary treatment": Design(500, 100, 0.5, 0.2, binary=True),
    "unequal variances": Design(500, 100, 0.8, 0.2, unequal=True),
    "50 clusters": Design(1000, 100, 0.7, 0.2, clusters=50),
    "Poisson": Design(500, 100, 0.5, 0.1, "poisson"),
    "Cox": Design(500, 100, 0.7, 0.2, "cox"),
}


def correlated(normals: Any, correlation: float = 0.5) -> Any:
    """Independent standard normal columns, made AR(1) with variance 1."""
    normals[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], normals, axis=1)


def outcome(rng: np.random.Generator, family: str, eta: Any, errors: Any) -> Any:
    if family == "binomial":
        return rng.binomial(1, expit(eta))
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    if family == "cox":  # About a third are censored.
        time, censored = rng.exponential(np.exp(-eta)), rng.exponential(2.5, len(eta))
        return np.column_stack([np.minimum(time, censored), time <= censored])
    return eta + errors


def draw(design: Design, rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    """X, y and the options of the call."""
    rows, order = design.rows, np.arange(design.controls)
    options: dict[str, Any] = {"family": design.family}
    normals = rng.standard_normal((rows, design.controls + 2))
    if design.clusters:  # Half of the variance of every column and error is its cluster's.
        options["clusters"] = np.arange(rows) % design.clusters
        shared = rng.standard_normal((design.clusters, design.controls + 2))
        normals = (normals + shared[options["clusters"]]) / np.sqrt(2)
    controls, own, errors = correlated(normals[:, 2:]), normals[:, 0], normals[:, 1]
    shape = 1 / (order + 1.0) ** 2
    index = controls @ shape / np.sqrt(shape @ 0.5 ** np.abs(order[:, None] - order) @ shape)
    to_treatment, to_outcome = (np.sqrt(r2 / (1 - r2)) for r2 in (design.r2_treatment, design.r2_outcome))
    if design.unequal:
        own = own * np.sqrt((1 + controls[:, 0] ** 2) / 2)
        errors = errors * np.sqrt((0.5 + controls[:, 0] ** 2 + own**2) / 2.5)
    treatment = to_treatment * index + own
    if design.binary:
        treatment = (treatment > 0.5).astype(float)
    y = outcome(rng, design.family, EFFECT * treatment + to_outcome * index, errors)
    return np.column_stack([treatment, controls]), y, options
