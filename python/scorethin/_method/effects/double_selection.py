"""Double selection: choose controls for the outcome, choose them for the treatment, and fit with both."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scorethin._base.batches import attempts, raised, together
from scorethin._base.errors import InputError, TooLargeError
from scorethin._base.machine import widest_hessian
from scorethin._base.notes import Notes
from scorethin._base.types import Floats, Integers, positions_of
from scorethin._data.columns import Data
from scorethin._data.squares import batches
from scorethin._inference.wald import Wald
from scorethin._losses import Family, Fitted

from ..aliasing import independent
from ..diagnostics import few_clusters, sparse_data
from ..mean_loss import solver_for
from ..noise import estimate_noise_law
from ..noise_law import NoiseLaw
from ..penalty import Penalty
from ..pilot import calibrate
from ..plan import resolve_cov
from ..priors import Priors, choose_priors
from ..refit import raw_fit
from ..sandwich import Rule, sandwich
from ..solver import Solver
from .curvature import with_level
from .joint import Adjusted, joined
from .remarks import left_out, many_controls, nearly_determined, once_each
from .rounds import Determined, OfOutcome, check_varies, select_for_outcome, select_for_treatment
from .scores import MOST_CLUSTER_TOTALS

_LEAST_ROWS_HELD = 64  # A treatment's job holds about so many numbers for each column.


class Effects(NamedTuple):
    positions: Integers  # Of the treatments.
    inference: Wald
    controls: dict[int, Integers]  # For each of those positions.
    shakiest: Adjusted  # The model of the treatment with the fewest degrees of freedom.
    law: NoiseLaw
    stabilized: bool
    notes: Notes


async def double_selection(
    data: Data, family: Family, penalty: Penalty, models: list[Integers], cov: str, stabilize: bool | str
) -> Effects:
    """Each of `models` holds treatments that are fitted together. Each gets controls of its own."""
    literal, count = stabilize is False, sum(map(len, models))
    if count > widest_hessian():
        raise TooLargeError(
            f"The covariance of {count:,} treatments does not fit in memory; at most {widest_hessian():,} do."
        )
    implied = data.store.n_clusters and not data.summary.has_clusters
    kind = resolve_cov(cov.replace("HC", "CR") if implied else cov, data.store.n_clusters, literal)
    family, notes = await calibrate(data, family, penalty, stabilize)
    many = 4 * count >= len(penalty.weights)
    solver = await solver_for(data, family, penalty, literal=literal, solves="path" if many else "few")
    priors = choose_priors(family, data.summary, penalty.prior_precision, stabilize)
    rule = Rule(kind, cov == "auto" and not literal, priors.floor, False)
    penalty.check_rows_suffice(np.count_nonzero(penalty.kept), solver.n_rows)
    if penalty.kept[1:].any():
        await independent(solver, positions_of(penalty.kept))

    outcome = await select_for_outcome(data, family, solver, priors, many)
    law = await _law(data, family, outcome, literal)
    adjust, found = partial(_adjust, data, solver, priors, outcome, law, rule), list[Adjusted]()
    refused, held = list[tuple[Integers, Determined]](), max(data.store.n_clusters, _LEAST_ROWS_HELD)
    for batch in batches(models, held * len(penalty.weights), MOST_CLUSTER_TOTALS):
        for own, result in zip(batch, await attempts(map(adjust, batch)), strict=True):
            if isinstance(result, Determined):
                refused.append((own, result))
            else:
                found.append(raised(result))
    if not found:
        raise refused[0][1].for_callers()

    positions, inference = await joined(data, family, outcome.solution.coef, found)
    notes += left_out(data.columns, refused) + nearly_determined(data.columns, found)
    notes += once_each(note for each in found for note in each.notes)
    notes += many_controls(solver, found) + few_clusters(data.store.n_clusters)
    controls = {j: each.controls for each in found for j in each.treatments.tolist()}
    shakiest = min(found, key=lambda each: each.df.min())
    return Effects(positions, inference, controls, shakiest, law, priors.stabilized, notes)


async def _law(data: Data, family: Family, outcome: OfOutcome, literal: bool) -> NoiseLaw:
    """No noise is drawn, but the sandwich takes the dispersion from its law."""
    summary = data.summary
    fit = Fitted(
        family, outcome.solution.coef, outcome.positions, None, len(outcome.positions) / summary.n_rows
    )
    law = await estimate_noise_law(data, fit, "residual", 0, literal=literal, noise_given=True)
    if law.dispersion <= 1e-18 * summary.weight / summary.n_rows * family.scale(summary) ** 2:
        raise InputError(
            "The columns fit y exactly, so there is no error variance to estimate. Look for a column "
            "that holds y or was computed from it."
        )
    return replace(law, switched_off=True)


async def _adjust(
    data: Data,
    solver: Solver,
    priors: Priors,
    outcome: OfOutcome,
    law: NoiseLaw,
    rule: Rule,
    treatments: Integers,
) -> Adjusted:
    """Steps 2 and 3, for the treatments of one model."""
    penalty, curvature, family = solver.penalty, outcome.curvature, law.pilot.family
    kept = np.setdiff1d(positions_of(penalty.kept), treatments)

    def in_order(*sets: Integers) -> Integers:
        return with_level(data, family, np.concatenate(sets))

    def others(j: int) -> Integers:
        return treatments[treatments != j]

    selections = await together(
        select_for_treatment(solver, curvature, j, in_order(kept, others(j))) for j in treatments.tolist()
    )
    chosen = _with_groups(penalty, np.concatenate([outcome.positions, *selections]))
    offered = in_order(kept, np.setdiff1d(chosen, np.concatenate([kept, treatments])))
    controls = await curvature.regress_on(offered)
    for j in treatments.tolist():
        model = (
            await curvature.regress_on(in_order(controls.positions, others(j)))
            if len(others(j))
            else controls
        )
        check_varies(curvature, model, j)

    positions = np.union1d(np.union1d(controls.positions[controls.positions > 0], kept), treatments)
    penalty.check_rows_suffice(len(positions), solver.n_rows)
    fit = await raw_fit(solver, priors, positions, outcome.solution.point)
    covariance = await sandwich(data, fit, law, 1.0, rule._replace(reported=treatments))
    notes = covariance.notes
    if priors.guarded:
        notes += sparse_data(data.columns, positions, family.rarer_events(data.summary), fit)
    level = await curvature.regress_on(in_order(kept[:0]))
    products = (await curvature.rows(treatments))[:, treatments]
    alone, adjusted = (
        _precisions(products - each.products[:, treatments].T @ each.coef[:, treatments])
        for each in (level, controls)
    )
    return Adjusted(treatments, fit, covariance, 1 - alone / adjusted, notes)


def _precisions(products: Floats) -> Floats:
    return np.linalg.inv(products).diagonal()


def _with_groups(penalty: Penalty, positions: Integers) -> Integers:
    chosen = np.zeros(len(penalty.weights), dtype=np.bool_)
    chosen[positions] = True
    for members in penalty.groups.values():
        chosen[members] = chosen[members].any()
    return positions_of(chosen)
