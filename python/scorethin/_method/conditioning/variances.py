"""The two covariances that conditioning needs: the raw fit's, and what the noise adds to it.

Noise that was estimated from residuals has the score's covariance, as the sandwich does. Their ratio is
then only sampling error and small-sample corrections, which the pivot would magnify. So both come from
thinning's own covariance, and no conditional interval is wider than thinning's. Noise from a model or
from known variances may truly differ from the score, so there the two are kept apart.
"""

from dataclasses import replace

from scorethin._base.types import Floats
from scorethin._inference.wald import Wald
from scorethin._method.noise import NoiseLaw
from scorethin._method.problem import Problem
from scorethin._method.refit import Refit
from scorethin._method.sandwich import Covariance, sandwich


def _follows_residuals(law: NoiseLaw) -> bool:
    return law.kind in ("blend", "residual")


def conditioning_sandwich(problem: Problem, fit: Refit, law: NoiseLaw, method: str) -> Covariance:
    if not _follows_residuals(law):  # The parts are taken apart again, and a tiny gamma would drown one.
        problem = replace(problem, options=replace(problem.options, gamma=1.0))
    return sandwich(problem, fit, law, method)


def raw_and_added(fit: Refit, covariance: Covariance, law: NoiseLaw, gamma: float) -> tuple[Wald, Floats]:
    """From what `conditioning_sandwich` gave."""
    if _follows_residuals(law):
        of_data = of_noise = covariance.matrix / (1 + gamma**-2)
    else:
        of_data, of_noise = covariance.matrix - covariance.of_noise, covariance.of_noise
    return Wald(fit.estimate, of_data, covariance.df), gamma**2 * of_noise
