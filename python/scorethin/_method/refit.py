"""Step 4: the selected model, fitted to the outcomes minus noise."""

from typing import NamedTuple

import numpy as np

from scorethin._base.types import Floats, Integers
from scorethin._losses import Cox

from .problem import Problem
from .selection import Selection
from .variance import Noise


class Refit(NamedTuple):
    positions: Integers
    estimate: Floats  # On the positions.
    coef: Floats  # All coefficients of the fit whose residuals go into the sandwich.
    bread: Floats  # The inverse of the summed Hessian at coef.
    raw: bool  # Whether coef is a fit of the raw outcomes.
    shrinkage: Floats  # How far stabilising holds each coefficient from where the data pull it.


def refit(problem: Problem, selection: Selection, noise: Noise) -> Refit:
    inference_noise = -noise.score / problem.options.gamma
    if problem.literal or (problem.family.quadratic and problem.options.cov != "auto"):
        return _minimize(problem, selection, inference_noise)
    # Linear in the noise, which therefore cannot push the objective out of bounds.
    raw = raw_fit(problem, selection)
    step = raw.bread @ inference_noise[raw.positions] * problem.summary.weight
    return raw._replace(estimate=raw.estimate + step)


def raw_fit(problem: Problem, selection: Selection) -> Refit:
    """The selected model fitted to y itself."""
    if not problem.guards_separation or isinstance(problem.family, Cox) or not len(selection.positions):
        return _minimize(problem, selection, None)
    positions, summary = selection.positions, problem.summary
    solution = problem.solver.firth(
        problem.objective, positions, 1 / summary.n_trials, selection.point, problem.bread_tolerance
    )
    inverse = problem.solver.invert("refit", problem.exact_hessian(solution, positions), positions)
    shrinkage = inverse @ solution.point.gradient[positions]
    return Refit(
        positions, solution.coef[positions], solution.coef, inverse / summary.weight, True, shrinkage
    )


def _minimize(problem: Problem, selection: Selection, noise: Floats | None) -> Refit:
    positions, ridged = selection.positions, problem.guards_separation
    ridge, linear = problem.ridge(ridged)
    penalty = (problem.only(positions), ridge, linear if noise is None else linear - noise)
    grouped = ridged and problem.penalty.holds_whole_groups(positions)
    solution = problem.solver.minimize("refit", problem.objective, penalty, selection.point, grouped=grouped)
    hessian, estimate = problem.exact_hessian(solution, positions), solution.coef[positions]
    prior = np.zeros_like(hessian)
    problem.penalty.add_ridge(prior, ridge, positions)
    inverse = problem.solver.invert("refit", hessian + prior, positions)
    bread = inverse / problem.summary.weight
    return Refit(positions, estimate, solution.coef, bread, noise is None, inverse @ (prior @ estimate))
