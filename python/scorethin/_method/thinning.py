"""The method itself."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scorethin._base.errors import ConvergenceError, InputError, RankDeficientError
from scorethin._base.notes import Notes
from scorethin._data.columns import Data
from scorethin._losses import Family

from .adaptive import first_fit
from .all_columns import check_full_model, fit_all_columns
from .at_once import noise_at_once
from .conditioning import check_conditioning
from .cross_validation import Curve, cross_validate
from .crossed_noise import with_crossed_clusters
from .diagnostics import few_clusters, few_rows, sparse_data
from .effects.confounding import confounded_kept
from .haste import may_change_columns, may_move_estimates, release
from .mean_loss import solver_for
from .noise import Noise, draw_noise, estimate_noise_law
from .noise_law import NoiseLaw
from .penalty import Penalty
from .pilot import Pilot, calibrate, fit_pilot
from .plan import Plan, resolve_cov, resolve_method
from .priors import Priors, Ridge, choose_priors
from .quadratic_draws import quadratic_draws
from .routes import Inferred, Route, by_conditioning, by_thinning, for_full_model
from .sandwich import Rule
from .selection import Selection, overwhelming_ridge, plug_in_lam, select, without_near_aliases
from .solver import Solver
from .stability import Repeat, Stability, Verdict, stability


class Split(NamedTuple):
    """All that is known before the noise is drawn."""

    solver: Solver
    priors: Priors
    pilot: Pilot
    law: NoiseLaw
    rule: Rule
    notes: Notes
    drawn: Noise | None = None  # That of the law's own seed, if it came with the law.


class Draw(NamedTuple):
    """All that follows from one seed."""

    noise: Noise
    curve: Curve | None
    selection: Selection
    inferred: Inferred


class Thinning(NamedTuple):
    split: Split
    draw: Draw
    stability: Stability | None
    notes: Notes


async def score_thinning(data: Data, family: Family, penalty: Penalty, plan: Plan) -> Thinning:
    split = await estimate_split(data, family, penalty, plan, plan.allows_haste)
    route = await _route(data, split, plan)
    draw = await _confirmed(data, split, await _draw(data, split, route, plan, plan.seed), plan)

    notes = split.notes + notes_on(data, draw)
    if plan.target == "selected":
        notes += await confounded_kept(data, family, split.solver, draw.selection.positions)
    if family.in_outcome_units and plan.l1_ratio < 1:
        notes += overwhelming_ridge(draw.selection)
    if not plan.noise_given:
        notes += few_rows(data.summary, split.law)
    notes += note_on_stabilising(data, split, draw)
    if not plan.stability:
        return Thinning(split, draw, None, notes)
    shares = await stability(data, await _repeat(data, split, route, draw, plan), plan.seed, plan.stability)
    return Thinning(split, draw, shares, notes + shares.notes)


async def _confirmed(data: Data, split: Split, draw: Draw, plan: Plan) -> Draw:
    """The draw, or that of a converged pilot if stopping early may have changed it."""
    solver, _, pilot, law, *_ = split
    if pilot.settled is None:
        return draw
    family, (fit, covariance, *_) = pilot.fit.family, draw.inferred
    moved = may_move_estimates(data, family, pilot.error / plan.gamma, fit, covariance.matrix)
    if not (moved or may_change_columns(data, family, pilot.error * plan.gamma, solver, draw.selection, fit)):
        return draw
    await data.store.if_cheap(partial(data.store.total, partial(release, law)))
    pilot = (await pilot.settled())._replace(point=draw.selection.point)
    law, drawn = await _noise_law(data, pilot, solver, plan, True)
    split = split._replace(pilot=pilot, law=law, drawn=drawn)
    noise, curve, selection = await _select(data, split, plan, plan.seed)
    if not moved and np.array_equal(selection.positions, draw.selection.positions):
        return draw
    return Draw(noise, curve, *await infer_on(data, split, by_thinning, selection, noise, plan))


def notes_on(data: Data, draw: Draw) -> Notes:
    noise, _, selection, inferred = draw
    return noise.notes + selection.notes + inferred.covariance.notes + few_clusters(data.store.n_clusters)


def note_on_stabilising(data: Data, split: Split, draw: Draw) -> Notes:
    if not split.priors.guarded:
        return ()
    events = split.law.pilot.family.rarer_events(data.summary)
    return sparse_data(data.columns, split.solver.penalty.allowed, events, draw.inferred.fit)


async def _draw(data: Data, split: Split, route: Route, plan: Plan, seed: int) -> Draw:
    noise, curve, selection = await _select(data, split, plan, seed)
    return Draw(noise, curve, *await infer_on(data, split, route, selection, noise, plan))


async def _select(data: Data, split: Split, plan: Plan, seed: int) -> tuple[Noise, Curve | None, Selection]:
    _, priors, pilot, law, _, _, drawn = split
    own = seed == law.seed
    noise = (own and drawn) or await draw_noise(data, law if own else replace(law, seed=seed))
    selector, lam, curve = await _tune(data, split, noise, plan)
    # Without noise the lasso needs no ridge to have a solution, and is the ordinary one.
    ridge = priors.of_selection if plan.gamma else Ridge.none(len(noise.score))
    selection = await select(  # Sees y + gamma w.
        selector, ridge, lam, plan.gamma * noise.score, pilot.point, pilot.full_rank
    )
    return noise, curve, selection


async def infer_on(
    data: Data, split: Split, route: Route, selection: Selection, noise: Noise, plan: Plan
) -> tuple[Selection, Inferred]:
    """The model that could be refitted, and the inference on it."""
    solver, priors, _, _, rule, *_ = split
    try:
        inferred = await route(data, solver, priors, rule, selection, noise, plan)
    except (ConvergenceError, RankDeficientError) as error:
        selection = await without_near_aliases(solver, selection, error, may_drop=route is by_thinning)
        inferred = await route(data, solver, priors, rule, selection, noise, plan)
    return selection, inferred


async def _repeat(data: Data, split: Split, route: Route, first: Draw, plan: Plan) -> Repeat:
    """How to make further draws: on small matrices where those are as good, and otherwise on the rows."""
    solver, priors, pilot, law, rule, *_ = split

    async def on_rows(data: Data, seed: int) -> Verdict:
        _, _, selection, inferred = await _draw(data, split, route, plan, seed)
        return Verdict.of(selection.positions, inferred.inference, plan.level)

    if route is not by_thinning or plan.cross_validates or plan.adaptive or not pilot.full_rank:
        return on_rows
    about = first.selection, first.inferred.fit, first.inferred.covariance
    quick = await quadratic_draws(data, solver, priors.of_selection, law, rule, about, plan.gamma, plan.level)
    return quick or on_rows


async def estimate_split(
    data: Data, family: Family, penalty: Penalty, plan: Plan, hasty: bool = False
) -> Split:
    """Refuse at once what is not valid. Then fit the pilot, and find the noise's law."""
    literal, notes = plan.stabilize is False, Notes()
    rule = choose_rule(data, family, plan)
    family.check_noise(plan.variance)
    if plan.l1_ratio == 0:
        raise InputError("l1_ratio=0 is a ridge, which selects every column. Use a positive value, or lam=0.")
    if plan.inference != "thinning" or plan.target == "full":
        notes += await check_conditioning(data.store, plan, bool(penalty.groups))

    family, remarks = await calibrate(data, family, penalty, plan.stabilize, plan.noise_given)
    if plan.target == "full":  # It counts events, whose size is now known.
        check_full_model(data, family, penalty)
    solves = "path" if plan.cross_validates else "few"
    solver = await solver_for(data, family, penalty, literal=literal, solves=solves)
    priors = choose_priors(family, data.summary, penalty.prior_precision, plan.stabilize)
    pilot = await fit_pilot(data, family, solver, priors, plan.noise_given, hasty)
    law, drawn = await _noise_law(data, pilot, solver, plan, hasty)
    notes += remarks + pilot.notes
    return Split(solver, priors, pilot, law, rule._replace(floor=priors.floor), notes, drawn)


async def _noise_law(
    data: Data, pilot: Pilot, solver: Solver, plan: Plan, hasty: bool
) -> tuple[NoiseLaw, Noise | None]:
    if hasty and solver.reach < math.inf and (noise := await noise_at_once(data, pilot, plan)):
        return noise.law, noise
    literal, given = plan.stabilize is False, plan.noise_given
    law = await estimate_noise_law(
        data, pilot.fit, plan.variance, plan.seed, literal=literal, noise_given=given
    )
    return await with_crossed_clusters(data, law, solver.penalty.allowed, given), None


def choose_rule(data: Data, family: Family, plan: Plan) -> Rule:
    """The sandwich, but for the floor that the priors give it."""
    literal, in_outcome = (
        plan.stabilize is False,
        resolve_method(plan.method, family, data.store) == "outcome",
    )
    return Rule(resolve_cov(plan.cov, data, literal), plan.cov == "auto" and not literal, 0.0, in_outcome)


async def _tune(data: Data, split: Split, noise: Noise, plan: Plan) -> tuple[Solver, float, Curve | None]:
    """The solver that selects, and its lam. Adaptive weights and cross-validation see y + gamma w."""
    solver, ridge = split.solver, split.priors.of_selection
    score_sd = math.sqrt((1 + plan.gamma**2) * noise.variance) / solver.weight
    first = first_fit(data, solver, ridge, split.pilot, score_sd) if plan.adaptive else None
    if first is None:
        selector, plug_in = solver, plug_in_lam(solver.penalty, score_sd)
    else:
        selector, plug_in = await first.with_plug_in(solver, plan.gamma * noise.score)
    if not isinstance(plan.lam, str):
        return selector, plan.lam, None
    if plan.cross_validates:
        curve = await cross_validate(data, solver, ridge, noise.law, plan.gamma, plan.cv_folds, first)
        return selector, curve.choose(one_standard_error=plan.lam == "cv_1se"), curve
    return selector, solver.penalty.matching(plug_in), None


async def _route(data: Data, split: Split, plan: Plan) -> Route:
    if plan.target == "selected":
        return by_thinning if plan.inference == "thinning" else by_conditioning
    solver, priors, pilot, law, rule, *_ = split
    return partial(
        for_full_model, await fit_all_columns(data, solver, priors, pilot, law, rule, plan.gamma > 0)
    )
