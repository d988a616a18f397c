"""The lasso's choice of columns and signs, as limits on quantities that are linear in the noisy score."""

from typing import NamedTuple

import numpy as np

from scorethin._base.types import Floats, positions_of
from scorethin._method.noise import NoiseLaw
from scorethin._method.problem import Problem
from scorethin._method.refit import Refit
from scorethin._method.selection import Selection

from .blocks import cross_blocks

_ROUNDING = 1e-8  # Of the terms of a difference.


class Event(NamedTuple):
    """Selection saw the raw estimates plus `noise`. Had that sum been another, so would its constraints.

    There is one constraint for each penalised column: an active coefficient keeps its sign, and an
    inactive score stays within the penalty.
    """

    noise: Floats
    noise_cov: Floats
    links: Floats  # Each constrained quantity's covariance with `noise`.
    room_below: Floats  # How far each may fall, and rise, before the selection changes.
    room_above: Floats


def selection_event(
    problem: Problem, selection: Selection, law: NoiseLaw, score: Floats, fit: Refit
) -> Event:
    """From the lasso's optimality conditions, with the loss taken as quadratic about its solution."""
    (lam, ridge, linear), positions = selection.penalty, fit.positions
    gamma, weight, candidates = problem.options.gamma, problem.summary.weight, problem.penalty.allowed
    if not len(positions):
        return Event(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0))
    active = positions_of(problem.support(selection.coef) | (lam == 0))
    gradient, hessian, covariance = cross_blocks(problem, law, selection.coef, active)
    coef, in_model = selection.coef[active], np.isin(active, positions)
    pull = -gradient - weight * linear[candidates]
    with_noise = gamma**2 * covariance[:, in_model] @ fit.bread  # Of each column's noisy score.

    # Without a ridge, aliased columns share a coefficient arbitrarily. Those in the model take it all.
    moving = in_model | (ridge[active] > 0)
    rows, free = np.searchsorted(candidates, active[moving]), active[moving]
    curvature = hessian[np.ix_(rows, moving)] + np.diag(weight * ridge[free])
    inverse = problem.solver.invert("selection", curvature, free)
    coef = coef[moving] + inverse @ (hessian[np.ix_(rows, ~moving)] @ coef[~moving])
    of_coef = inverse @ with_noise[rows]
    of_pull = with_noise - hessian[:, moving] @ of_coef

    # The active columns absorb all of a score's movement if the noise's covariance is a multiple of the
    # Hessian, or if its column is aliased with them.
    terms = np.abs(with_noise) + np.abs(hessian[:, moving]) @ np.abs(of_coef)
    inactive = (np.abs(of_pull).max(axis=1) > _ROUNDING * terms.max(axis=1)) & ~np.isin(candidates, active)
    signed, limit = lam[free] > 0, weight * lam[candidates[inactive]]
    return Event(
        noise=gamma * weight * fit.bread @ score[positions],
        noise_cov=fit.bread @ with_noise[np.searchsorted(candidates, positions)],
        links=np.vstack([(np.copysign(1.0, coef)[:, None] * of_coef)[signed], of_pull[inactive]]),
        room_below=np.concatenate([np.abs(coef[signed]), np.maximum(limit + pull[inactive], 0.0)]),
        room_above=np.concatenate([np.full(signed.sum(), np.inf), np.maximum(limit - pull[inactive], 0.0)]),
    )
