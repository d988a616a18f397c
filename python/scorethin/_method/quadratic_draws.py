"""Draws of noise that read no data. With many rows, one quadratic model of the loss serves them all.

The noise enters only through its part of the score, a vector of known covariance. Two draws differ by a few
standard errors, over which neither the Hessian nor the sandwich's meat changes much.
"""

from dataclasses import dataclass, replace

import numpy as np

from scorethin import _core
from scorethin._base.errors import ScorethinError
from scorethin._base.streams import Stream, generator
from scorethin._base.types import Floats, Integers
from scorethin._data.columns import Data
from scorethin._data.objective import Query
from scorethin._inference.wald import Wald

from .noise_law import NoiseLaw
from .priors import Ridge
from .refit import Refit
from .sandwich import Covariance, Rule, sandwich
from .selection import Selection, select
from .solver import Solver, evaluated
from .stability import Verdict

_LEAST_ROWS = 5_000  # With fewer, a real draw costs little.
_ROWS_PER_COLUMN = 20
_EVENTS_FOR_ONE_HESSIAN = 25_000  # Or rows. With so many, the refit's Hessian serves the lasso too.
_LEAST_EVENTS = 500
_LEAST_EVENTS_OF_A_COLUMN = 50  # Expected among the rows of a 0/1 column's rarer value.
_MOST_EXPLAINED = 0.05  # The share of the residual variance due to a column on the verge of selection.
_TOLERANCE = 0.04  # Of an interval's width.


@dataclass(frozen=True)
class QuadraticDraws:
    """Matrices run over the columns that may enter, and belong to the summed loss."""

    solver: Solver  # Of the quadratic model, which is exact at the first draw's lasso.
    ridge: Ridge
    lam: float
    start: _core.Point
    hessian: Floats
    score: Floats  # At zero, of the model that is exact at the first draw's refit.
    meat: Floats
    quantiles: Floats
    noise_root: Floats
    gamma: float

    async def __call__(self, _: Data, seed: int) -> Verdict:
        allowed, noise = self.solver.penalty.allowed, np.zeros(len(self.start.coef))
        noise[allowed] = self.noise_root @ generator(seed, Stream.ROW_NOISE).standard_normal(len(allowed))
        term = self.gamma * noise / self.solver.weight
        positions = (await select(self.solver, self.ridge, self.lam, term, self.start, True)).positions
        estimate, margin = self.refit(positions, noise)
        return Verdict(positions, np.sign(estimate) * (np.abs(estimate) > margin))

    def refit(self, positions: Integers, noise: Floats) -> tuple[Floats, Floats]:
        """The estimates, and half the widths of their intervals."""
        places = np.searchsorted(self.solver.penalty.allowed, positions)
        bread = np.linalg.inv(self.hessian[places][:, places])
        variances = ((bread @ self.meat[places][:, places]) * bread).sum(axis=1)
        estimate = bread @ (self.score[places] - noise[positions] / self.gamma)
        return estimate, self.quantiles[places] * np.sqrt(variances)


def _margins(cov: Floats, df: Floats, level: float) -> Floats:
    zero = np.zeros(len(df))
    return Wald(zero, cov, df).intervals(np.eye(len(df)), zero, level).conf_high


def _nearly_quadratic(data: Data, solver: Solver, law: NoiseLaw) -> bool:
    allowed, rows, events = solver.penalty.allowed, solver.n_rows, law.pilot.family.rarer_events(data.summary)
    rarest = min(rows, events) * data.columns.rarer_share[allowed].min(initial=1.0)
    return (
        rows >= _LEAST_ROWS
        and min(rows, events) >= max(_ROWS_PER_COLUMN * len(allowed), _LEAST_EVENTS)
        and (solver.quadratic or rarest >= _LEAST_EVENTS_OF_A_COLUMN)
    )


async def quadratic_draws(
    data: Data,
    solver: Solver,
    ridge: Ridge,
    law: NoiseLaw,
    rule: Rule,
    first: tuple[Selection, Refit, Covariance],
    gamma: float,
    level: float,
) -> QuadraticDraws | None:
    """The model about the `first` draw, or None where it could mislead."""
    (selection, fit, covariance), allowed, weight = first, solver.penalty.allowed, solver.weight
    if not len(allowed) or not _nearly_quadratic(data, solver, law):
        return None
    at_fit = await evaluated(solver.objective, Query(fit.coef, allowed, allowed))
    hessian, score = weight * at_fit.hessian, weight * (at_fit.hessian @ fit.coef[allowed] - at_fit.gradient)
    try:
        bread = solver.invert("refit", hessian, allowed)
        widened = Refit(allowed, fit.coef[allowed], fit.coef, bread, True, np.zeros(len(allowed)))
        of_all = await sandwich(data, widened, law, gamma, rule)
    except ScorethinError:
        return None
    meat, noise_cov = hessian @ of_all.matrix @ hessian, gamma**2 * hessian @ of_all.of_noise @ hessian
    values, vectors = np.linalg.eigh(noise_cov)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T  # The one that rounding cannot turn.

    slope, bend = -score / weight, at_fit.hessian
    if not solver.quadratic:
        differs = min(solver.n_rows, law.pilot.family.rarer_events(data.summary)) < _EVENTS_FOR_ONE_HESSIAN
        at_lasso = await evaluated(
            solver.objective, Query(selection.coef, allowed, allowed[: None if differs else 0])
        )
        bend = at_lasso.hessian if differs else bend
        slope = at_lasso.gradient - bend @ selection.coef[allowed]
    gradient, curvature = np.zeros(len(fit.coef)), np.eye(len(fit.coef))
    gradient[allowed], curvature[np.ix_(allowed, allowed)] = slope, bend
    model = replace(solver, objective=_core.Quadratic(0.0, gradient, curvature), quadratic=True)
    start, quantiles = _core.Point(selection.coef), _margins(np.eye(len(allowed)), of_all.df, level)
    draws = QuadraticDraws(model, ridge, selection.lam, start, hessian, score, meat, quantiles, root, gamma)

    verge = (weight * selection.terms[0][allowed]) ** 2 / np.maximum(noise_cov.diagonal(), 1e-300)
    # The model takes its leverages from all columns, which matters where clusters or rows stand out.
    margins = draws.refit(fit.positions, np.zeros(len(fit.coef)))[1]
    as_wide = np.allclose(margins, _margins(covariance.matrix, covariance.df, level), _TOLERANCE, 0.0)
    return draws if as_wide and verge.max() <= _MOST_EXPLAINED * solver.n_rows else None
