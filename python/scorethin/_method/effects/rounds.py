"""The two selections: the lasso in rounds, until no column that is left out has a clear score.

What a round selects is unpenalised in the next, and each column's penalty is renewed from the spread of
its own score. So a column that differs only a little from those chosen is still judged by that difference.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scorethin import _core
from scorethin._base.errors import RankDeficientError
from scorethin._base.types import NO_POSITIONS, Floats, Integers, positions_of
from scorethin._data.columns import Data
from scorethin._losses import Family

from ..priors import Priors, Ridge
from ..solver import Solution, Solver
from .curvature import Curvature, Regression, Weighting, curvature_of, table_of, with_level
from .scores import Residuals, scores_beyond

# Columns expected to enter by chance. One that is chosen for the treatment only widens the interval.
# One that is chosen for the outcome hides part of the errors, which tells where rows or clusters are few.
_FALSE_ENTRIES = 0.5
_LEAST_FALSE_ENTRIES = 0.05
_DF_FOR_A_FALSE_ENTRY = 2_000
_MOST_ROUNDS = 30
_MOST_ENTRANTS = 256
_EXACT_FIT = 1e-18  # Of the first round's squared residuals.


class Determined(RankDeficientError):
    """The controls leave a treatment no variation of its own."""

    def for_callers(self) -> RankDeficientError:
        return RankDeficientError(str(self))


class OfOutcome(NamedTuple):
    positions: Integers  # With the intercept and the kept columns.
    solution: Solution
    curvature: Curvature


def _threshold(solver: Solver, df: int, false_entries: float) -> float:
    """The score, in standard deviations, that so many columns exceed by chance: about sqrt(2 log p)."""
    from scipy.special import stdtrit

    return -float(stdtrit(df, false_entries / (2 * max(solver.penalty.n_candidates, 1))))


async def _entrants(
    solver: Solver, curvature: Curvature, model: Regression, score: Floats, penalties: Floats
) -> Integers:
    """The lasso's choice among the columns whose scores exceed their penalties, beside the model's."""
    allowed = curvature.varies(model.left) & (penalties > 0)
    allowed[model.positions] = False
    penalties = np.where(allowed, penalties, np.inf)
    pulls = np.abs(score) / penalties
    strongest = np.argsort(-pulls, kind="stable")[:_MOST_ENTRANTS]
    if len(pulled := np.sort(strongest[pulls[strongest] > 1])) < 2:
        return pulled
    hessian = await curvature.block(pulled) - model.products[:, pulled].T @ model.coef[:, pulled]
    size = np.sqrt(model.left[pulled])
    unit = size * np.abs(score[pulled] / size).max()
    # The ridge gives twins equal shares, and keeps rounding from making the matrix indefinite.
    hessian = (hessian + hessian.T) / (2 * np.outer(size, size))
    ridge = Ridge(np.full(len(pulled), 1e-4), np.zeros(len(pulled)))
    small = replace(solver, objective=_core.Quadratic(0.0, -score[pulled] / unit, hessian), scale=1.0)
    start = _core.Point(np.zeros(len(pulled)))
    found = await small.minimize("selection", ridge.lasso(penalties[pulled] / unit), start, grouped=False)
    return pulled[positions_of(found.coef != 0)]


def _spread(unit_sd: Floats, model: Regression) -> Floats:
    return np.maximum(unit_sd * np.sqrt(np.maximum(model.left, 0.0)), 1e-300)


def _check_room(solver: Solver, count: int, what: str) -> None:
    spare = solver.n_rows - np.count_nonzero(solver.penalty.kept)
    if spare < 2 * count and spare <= solver.penalty.n_candidates + 1:
        raise RankDeficientError(
            f"{count:,} columns are needed to predict {what}, which is too many for "
            f"{solver.n_rows:,} rows. Double selection assumes that few matter. Offer fewer columns."
        )


async def select_for_outcome(
    data: Data, family: Family, solver: Solver, priors: Priors, many: bool
) -> OfOutcome:
    """Step 1. The treatments are candidates like the others, so one selection serves them all.

    `many` says that a good share of the columns are treatments.
    """
    penalty, table, curvature, first = solver.penalty, await table_of(solver), None, 0.0
    chosen, point = positions_of(penalty.kept), solver.null
    for done in range(_MOST_ROUNDS + 1):
        terms = priors.of_fits.lasso(penalty.only(chosen))
        solution = await solver.minimize("fit of the outcome", terms, point)
        point, weighting = solution.point, Weighting.at(family, solution.coef)
        positions = with_level(data, family, chosen)
        if curvature is None or not solver.quadratic:
            curvature = await curvature_of(data, weighting, positions, table, many and solver.quadratic)
        model = await curvature.regress_on(positions)
        scores = await scores_beyond(curvature, model, Residuals(weighting))
        first = first or scores.squared_residuals
        if done == _MOST_ROUNDS or scores.squared_residuals <= _EXACT_FIT * first:
            break
        by_chance = min(max(scores.df / _DF_FOR_A_FALSE_ENTRY, _LEAST_FALSE_ENTRIES), _FALSE_ENTRIES)
        penalties = penalty.at(_threshold(solver, scores.df, by_chance)) * _spread(scores.unit_sd, model)
        if not len(entrants := await _entrants(solver, curvature, model, scores.score, penalties)):
            break
        usable = (await curvature.regress_on(np.concatenate([model.positions, entrants]))).positions
        chosen = np.union1d(chosen, np.intersect1d(entrants, usable))
        _check_room(solver, len(chosen) - int(penalty.kept.sum()), "the outcome")
        if not (solver.quadratic and weighting is curvature.weighting):
            await data.store.if_cheap(partial(data.store.total, weighting.release))
    assert curvature is not None
    if many and curvature.table is None:
        curvature = await curvature_of(data, curvature.weighting, NO_POSITIONS, None, whole=True)
    return OfOutcome(chosen, solution, curvature)


def determined(curvature: Curvature, model: Regression, treatment: int, last: Integers) -> Determined:
    """`last` are the columns that the message names only after the others."""
    columns, partners = curvature.data.columns, model.positions[np.abs(model.coef[:, treatment]) > 1e-6]
    name = columns.list_at([treatment])
    if not partners.any():
        return Determined(f"The treatment {name} does not vary among rows that can be compared.")
    in_order = sorted(partners[partners > 0], key=lambda j: (j in last, j))
    return Determined(
        f"The treatment {name} is determined by {columns.list_at(in_order)}, so its "
        "effect cannot be told from theirs. Leave out any of them that is no confounder."
    )


async def select_for_treatment(
    solver: Solver, curvature: Curvature, treatment: int, beside: Integers
) -> Integers:
    """Step 2: the columns that predict the treatment, beyond those that stand `beside` it anyway."""
    name = curvature.data.columns.list_at([treatment])
    model = first = await curvature.regress_on(beside)
    for _ in range(_MOST_ROUNDS):
        if not curvature.varies(model.left)[treatment]:
            raise determined(curvature, model, treatment, beside)
        combination = np.zeros(len(model.left))
        combination[treatment], combination[model.positions] = 1.0, -model.coef[:, treatment]
        scores = await scores_beyond(curvature, model, Residuals(curvature.weighting, combination))
        factors = solver.penalty.at(_threshold(solver, scores.df, _FALSE_ENTRIES))
        factors[treatment] = np.inf
        penalties = factors * _spread(scores.unit_sd, model)
        if not len(entrants := await _entrants(solver, curvature, model, scores.score, penalties)):
            break
        model = await curvature.regress_on(np.concatenate([model.positions, entrants]))
        _check_room(solver, len(model.positions) - len(first.positions), name)
    else:
        return model.positions
    # The plain lasso would shrink those chosen, and so take in weaker columns that are related to them.
    penalties, chosen = factors * _spread(scores.unit_sd, first), slice(len(first.positions), None)
    shrinking = penalties[model.positions[chosen]] * np.sign(model.coef[chosen, treatment])
    related = await _entrants(
        solver, curvature, model, scores.score + shrinking @ model.coef[chosen], penalties
    )
    return np.concatenate([model.positions, related])
