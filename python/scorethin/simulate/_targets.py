"""What an interval should cover: the minimiser of the expected loss on the selected columns, or on all.

It is computed in NumPy, and shares no code with the fit that it judges.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import special

from scorethin._base.errors import ConvergenceError, InputError
from scorethin._base.types import Floats, Integers
from scorethin._losses.location import HUBER_THRESHOLD

from ._outcomes import CENSORING_RATE, Sample

# From the predictor, each row's expected score and curvature.
RowMoments: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]

_DRAWS = 400  # Where y comes from the caller: the target's error is then 1 / 20 of a standard error.
_HUBER_CORNER = HUBER_THRESHOLD * float(special.stdtrit(3, 0.75) / special.ndtri(0.75))  # Under t3 errors.


def target(sample: Sample, columns: Integers, rng: np.random.Generator, *, intercept: bool = True) -> Floats:
    """The slopes of the best model on `columns`, for the rows of this sample."""
    x, is_cox = sample.x[:, columns], sample.law.family == "cox"
    if intercept or is_cox:
        x = x - x.mean(axis=0)
    scale = np.sqrt(np.square(x).mean(axis=0))
    z = np.column_stack([x / scale, np.ones(len(x))]) if intercept and not is_cox else x / scale
    offset = sample.rows.get("offset", 0.0)
    weights = sample.rows.get("weights", np.ones(len(z))) * sample.rows.get("trials", 1.0)
    # Least squares on the true predictor is the answer for a linear model, and near it for the others.
    coef = np.linalg.solve((z.T * weights) @ z, z.T @ (weights * (sample.eta - offset)))
    if sample.law.family != "gaussian" or sample.law.generate is not None:
        if is_cox:
            moments = partial(
                _cox_moments, _survival_by_stratum(sample, weights), sample.law.mean(sample.eta), z
            )
        else:
            moments = partial(_summed_moments, _row_moments(sample, rng), weights, z)
        coef = _newton(lambda at: moments(z @ at + offset), coef)
    return np.asarray(coef[: len(columns)] / scale)


def full_target(sample: Sample, offered: Integers, rng: np.random.Generator, *, intercept: bool) -> Floats:
    """Each column's slope in the model on all that are offered, and 0 for the rest."""
    x, slopes = sample.x[:, offered], np.zeros(sample.x.shape[1])
    centred = intercept or sample.law.family == "cox"
    if sample.coef is not None and sample.law.generate is None:
        rest = sample.eta - sample.rows.get("offset", 0.0) - x @ sample.coef[offered]
        # A model that is right has the true slopes, however many columns there are.
        if np.abs(rest - centred * rest.mean()).max() <= 1e-9 * (1 + np.abs(sample.eta).max()):
            slopes[offered] = sample.coef[offered]
            return slopes
    x = x - centred * x.mean(axis=0)
    if np.linalg.matrix_rank(x / np.abs(x).max(axis=0).clip(min=np.finfo(np.float64).tiny)) < len(offered):
        raise InputError(
            "The model with all columns has no coefficients to cover: its columns are collinear or outnumber "
            "the rows, and the outcomes are not drawn from it. Offer fewer columns, or draw y from the model."
        )
    slopes[offered] = target(sample, offered, rng, intercept=intercept)
    return slopes


def _newton(moments: Callable[[Floats], tuple[Floats, Floats]], coef: Floats) -> Floats:
    score, hessian = moments(coef)
    for _ in range(200):
        inverse = np.linalg.inv(hessian)
        step, decrement = inverse @ score, score @ inverse @ score
        if decrement < 1e-8 and np.abs(step).max() < 1e-4 * (1 + np.abs(coef).max()):
            return np.asarray(coef + step)
        for _ in range(40):
            with np.errstate(all="ignore"):
                score, hessian = moments(coef + step)
            if score @ inverse @ score < decrement:
                break
            step /= 2
        coef = coef + step
    raise ConvergenceError("The selected model's target was not found.")


def _summed_moments(rows: RowMoments, weights: Floats, z: Floats, eta: Floats) -> tuple[Floats, Floats]:
    score, curvature = rows(eta)
    return z.T @ (weights * score), (z.T * (weights * curvature)) @ z


def _row_moments(sample: Sample, rng: np.random.Generator) -> RowMoments:
    law = sample.law
    if law.family == "huber":
        return lambda eta: _huber_moments(sample.eta - eta)
    if law.generate is None:
        return partial(_linear_moments, sample, law.mean(sample.eta))
    draws = np.array([law.draw(rng, sample.eta, sample.sd, sample.rows) for _ in range(_DRAWS)])
    if isinstance(law.family, str):
        return partial(_linear_moments, sample, draws.mean(axis=0) / sample.rows.get("trials", 1.0))

    def averaged(eta: Floats) -> tuple[Floats, Floats]:
        y, repeated = draws.ravel(), np.tile(eta, _DRAWS)
        gradient, hessian = (
            np.broadcast_to(derivative(y, repeated), y.shape).reshape(draws.shape).mean(axis=0)
            for derivative in (law.family.gradient, law.family.hessian)
        )
        return -gradient, hessian

    return averaged


def _linear_moments(sample: Sample, truth: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """These losses are linear in y, so their expectation is the loss of y's mean."""
    law = sample.law
    mean = law.mean(eta)
    if law.family == "probit":
        density = -np.square(eta) / 2 - math.log(math.tau) / 2
        up, down = np.exp(density - special.log_ndtr(eta)), np.exp(density - special.log_ndtr(-eta))
        return truth * up - (1 - truth) * down, truth * up * (up + eta) + (1 - truth) * down * (down - eta)
    if law.family == "gamma":
        return truth / mean - 1, truth / mean
    if law.family == "negative_binomial":
        damping = 1 + mean / law.shape
        return (truth - mean) / damping, mean * (1 + truth / law.shape) / damping**2
    return truth - mean, {"poisson": mean, "binomial": mean * (1 - mean)}.get(law.family, np.ones(len(eta)))


def _huber_moments(gap: Floats) -> tuple[Floats, Floats]:
    """The mean of clip(gap + error) and its slope, from the closed form of the t3 distribution function."""
    ends = np.array([gap + _HUBER_CORNER, gap - _HUBER_CORNER]) / math.sqrt(3)
    angle = np.arctan(ends) / math.pi
    integral, probability = math.sqrt(3) * ends * angle, angle + ends / (1 + ends**2) / math.pi
    return integral[0] - integral[1], probability[0] - probability[1]


def _survival_by_stratum(sample: Sample, weights: Floats) -> list[tuple[Integers, Floats, Floats]]:
    """Each stratum's rows, their weighted chance of being at risk at each time, and each time's width."""
    rates, step = sample.law.mean(sample.eta) + CENSORING_RATE, 0.6
    strata, found = sample.rows.get("strata", np.zeros(len(rates))), []
    for label in np.unique(strata[weights > 0]):
        rows = np.flatnonzero((strata == label) & (weights > 0))
        # The trapezoid rule in log time converges geometrically.
        times = np.exp(np.arange(math.log(1e-5 / rates[rows].max()), math.log(25 / rates[rows].min()), step))
        found.append((rows, weights[rows, None] * np.exp(-np.outer(rates[rows], times)), step * times))
    return found


def _cox_moments(
    strata: list[tuple[Integers, Floats, Floats]], hazard: Floats, z: Floats, eta: Floats
) -> tuple[Floats, Floats]:
    """The partial likelihood's score and Hessian, with each risk set replaced by its expectation."""
    score, hessian = np.zeros(z.shape[1]), np.zeros((z.shape[1], z.shape[1]))
    for rows, at_risk, widths in strata:
        own, risk = z[rows], np.exp(eta[rows] - eta[rows].max())
        totals, events = risk @ at_risk, hazard[rows] @ at_risk * widths
        means, expected = (own.T * risk) @ at_risk / totals, risk * (at_risk @ (events / totals))
        score += own.T @ (hazard[rows] * (at_risk @ widths) - expected)
        hessian += (own.T * expected) @ own - (means * events) @ means.T
    return score, hessian
