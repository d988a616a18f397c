"""The method itself."""

from dataclasses import replace
from typing import NamedTuple

from scorethin._base.errors import InputError, NoSolutionError, RankDeficientError
from scorethin._inference.wald import Inference, Wald
from scorethin._losses import Cox

from .conditioning import (
    check_conditioning,
    conditional,
    conditioning_sandwich,
    raw_and_added,
    selection_event,
    selective_mle,
)
from .diagnostics import note_clusters, note_few_rows, note_sparse_data
from .nuisance import with_nuisance
from .pilot import fit_pilot
from .problem import Problem
from .refit import Refit, raw_fit, refit
from .sandwich import Covariance, resolve_kind, sandwich
from .selection import Selection, select
from .variance import Noise, draw_noise


class Thinning(NamedTuple):
    problem: Problem
    method: str
    noise: Noise
    selection: Selection
    fit: Refit
    covariance: Covariance


def score_thinning(problem: Problem) -> Thinning:
    method = resolve_method(problem)
    problem = with_nuisance(problem).with_gram()

    pilot = fit_pilot(problem)
    noise = draw_noise(problem, pilot.fit)
    selection = select(problem, pilot, noise)  # Sees y + gamma w.
    if problem.options.inference == "thinning":
        fit = refit(problem, selection, noise)  # Sees y - w / gamma.
        covariance = sandwich(problem, fit, noise.law, method)
    else:
        fit = raw_fit(problem, selection)  # Sees y, so inference must condition on the selection.
        covariance = conditioning_sandwich(problem, fit, noise.law, method)

    note_clusters(problem)
    note_few_rows(problem, noise.law)
    note_sparse_data(problem, fit)
    return Thinning(problem, method, noise, selection, fit, covariance)


def resolve_method(problem: Problem) -> str:
    """Which algorithm runs, after refusing at once what is not valid."""
    options, family = problem.options, problem.family
    if options.method == "outcome" and family.why_not_outcome:
        raise InputError(
            f'Noise cannot be added to this outcome: {family.why_not_outcome}. Use fit with method="score".'
        )
    if isinstance(family, Cox) and options.variance in ("model", "known"):
        raise InputError(
            "A Cox model's noise comes from its score residuals. Use variance='auto' or 'residual'."
        )
    if problem.data.n_clusters == 1:
        raise InputError("All rows are in one cluster, so nothing shows how clusters vary. Check clusters.")
    resolve_kind(problem)
    if options.inference != "thinning":
        check_conditioning(problem)
    if options.method != "auto":
        return options.method
    return "score" if family.why_not_outcome else "outcome"


def infer(found: Thinning) -> Inference:
    problem, fit, options = found.problem, found.fit, found.problem.options
    if options.inference == "thinning":
        return Wald(fit.estimate, found.covariance.matrix, found.covariance.df)
    event = selection_event(problem, found.selection, found.noise.law, found.noise.score, fit)
    raw, added_cov = raw_and_added(fit, found.covariance, found.noise.law, options.gamma)
    if options.inference == "selective_mle":
        return selective_mle(raw, added_cov, event)
    return conditional(raw, added_cov, event, options.gamma, problem.columns.intercept)


def naive_inference(found: Thinning) -> Wald | None:
    """The same columns fitted to y itself, as if they had not been selected."""
    fit, covariance = found.fit, found.covariance
    if fit.raw:
        return Wald(fit.coef[fit.positions], covariance.matrix - covariance.of_noise, covariance.df)
    if found.problem.data.whole is None:  # Not worth further passes.
        return None
    problem = replace(found.problem, notes=[])
    try:
        fit = raw_fit(problem, found.selection)
    except (NoSolutionError, RankDeficientError):
        return None
    covariance = sandwich(problem, fit, replace(found.noise.law, switched_off=True), found.method)
    return Wald(fit.estimate, covariance.matrix, covariance.df)
