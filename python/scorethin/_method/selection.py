"""Step 3: the lasso on the outcomes plus noise."""

import math
from typing import NamedTuple

from scorethin import _core
from scorethin._base.types import Floats, Integers, positions_of

from .aliasing import independent
from .cross_validation import Curve, cross_validate
from .pilot import Pilot
from .problem import Problem
from .variance import Noise


class Selection(NamedTuple):
    positions: Integers  # The model, with the intercept and kept columns, and of full rank.
    lam: float
    coef: Floats  # The lasso's solution.
    point: _core.Point
    penalty: tuple[Floats, Floats, Floats]  # Its lasso weights, ridge and linear term.
    curve: Curve | None


def plug_in_lam(problem: Problem, noise: Noise) -> float:
    """A column without effect enters when its noisy score exceeds sqrt(log p) standard deviations."""
    penalty = problem.penalty
    joint = [len(members) for members in penalty.groups.values() if penalty.weights[members[0]] > 0]
    choices = penalty.n_candidates - sum(joint) + len(joint)
    squared_threshold = math.log(max(choices, 2))
    if choices < penalty.n_candidates:
        from scipy.special import chdtrc, chdtri

        # A group of average size gets the chance of entering that a single column would have.
        size = penalty.n_candidates / choices
        squared_threshold = float(chdtri(size, float(chdtrc(1, squared_threshold)))) / size
    variance = (1 + problem.options.gamma**2) * noise.variance
    return penalty.unit * math.sqrt(variance * squared_threshold) / problem.summary.weight


def select(problem: Problem, pilot: Pilot, noise: Noise) -> Selection:
    options, curve = problem.options, None
    ridge, centring = problem.ridge(problem.stabilized)
    if options.cross_validates:
        curve = cross_validate(problem, noise.law)
        lam = curve.choose(one_standard_error=options.lam == "cv_1se")
    else:
        lam = plug_in_lam(problem, noise) if isinstance(options.lam, str) else options.lam
    weights, aliases = problem.penalty.at(lam), ""
    if lam == 0:
        problem.check_rows_suffice(len(problem.penalty.allowed))
        if not pilot.full_rank:  # Without a penalty, nothing else would choose among aliased columns.
            positions, aliases = independent(problem, problem.penalty.allowed)
            weights = problem.only(positions)
    penalty = (weights, ridge, centring - options.gamma * noise.score)
    solution = problem.solver.minimize(
        "selection", problem.objective, penalty, pilot.point, grouped=not aliases
    )
    positions = positions_of((problem.support(solution.coef) | (weights == 0)) & (weights < math.inf))
    problem.check_rows_suffice(len(positions))
    if lam > 0 and not pilot.full_rank:
        positions, aliases = independent(problem, positions)
    if aliases:
        problem.notes.append(f"Left out of the refit: {aliases}.")
    return Selection(positions, lam, solution.coef, solution.point, penalty, curve)
