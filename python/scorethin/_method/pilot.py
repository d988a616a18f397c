"""Step 1: a fit of all columns. It serves only to estimate how much the outcomes vary."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scorethin import _core
from scorethin._base.errors import ConvergenceError, NoSolutionError
from scorethin._base.machine import widest_hessian
from scorethin._base.types import Floats, Integers, positions_of
from scorethin._data.store import Part
from scorethin._losses import Family, RowFit

from .aliasing import independent
from .problem import Problem
from .solver import Solution

_WIDEST = 5_000  # Beyond this many columns, an unpenalised pilot costs too much.
_EXACT_LEVERAGE_WORK = 100_000_000
_WIDE_LAM = 0.6  # Of the universal threshold: small enough to catch moderate effects.
_WIDE_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class PilotFit:
    """All that a partition needs to compute its rows' residuals."""

    family: Family
    coef: Floats
    positions: Integers
    inverse: Floats | None  # Of the summed Hessian, or a diagonal in its place. None: equal leverages.
    mean_leverage: float

    def rows(self, part: Part) -> RowFit:
        def compute() -> RowFit:
            rows = self.family.row_fit(part, self.coef, self.positions, self.inverse)
            if self.inverse is None:
                rows.leverage.fill(self.mean_leverage)
            return rows

        return part.remember(self, compute)

    def information(self, part: Part) -> Floats:
        return part.remember(
            (self, "information"), lambda: self.family.information(part, self.coef, self.rows(part).curvature)
        )

    def release(self, part: Part) -> None:
        part.forget(self)
        part.forget((self, "information"))


class Pilot(NamedTuple):
    fit: PilotFit
    point: _core.Point
    full_rank: bool  # Whether the candidates are known to be linearly independent.


def fit_pilot(problem: Problem) -> Pilot:
    count, rows = len(problem.penalty.allowed), problem.summary.n_rows
    crowded = rows <= count if problem.literal else rows < 2 * count
    if not (crowded and problem.penalty.n_candidates) and count <= min(_WIDEST, widest_hessian()):
        return _full_pilot(problem)
    problem.notes.append(
        f"With {count:,} columns and {rows:,} rows, the outcome's variance comes from a lasso fit. "
        "The theory needs many more rows than columns and does not cover this case; the evidence is from "
        "simulations."
    )
    return _penalised_pilot(problem)


def _rough_start(problem: Problem) -> _core.Point:
    """With many rows, the first and longest steps need only a few of them."""
    allowed, part, summary = problem.penalty.allowed, problem.data.whole, problem.summary
    thinning = min(16, summary.n_rows // max(200 * len(allowed), 10_000))
    if (
        thinning < 4
        or part is None
        or not problem.family.in_core
        or isinstance(problem.objective, _core.Quadratic)
    ):
        return problem.start
    # A firmer ridge than the pilot's, since a subsample may be separated where the data are not.
    ridge, linear = (10 * thinning * term for term in problem.ridge(True))
    objective, penalty = (
        problem.family.subsample(part, summary.weight, thinning),
        (problem.only(allowed), ridge, linear),
    )
    try:
        start = _core.Point(problem.start.coef)
        return _core.Point(
            problem.solver.minimize("pilot fit", objective, penalty, start, tolerance=1e-3).coef
        )
    except ConvergenceError:
        return problem.start


def _full_pilot(problem: Problem) -> Pilot:
    allowed, summary = problem.penalty.allowed, problem.summary
    start = _rough_start(problem)
    point = start.evaluated(problem.objective, allowed[np.isnan(start.gradient[allowed])], allowed, False)
    positions, aliases = allowed, ""
    known = point.hessian(allowed)
    if known is not None and _core.aliased(known[0]):
        positions, aliases = independent(problem, allowed)
        if not known[1] and not aliases:  # The subsample missed a rare column.
            point = point.evaluated(problem.objective, allowed, allowed, True)
    if aliases:
        problem.notes.append(
            f"The candidates are collinear: {aliases}. The model holds no aliased set whole."
        )

    def solve(ridged: bool) -> tuple[Solution, Integers, Floats]:
        fitted, (ridge, linear) = allowed if ridged else positions, problem.ridge(ridged)
        # The noise is a function of the pilot, and moves an estimate by about one standard error.
        tolerance = problem.solver.tolerance * math.sqrt(summary.n_rows)
        penalty = (problem.only(fitted), ridge, linear)
        solution = problem.solver.minimize(
            "pilot fit", problem.objective, penalty, point, tolerance=tolerance, grouped=ridged
        )
        return solution, fitted, ridge

    try:
        solution, fitted, ridge = solve(problem.guards_separation)
    except NoSolutionError:
        if not problem.options.noise_given:
            raise
        # Given noise does not come from the pilot, so the paper's algorithm can do without one.
        solution, fitted, ridge = solve(True)
    if summary.n_rows * len(fitted) ** 2 <= _EXACT_LEVERAGE_WORK or summary.n_rows < 50 * len(fitted):
        inverse = _exact_inverse(problem, solution, fitted, ridge)
    else:
        inverse = np.full(len(fitted), 1 / (summary.weight * problem.family.null_curvature(summary)))
    fit = PilotFit(problem.family, solution.coef, fitted, inverse, len(positions) / summary.n_rows)
    return Pilot(fit, solution.point, not aliases)


def _exact_inverse(problem: Problem, solution: Solution, positions: Integers, ridge: Floats) -> Floats:
    hessian = problem.exact_hessian(solution, positions)
    problem.penalty.add_ridge(hessian, ridge, positions)
    # Huber's loss has no curvature in a column whose rows are all outliers.
    hessian.flat[:: len(positions) + 1] += (
        1e-10 * hessian.diagonal().max(initial=0) * (not problem.family.quadratic)
    )
    return problem.solver.invert("pilot fit", hessian, positions) / problem.summary.weight


def _squared_scores(family: Family, coef: Floats, part: Part) -> float:
    score = family.row_fit(part, coef).score
    return float(np.square(score).sum())


def _penalised_pilot(problem: Problem) -> Pilot:
    """A lasso whose penalty follows the residuals' spread down, with its support as degrees of freedom."""
    summary, penalty = problem.summary, problem.penalty
    kept = positions_of(penalty.kept)
    problem.check_rows_suffice(len(kept))
    independent(problem, kept)
    ridge, linear = problem.ridge(problem.guards_separation)
    threshold = (
        _WIDE_LAM * penalty.unit * math.sqrt(2 * math.log(max(penalty.n_candidates, 2))) / summary.weight
    )
    solution, size = Solution(problem.start.coef, problem.start, 0), int(problem.columns.intercept)
    for _ in range(_WIDE_ROUNDS):
        squares = problem.data.total(partial(_squared_scores, problem.family, solution.coef))
        lam = threshold * math.sqrt(squares / (1 - size / summary.n_rows))
        solution = problem.solver.minimize(
            "pilot fit", problem.objective, (penalty.at(lam), ridge, linear), solution.point
        )
        # A centred intercept is zero or not as rounding has it, and costs a degree of freedom either way.
        positions = positions_of(problem.support(solution.coef) | penalty.kept)
        size = min(len(positions), summary.n_rows - 1)
    fit = PilotFit(problem.family, solution.coef, positions, None, size / summary.n_rows)
    return Pilot(fit, solution.point, False)


def quiet_pilot(problem: Problem, family: Family) -> Pilot:
    """The pilot of another family, without its notes."""
    return fit_pilot(replace(problem.with_family(family), notes=[]).with_gram())
