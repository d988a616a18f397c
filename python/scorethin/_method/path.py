"""The range of lam over which the lasso's solution changes."""

import numpy as np

from scorethin import _core
from scorethin._base.types import NO_POSITIONS, Floats, positions_of

from .problem import Problem
from .solver import Solution


def empty_model(problem: Problem, ridge: Floats, linear: Floats) -> tuple[Solution, float]:
    """The fit of the kept columns alone, and the least lam at which no other column enters."""
    penalty, allowed = problem.penalty, problem.penalty.allowed
    point = problem.start
    solution = Solution(point.coef, point, 0)
    is_null_fit = not penalty.kept[1:].any() and not np.isnan(point.gradient).any() and not linear.any()
    if not is_null_fit:
        kept = problem.only(positions_of(penalty.kept))
        solution = problem.solver.minimize(
            "fit of the kept columns", problem.objective, (kept, ridge, linear), point
        )
        point = solution.point.moved_to(solution.coef).evaluated(
            problem.objective, allowed, NO_POSITIONS, False
        )
    pulls = _core.pulls((penalty.weights, ridge, linear), penalty.core_groups, point)
    # The margin keeps the first column out despite rounding.
    return solution._replace(point=point), float(pulls[np.isfinite(pulls)].max(initial=0.0)) * (1 + 1e-9)


def descending_lams(problem: Problem, largest: float, count: int, ratio: float | None = None) -> Floats:
    if ratio is None:
        ratio = 1e-3 if problem.summary.n_rows > len(problem.penalty.allowed) else 1e-2
    return (largest or 1.0) * np.geomspace(1.0, ratio, count)
