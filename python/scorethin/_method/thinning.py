"""The method itself."""

import math
from dataclasses import replace
from typing import NamedTuple

from scorethin._base.errors import ConvergenceError, NoSolutionError, RankDeficientError
from scorethin._base.notes import Notes
from scorethin._data.columns import Data
from scorethin._inference.conditional import conditional
from scorethin._inference.selective_mle import selective_mle
from scorethin._inference.wald import Inference, Wald
from scorethin._losses import Family

from .conditioning import check_conditioning, event_of, raw_and_added
from .cross_validation import Curve, cross_validate
from .diagnostics import few_clusters, few_rows, sparse_data
from .effects.confounding import confounded_kept
from .mean_loss import solver_for
from .noise import Noise, draw_noise, estimate_noise_law
from .noise_law import NoiseLaw
from .penalty import Penalty
from .pilot import Pilot, calibrate, fit_pilot
from .plan import Plan, resolve_cov, resolve_method
from .priors import Priors, choose_priors
from .refit import Refit, linear_refit, noisy_refit, raw_fit
from .sandwich import Covariance, Rule, sandwich
from .selection import Selection, plug_in_lam, select, without_near_aliases
from .solver import Solver


class Split(NamedTuple):
    """All that is known before the noise is drawn."""

    solver: Solver
    priors: Priors
    pilot: Pilot
    law: NoiseLaw
    rule: Rule
    notes: Notes


class Inferred(NamedTuple):
    fit: Refit
    covariance: Covariance
    inference: Inference
    naive: Wald | None  # The same columns fitted to y itself, as if they had not been selected.


class Thinning(NamedTuple):
    split: Split
    noise: Noise
    curve: Curve | None
    selection: Selection
    inferred: Inferred
    notes: Notes


async def score_thinning(data: Data, family: Family, penalty: Penalty, plan: Plan) -> Thinning:
    split = await estimate_split(data, family, penalty, plan)
    solver, priors, pilot, law, rule, notes = split
    noise = await draw_noise(data, law)

    lam, curve = await _choose_lam(data, solver, priors, noise, plan)
    selection = await select(  # Sees y + gamma w.
        solver, priors.of_selection, lam, plan.gamma * noise.score, pilot.point, pilot.full_rank
    )
    infer = _thin if plan.inference == "thinning" else _condition
    try:
        inferred = await infer(data, solver, priors, rule, selection, noise, plan)
    except (ConvergenceError, RankDeficientError) as error:
        selection = await without_near_aliases(solver, selection, error, may_drop=infer is _thin)
        inferred = await infer(data, solver, priors, rule, selection, noise, plan)

    notes += noise.notes + selection.notes + inferred.covariance.notes + few_clusters(data.store.n_clusters)
    notes += await confounded_kept(data, family, solver, selection.positions)
    if not plan.noise_given:
        notes += few_rows(data.summary, law)
    if priors.guarded:
        events = law.pilot.family.rarer_events(data.summary)
        notes += sparse_data(data.columns, penalty.allowed, events, inferred.fit)
    return Thinning(split, noise, curve, selection, inferred, notes)


async def estimate_split(data: Data, family: Family, penalty: Penalty, plan: Plan) -> Split:
    """Refuse at once what is not valid. Then fit the pilot, and find the noise's law."""
    literal, notes = plan.stabilize is False, Notes()
    in_outcome = resolve_method(plan.method, family) == "outcome"
    family.check_noise(plan.variance)
    implied = data.store.n_clusters and not data.summary.has_clusters
    kind = resolve_cov(plan.cov.replace("HC", "CR") if implied else plan.cov, data.store.n_clusters, literal)
    if plan.inference != "thinning":
        notes += await check_conditioning(data.store, plan, bool(penalty.groups))

    family, remarks = await calibrate(data, family, penalty, plan.stabilize, plan.noise_given)
    solves = "path" if plan.cross_validates else "few"
    solver = await solver_for(data, family, penalty, literal=literal, solves=solves)
    priors = choose_priors(family, data.summary, penalty.prior_precision, plan.stabilize)
    pilot = await fit_pilot(data, family, solver, priors, plan.noise_given)
    law = await estimate_noise_law(
        data, pilot.fit, plan.variance, plan.seed, literal=literal, noise_given=plan.noise_given
    )
    rule = Rule(kind, plan.cov == "auto" and not literal, priors.floor, in_outcome)
    return Split(solver, priors, pilot, law, rule, notes + remarks + pilot.notes)


async def _choose_lam(
    data: Data, solver: Solver, priors: Priors, noise: Noise, plan: Plan
) -> tuple[float, Curve | None]:
    if not isinstance(plan.lam, str):
        return plan.lam, None
    if plan.cross_validates:
        curve = await cross_validate(data, solver, priors.of_selection, noise.law, plan.gamma, plan.cv_folds)
        return curve.choose(one_standard_error=plan.lam == "cv_1se"), curve
    return plug_in_lam(solver.penalty, math.sqrt((1 + plan.gamma**2) * noise.variance) / solver.weight), None


def _naive(fit: Refit, covariance: Covariance) -> Wald:
    return Wald(fit.coef[fit.positions], covariance.matrix - covariance.of_noise, covariance.df)


async def _thin(
    data: Data, solver: Solver, priors: Priors, rule: Rule, selection: Selection, noise: Noise, plan: Plan
) -> Inferred:
    """Sees y - w / gamma, which is independent of what selection saw."""
    positions, start, term = selection.positions, selection.point, -noise.score / plan.gamma
    as_in_paper = priors.literal or (solver.quadratic and not rule.adaptive)
    fit = await (noisy_refit if as_in_paper else linear_refit)(solver, priors, positions, start, term)
    covariance = await sandwich(data, fit, noise.law, plan.gamma, rule)

    async def refit_raw() -> Wald | None:
        try:
            raw = await raw_fit(solver, priors, positions, start)
        except (NoSolutionError, RankDeficientError):
            return None
        return _naive(raw, await sandwich(data, raw, replace(noise.law, switched_off=True), plan.gamma, rule))

    naive = _naive(fit, covariance) if fit.raw else await data.store.if_cheap(refit_raw)
    return Inferred(fit, covariance, covariance.wald(fit.estimate), naive)


async def _condition(
    data: Data, solver: Solver, priors: Priors, rule: Rule, selection: Selection, noise: Noise, plan: Plan
) -> Inferred:
    """Sees y, so it must condition on the selection."""
    fit = await raw_fit(solver, priors, selection.positions, selection.point)
    covariance, raw, added = await raw_and_added(data, fit, noise.law, plan.gamma, rule)
    event = await event_of(data.store, solver, selection, noise, plan.gamma, fit)
    inference: Inference
    if plan.inference == "selective_mle":
        inference = selective_mle(raw, added, event)
    else:
        inference = conditional(raw, added, event, plan.gamma, data.columns.intercept)
    return Inferred(fit, covariance, inference, _naive(fit, covariance))
