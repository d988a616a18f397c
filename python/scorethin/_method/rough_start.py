"""Where the pilot starts: near its solution, at far less than the cost of getting there by whole passes."""

from dataclasses import replace

import numpy as np

from scorethin import _core
from scorethin._base.errors import ConvergenceError
from scorethin._base.types import NO_POSITIONS
from scorethin._data.columns import Data
from scorethin._losses import Family

from .priors import Ridge
from .solver import Solver


async def rough_start(data: Data, family: Family, solver: Solver, weak: Ridge) -> _core.Point:
    """It knows the gradient and an approximate Hessian on all columns that may enter."""
    allowed, start = solver.penalty.allowed, solver.null
    if (
        not (solver.tabulated or data.columns.predictors)
        and solver.reach < np.inf
        and (gram := data.store.shared_gram(allowed)) is not None
    ):
        start = await solver.informed(start, allowed, NO_POSITIONS, False)
        hessian = gram * (family.null_curvature(data.summary) / solver.weight)
        return start.knowing(
            allowed, allowed, (start.value, start.gradient[allowed], hessian, False, np.empty(0))
        )
    start = await _on_few_rows(data, family, solver, weak)
    return await solver.informed(start, allowed[np.isnan(start.gradient[allowed])], allowed, False)


async def _on_few_rows(data: Data, family: Family, solver: Solver, weak: Ridge) -> _core.Point:
    """With many rows, the first and longest steps need only a few of them."""
    penalty = solver.penalty
    thinning = min(16, solver.n_rows // max(200 * len(penalty.allowed), 10_000))
    if thinning < 4 or solver.tabulated:
        return solver.null
    if (objective := data.store.subsample(family.subsample, solver.weight, thinning)) is None:
        return solver.null
    # A firmer ridge than the pilot's, since a subsample may be separated where the data are not.
    terms = Ridge(*(10 * thinning * term for term in weak)).lasso(penalty.only(penalty.allowed))
    rough, start = replace(solver, objective=objective), _core.Point(solver.null.coef)
    try:
        return _core.Point((await rough.minimize("pilot fit", terms, start, tolerance=3e-3)).coef)
    except ConvergenceError:
        return solver.null
