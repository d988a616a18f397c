"""Stopping the pilot early on many rows, and checking afterwards that this changed no answer.

The pilot only sets the size of each row's noise. An error in its predictor that is some share of the
outcome's spread changes the noise by that share, and so moves an estimate by as many standard errors.
"""

import math

import numpy as np

from scorethin import _core
from scorethin._base.types import Floats, Integers
from scorethin._data.columns import Data
from scorethin._data.part import Part
from scorethin._losses import Family

from .noise_law import NoiseLaw
from .refit import Refit
from .selection import Selection
from .solver import Solution, Solver

_LEAST_ROWS, _LEAST_VALUES = 10_000, 1_000_000  # With fewer, a pass costs too little to be worth sparing.
_SHARE = 4e-4
_MOST_MOVEMENT = 1e-3  # Of an estimate, in standard errors.
_CLOSE_CALL = 3  # Standard deviations of a score's error.


def reach_of(data: Data) -> float:
    """The largest standardised value in X, or infinity on data that are not worth any haste."""
    _, summary, columns = data
    if len(columns.scale) * summary.n_rows < _LEAST_VALUES or summary.n_rows < _LEAST_ROWS:
        return math.inf
    return columns.reach


def _coherence(data: Data) -> float:
    """A cluster's rows share a draw, so their errors add up."""
    return math.sqrt(data.summary.n_rows / (data.store.n_clusters or data.summary.n_rows))


def allowed_error(data: Data, family: Family, point: _core.Point) -> float:
    """In the pilot's predictor, as a root mean square. `point` is the best fit so far."""
    summary = data.summary
    if family.quadratic:
        spread = math.sqrt(2 * max(point.value, 0.0))
    elif family.can_separate:  # The mean of events sets their variance.
        spread = min(2.0, math.sqrt(summary.n_rows / family.units(summary) / family.felt_curvature(summary)))
    else:
        spread = 0.03 * family.scale(summary)  # A cautious guess.
    return _SHARE * spread / _coherence(data)


def hidden_share(data: Data, family: Family, point: _core.Point, error: float) -> float:
    """An error of this share in the noise adds nothing that counts to the pilot's own `error`."""
    return max(1e-10, error and 0.3 * _SHARE * error / allowed_error(data, family, point))


def tolerance_for(solver: Solver, error: float) -> float:
    """The predictor's error is spread over all columns, but in a rare column's rows it is that one's."""
    return error / max(math.sqrt(len(solver.penalty.allowed)) / 2.5, solver.reach / 2) / solver.scale


def error_left(solver: Solver, solution: Solution) -> float:
    """In a coefficient, in units of the scale. The solver's own estimate can be several times too small."""
    estimate, step = solution.point.error, np.abs(solution.coef - solution.point.coef).max() / solver.scale
    if estimate <= 0.01 * step:  # Only a step with an exact Hessian is credited with so much.
        return 2 * estimate
    # The solver assumes at least 0.02 of the step. Where it saw less, the step was short by luck.
    return float(max(2 * estimate, step * (1.0 if estimate <= 0.0201 * step else 0.15)))


def _variance(data: Data, family: Family, error: float) -> float:
    """The error of the summed score has this times the summed Hessian as its covariance."""
    summary = data.summary
    return (error * _coherence(data)) ** 2 * family.felt_curvature(summary) * summary.weight / summary.n_rows


def may_move_estimates(data: Data, family: Family, error: float, fit: Refit, cov: Floats) -> bool:
    """`error` is the pilot's over gamma. It matters more to an estimate whose rows hardly vary."""
    moved, own = (_variances(data, fit.positions, matrix) for matrix in (fit.bread, cov))
    return bool((_variance(data, family, error) * moved > _MOST_MOVEMENT**2 * own).any())


def may_change_columns(
    data: Data, family: Family, error: float, solver: Solver, selection: Selection, fit: Refit
) -> bool:
    """`error` is the pilot's times gamma."""
    score_variance = _variance(data, family, error) * family.null_curvature(data.summary) / solver.weight
    return _least_margin(solver, selection, fit) < _CLOSE_CALL * math.sqrt(score_variance)


def release(law: NoiseLaw, part: Part) -> None:
    """Make room for the rows of a second pilot."""
    law.pilot.release(part)
    part.forget(law)


def _variances(data: Data, positions: Integers, cov: Floats) -> Floats:
    """Of each coefficient, and of the intercept at X = 0."""
    origin = np.where(positions == 0, 1.0, -data.columns.center[positions] / data.columns.scale[positions])
    return np.append(cov.diagonal(), origin @ cov @ origin)


def _least_margin(solver: Solver, selection: Selection, fit: Refit) -> float:
    """The least change in a column's mean score that would let it enter or leave."""
    weights, size = selection.terms[0], np.abs(selection.coef)
    for members in solver.penalty.groups.values():
        size[members] = size[members].max()
    curvature = np.full(len(size), np.inf)
    curvature[fit.positions] = 1 / (solver.weight * fit.bread.diagonal())
    candidates = (weights > 0) & (weights < np.inf)
    inside, outside = candidates & (size > 0), candidates & (size == 0)
    pulls = _core.pulls(selection.terms, solver.penalty.core_groups, selection.point)
    outside &= ~np.isnan(pulls)  # The solver forgets only gradients that are well within their bounds.
    to_enter = (1 - np.minimum(pulls[outside], 1.0)) * weights[outside]
    return float(min(to_enter.min(initial=np.inf), (size[inside] * curvature[inside]).min(initial=np.inf)))
