"""Constants of a loss that come from the data: the negative binomial's shape and Huber's scale."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from scorethin._base.errors import InputError
from scorethin._data.store import Part
from scorethin._losses import Gaussian, Huber, NegativeBinomial, Poisson
from scorethin._losses.base import weighted

from .pilot import PilotFit, quiet_pilot
from .problem import Problem

_NORMAL_QUARTILE = 0.6744897501960817
_POISSON_LIKE = 1e4  # A shape this many times the mean count adds nothing to the Poisson variance.
_SCALE_ROUNDS = 8


def with_nuisance(problem: Problem) -> Problem:
    """The problem with every constant of its loss fixed."""
    family = problem.family
    if isinstance(family, NegativeBinomial) and math.isnan(family.parameter):
        return problem.with_family(replace(family, parameter=_shape(problem)))
    if isinstance(family, Huber):
        return problem.with_family(replace(family, parameter=_scale(problem)))
    return problem


def _excess_variance(pilot: PilotFit, part: Part) -> tuple[float, float]:
    rows, weights = pilot.rows(part), part.rows.weights
    pilot.release(part)
    left = weighted(1 - rows.leverage, weights)
    means = rows.curvature if weights is None else rows.curvature / weights
    return float((rows.score**2 / np.maximum(rows.curvature, 1e-300) - left).sum()), float(
        (left * means).sum()
    )


def _shape(problem: Problem) -> float:
    """By moments: a squared Pearson residual of the Poisson fit exceeds one by mean / shape."""
    excess, means = problem.data.total(partial(_excess_variance, quiet_pilot(problem, Poisson()).fit))
    largest = _POISSON_LIKE * max(float(problem.summary.mean[0]), 1.0)
    if excess * largest <= means:
        problem.notes.append("The counts show no overdispersion, so the fit is in effect a Poisson one.")
        return largest
    return means / excess


def _scale(problem: Problem) -> float:
    """The pilot's median absolute residual, with the pilot refitted at each new scale."""
    part, center = problem.data.whole, problem.family.center
    assert part is not None
    pilot, scale = quiet_pilot(problem, Gaussian(center=center)).fit, math.inf
    for _ in range(_SCALE_ROUNDS):
        residuals = np.abs(part.rows.y - center - part.design.predict(pilot.coef, part.rows.offset))
        spread = float(np.median(residuals)) / _NORMAL_QUARTILE / math.sqrt(1 - pilot.mean_leverage)
        if spread <= 1e-10 * problem.solver.scale:
            raise InputError(
                "Over half of the rows are fitted exactly, so Huber's scale is zero. Use another family."
            )
        settled, scale = abs(spread - scale) <= 0.02 * spread, spread
        if settled:
            break
        pilot = quiet_pilot(problem, Huber(center=center, parameter=scale)).fit
    return scale
