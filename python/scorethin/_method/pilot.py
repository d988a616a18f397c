"""Step 1: a fit of all columns. It serves only to estimate how much the outcomes vary."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from scorethin import _core
from scorethin._base.batches import Job
from scorethin._base.errors import NoSolutionError
from scorethin._base.machine import widest_hessian
from scorethin._base.notes import Note, Notes, Rank
from scorethin._base.types import Floats, Integers, positions_of
from scorethin._data.columns import Data
from scorethin._data.part import Part
from scorethin._data.store import Store
from scorethin._losses import Family, Fitted

from .aliasing import independent
from .haste import allowed_error, error_left, tolerance_for
from .mean_loss import solver_for
from .penalty import Penalty
from .priors import Priors, Ridge, choose_priors
from .rough_start import rough_start
from .solver import Solution, Solver

_WIDEST = 5_000  # Beyond this many columns, an unpenalised pilot costs too much.
_EXACT_LEVERAGE_WORK = 100_000_000
_WIDE_LAM = 0.6  # Of the universal threshold: small enough to catch moderate effects.
_WIDE_ROUNDS = 3


class Pilot(NamedTuple):
    fit: Fitted
    point: _core.Point
    full_rank: bool  # Whether the candidates are known to be linearly independent.
    notes: Notes = ()
    error: float = 0.0  # What its predictor may still be off by, if it stopped early.
    settled: Callable[[], Job["Pilot"]] | None = None  # Takes such a pilot on to convergence.


async def fit_pilot(
    data: Data, family: Family, solver: Solver, priors: Priors, noise_given: bool, hasty: bool = False
) -> Pilot:
    count, rows = len(solver.penalty.allowed), solver.n_rows
    crowded = rows <= count if priors.literal else rows < 2 * count
    if not (crowded and solver.penalty.n_candidates) and count <= min(_WIDEST, widest_hessian()):
        return await _full_pilot(data, family, solver, priors, noise_given, hasty)
    text = (
        f"With {count // data.columns.n_predictors:,} columns and {rows:,} rows, the outcome's variance "
        "comes from a lasso fit. "
        "The theory needs many more rows than columns and does not cover this case; the evidence is from "
        "simulations."
    )
    pilot = await _penalised_pilot(data.store, family, solver, priors.of_fits)
    return pilot._replace(notes=(Note(Rank.STRAINED, text),))


async def calibrate(
    data: Data, family: Family, penalty: Penalty, stabilize: bool | str, noise_given: bool = False
) -> tuple[Family, Notes]:
    """Let a loss estimate its constants, such as a shape or a scale, from pilots of its choice."""

    async def pilot_of(other: Family) -> Fitted:
        solver = await solver_for(data, other, penalty, literal=stabilize is False)
        priors = choose_priors(other, data.summary, penalty.prior_precision, stabilize)
        return (await fit_pilot(data, other, solver, priors, noise_given)).fit

    return await family.calibrated(data, pilot_of)


async def _full_pilot(
    data: Data, family: Family, solver: Solver, priors: Priors, noise_given: bool, hasty: bool
) -> Pilot:
    allowed, rows = solver.penalty.allowed, solver.n_rows
    point = await rough_start(data, family, solver, priors.weak)
    positions, aliases = allowed, ""
    if point.has_full_rank(solver.threads) is False:
        positions, aliases = await independent(solver, allowed)
        known = point.hessian(allowed)
        if not (aliases or (known and known[1])):  # The subsample missed a rare column.
            point = await solver.informed(point, allowed, allowed, True)
    text = f"The candidates are collinear: {aliases}. The model holds no aliased set whole."
    notes = (Note(Rank.CHANGED, text),) if aliases else ()

    async def fit(ridged: bool, start: _core.Point, hasty: bool) -> Pilot:
        fitted, ridge = (allowed, priors.weak) if ridged else (positions, priors.of_fits)
        solve = partial(
            solver.minimize, "pilot fit", ridge.lasso(solver.penalty.only(fitted)), grouped=ridged
        )
        solution, error = await _converged(data, family, solver, solve, start, hasty)
        if rows * len(fitted) ** 2 <= _EXACT_LEVERAGE_WORK or rows < 50 * len(fitted):
            inverse = await _exact_inverse(solver, solution, fitted, ridge.precision)
        else:
            inverse = np.full(len(fitted), 1 / (solver.weight * family.null_curvature(data.summary)))
        settled = partial(fit, ridged, solution.point, False) if error else None
        found = Fitted(family, solution.coef, fitted, inverse, len(positions) / rows)
        return Pilot(found, solution.point, not aliases, notes, error, settled)

    try:
        return await fit(priors.guarded, point, hasty and solver.reach < math.inf and not solver.tabulated)
    except NoSolutionError:
        if not noise_given:
            raise
        # Given noise does not come from the pilot, so the paper's algorithm can do without one.
        return await fit(True, point, False)


async def _converged(
    data: Data,
    family: Family,
    solver: Solver,
    solve: Callable[..., Job[Solution]],
    start: _core.Point,
    hasty: bool,
) -> tuple[Solution, float]:
    """The solution, and what its predictor may still be off by."""
    # The noise is a function of the pilot, and moves an estimate by about one standard error.
    least = solver.tolerance * math.sqrt(solver.n_rows)
    wanted = tolerance_for(solver, allowed_error(data, family, start)) if hasty else 0.0
    while wanted > least:
        solution = await solve(start, tolerance=0.6 * wanted)  # A margin is cheaper than a second round.
        start, allowed = solution.point, allowed_error(data, family, solution.point)
        # The better the fit, the less error it allows.
        if (error := error_left(solver, solution) / tolerance_for(solver, 1.0)) <= 1.5 * allowed:
            return solution, error
        wanted = min(wanted / 2, tolerance_for(solver, allowed))
    return await solve(start, tolerance=least), 0.0


async def _exact_inverse(solver: Solver, solution: Solution, positions: Integers, ridge: Floats) -> Floats:
    hessian = await solver.hessian(solution, positions)
    if not solver.quadratic:
        solver.penalty.add_ridge(hessian, ridge, positions)
        # Huber's loss has no curvature in a column whose rows are all outliers.
        hessian.flat[:: len(positions) + 1] += 1e-10 * hessian.diagonal().max(initial=0)
    return solver.invert("pilot fit", hessian, positions) / solver.weight


def _squared_scores(family: Family, coef: Floats, part: Part) -> float:
    return family.row_fit(part, coef).squares(part)


async def _penalised_pilot(store: Store, family: Family, solver: Solver, ridge: Ridge) -> Pilot:
    """A lasso whose penalty follows the residuals' spread down, with its support as degrees of freedom."""
    penalty, rows = solver.penalty, solver.n_rows
    kept = positions_of(penalty.kept)
    penalty.check_rows_suffice(len(kept), rows)
    await independent(solver, kept)
    threshold = (
        _WIDE_LAM * penalty.unit * math.sqrt(2 * math.log(max(penalty.n_candidates, 2))) / solver.weight
    )
    solution, size = Solution(solver.null.coef, solver.null, 0), int(penalty.kept[0])
    for _ in range(_WIDE_ROUNDS):
        squares = await store.total(partial(_squared_scores, family, solution.coef))
        lam = threshold * math.sqrt(squares / (1 - size / rows))
        solution = await solver.minimize("pilot fit", ridge.lasso(penalty.at(lam)), solution.point)
        # A centred intercept is zero or not as rounding has it, and costs a degree of freedom either way.
        positions = positions_of(solver.support(solution.coef) | penalty.kept)
        size = min(len(positions), rows - 1)
    return Pilot(Fitted(family, solution.coef, positions, None, size / rows), solution.point, False)
