"""Step 4: the selected model, fitted to the outcomes minus noise."""

from typing import NamedTuple

import numpy as np

from scorethin import _core
from scorethin._base.errors import ConvergenceError
from scorethin._base.types import Floats, Integers

from .priors import Priors
from .solver import Solver


class Refit(NamedTuple):
    positions: Integers
    estimate: Floats  # On the positions.
    coef: Floats  # All coefficients of the fit whose residuals go into the sandwich.
    bread: Floats  # The inverse of the summed Hessian at coef.
    raw: bool  # Whether coef is a fit of the raw outcomes.
    shrinkage: Floats  # How far stabilising holds each coefficient from where the data pull it.


async def linear_refit(
    solver: Solver, priors: Priors, positions: Integers, start: _core.Point, noise: Floats
) -> Refit:
    """One step from the raw fit. It is linear in the noise, which cannot push the objective out of bounds."""
    raw = await raw_fit(solver, priors, positions, start)
    return raw._replace(estimate=raw.estimate + raw.bread @ noise[positions] * solver.weight)


async def raw_fit(solver: Solver, priors: Priors, positions: Integers, start: _core.Point) -> Refit:
    """The model fitted to y itself."""
    if not priors.firth or not len(positions):
        return await noisy_refit(solver, priors, positions, start, None)
    try:
        solution = await solver.firth(positions, priors.firth, start)
    except ConvergenceError:  # Firth's objective need not be convex. The ridge's is.
        return await noisy_refit(solver, priors, positions, start, None)
    inverse = solver.invert("refit", await solver.hessian(solution, positions), positions)
    shrinkage = inverse @ solution.point.gradient[positions]
    return Refit(positions, solution.coef[positions], solution.coef, inverse / solver.weight, True, shrinkage)


async def noisy_refit(
    solver: Solver, priors: Priors, positions: Integers, start: _core.Point, noise: Floats | None
) -> Refit:
    """The minimum with `noise` added to the mean score, as in the paper."""
    penalty, ridge = solver.penalty, priors.of_fits
    grouped = priors.guarded and penalty.holds_whole_groups(positions)
    solution = await solver.minimize(
        "refit", ridge.lasso(penalty.only(positions), noise), start, grouped=grouped, wants_hessian=True
    )
    await solver.check_single(solution.coef, positions)
    hessian, estimate = await solver.hessian(solution, positions), solution.coef[positions]
    if priors.guarded:
        prior = np.zeros_like(hessian)
        penalty.add_ridge(prior, ridge.precision, positions)
        inverse = solver.invert("refit", hessian + prior, positions)
        shrinkage = inverse @ (prior @ estimate)
    else:
        inverse, shrinkage = solver.invert("refit", hessian, positions), np.zeros(len(positions))
    return Refit(positions, estimate, solution.coef, inverse / solver.weight, noise is None, shrinkage)
