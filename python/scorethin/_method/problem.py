"""A data set and a model, standardised and ready for the solver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scorethin import _core
from scorethin._base.errors import InputError, RankDeficientError, TooLargeError
from scorethin._base.machine import widest_hessian
from scorethin._base.types import Booleans, Floats, Integers
from scorethin._data.columns import Columns, describe_columns
from scorethin._data.objective import Objective, Query, evaluate
from scorethin._data.store import Dataset, Part
from scorethin._data.summary import Summary, summarize
from scorethin._inputs.options import Options
from scorethin._losses import Family
from scorethin._tables.arrays import check_intercept_name

from .penalty import Penalty, build_penalty
from .solver import Solution, Solver

# Up to this width, one exact Gram matrix is quicker than iterating over the rows.
_GRAM_WIDTH = 64
_GRAM_WIDTH_FOR_PATHS = 1_000
_SMALL_GRAM_WORK = 200_000_000


@dataclass(frozen=True)
class Problem:
    data: Dataset
    options: Options
    family: Family
    summary: Summary
    columns: Columns
    penalty: Penalty
    solver: Solver
    objective: Objective  # The mean loss of the raw outcomes.
    start: _core.Point  # About the best fit without columns.
    notes: list[str]

    @property
    def dimension(self) -> int:
        return len(self.penalty.weights)

    @property
    def literal(self) -> bool:
        return self.options.stabilize is False

    @property
    def stabilized(self) -> bool:
        """Whether selection carries the weak ridge. Least squares has a solution without it."""
        if self.literal or self.family.quadratic:
            return False
        return self.options.stabilize is True or self.family.name != "custom"

    @property
    def guards_separation(self) -> bool:
        """Whether the pilot and the refit are stabilised as well."""
        return self.stabilized and (self.family.can_separate or self.family.name == "custom")

    @property
    def bread_tolerance(self) -> float:
        """How far from a solution its Hessian may be taken. The standard errors it affects shrink with n."""
        return self.solver.tolerance * max(1.0, math.sqrt(self.summary.n_rows) / 10)

    def ridge(self, wanted: bool) -> tuple[Floats, Floats]:
        """The weak ridge, and the linear term that centres the intercept's at the null model."""
        linear = np.zeros(self.dimension)
        if not wanted:
            return np.zeros(self.dimension), linear
        ridge = self.penalty.prior_precision / self.summary.n_trials
        if self.family.in_outcome_units:  # The prior is in units of y's spread, the loss in the errors'.
            ridge *= min(1.0, self.solver.scale**2 / max(self.summary.variance[0], 1e-300))
        linear[0] = -ridge[0] * self.start.coef[0]
        return ridge, linear

    def only(self, positions: Integers) -> Floats:
        """Lasso weights that leave `positions` free and exclude the rest."""
        weights = np.full(self.dimension, np.inf)
        weights[positions] = 0.0
        return weights

    def support(self, coef: Floats) -> Booleans:
        """Which coefficients are not zero, beyond what rounding leaves on a column's twin."""
        support = np.abs(coef) > 1e-11 * self.solver.scale
        for members in self.penalty.groups.values():
            support[..., members] = support[..., members].any(axis=-1, keepdims=True)
        return support

    def check_rows_suffice(self, coefficients: int) -> None:
        if coefficients >= self.summary.n_rows:
            remedy = (
                "Raise lam" if coefficients > np.count_nonzero(self.penalty.kept) else "Keep fewer columns"
            )
            raise RankDeficientError(
                f"The model has {coefficients:,} coefficients, which {self.summary.n_rows:,} rows cannot "
                f"support. {remedy}."
            )

    def exact_hessian(self, solution: Solution, positions: Integers) -> Floats:
        """The mean loss's Hessian at a solution, without a pass if the solver ended with it."""
        if (known := solution.point.hessian(positions)) is not None:
            hessian, exact, distance = known
            moved = max(distance, np.abs(solution.coef - solution.point.coef).max())
            if exact and (self.family.quadratic or moved <= self.bread_tolerance * self.solver.scale):
                return hessian
        return evaluate(self.objective, Query(solution.coef, hessian=positions)).hessian

    def with_family(self, family: Family) -> "Problem":
        objective = build_objective(self.data, family, self.summary)
        start = _null_point(family, self.summary, self.columns)
        solver = replace(self.solver, scale=family.scale(self.summary), null=start)
        return replace(self, family=family, objective=objective, solver=solver, start=start)

    def with_gram(self, *, for_path: bool = False) -> "Problem":
        """For least squares that will be solved many times: read the data once, if that is quicker."""
        return replace(
            self, objective=self.tabulated(self.objective, for_path=for_path or self.options.cross_validates)
        )

    def tabulated(self, objective: Objective, *, for_path: bool) -> Objective:
        width = self.dimension
        widest = _GRAM_WIDTH_FOR_PATHS if for_path else _GRAM_WIDTH
        quick = width <= widest or self.summary.n_rows * width**2 <= _SMALL_GRAM_WORK
        if not self.family.quadratic or isinstance(objective, _core.Quadratic):
            return objective
        if not (quick or self.data.whole is None) or width > min(widest_hessian(), 2 * self.summary.n_rows):
            return objective
        everything = np.arange(width, dtype=np.int64)
        return _core.Quadratic(*evaluate(objective, Query(np.zeros(width), everything, everything))[:3])


def _part_objective(family: Family, total_weight: float, part: Part) -> Objective:
    return family.objective(part, total_weight, part.rows.weights)


def build_objective(data: Dataset, family: Family, summary: Summary) -> Objective:
    return data.objective(partial(_part_objective, family, summary.weight), family.quadratic)


def _null_point(family: Family, summary: Summary, columns: Columns) -> _core.Point:
    coef = np.zeros(len(columns.scale))
    if not columns.intercept:
        return _core.Point(coef)
    coef[0] = family.null_intercept(summary)
    slope = None if summary.has_offset else family.null_slope(summary)
    if slope is None or np.isnan(summary.covariance[0]):
        return _core.Point(coef)
    # The first pass found the covariances with y, which give the gradient here for free.
    gradient = -slope * summary.covariance / columns.scale
    gradient[0] = 0.0
    return _core.Point(coef, gradient)


def prepare(
    data: Dataset,
    names: tuple[str, ...],
    terms: Mapping[str, tuple[int, ...]] | None,
    family: Family,
    options: Options,
    notes: list[str],
    summary: Summary | None = None,
) -> Problem:
    """Read the data once, to check and standardise it."""
    intercept = options.intercept and family.has_intercept
    if intercept:
        check_intercept_name(names)
    summary = summary or data.total(partial(summarize, names=names), Summary.merge)
    if summary.n_rows < 2:
        raise InputError("There is only one row to fit.")
    family = family.adapt(summary, intercept)
    centred = intercept or not family.has_intercept
    columns = describe_columns(summary, names, terms, intercept=intercept, centred=centred)
    data = data.standardized(columns.standardization)
    penalty = build_penalty(options, columns, summary, data)
    _check_columns(columns, penalty, summary, centred, notes)
    if options.stabilize is False:
        remedy = 'Use stabilize="auto", the default, which gives a finite and valid answer.'
    else:
        remedy = "Raise lam, or use fit with stabilize=True."
    objective, start = build_objective(data, family, summary), _null_point(family, summary, columns)
    solver = Solver(columns, penalty.core_groups, family.scale(summary), start, remedy)
    return Problem(data, options, family, summary, columns, penalty, solver, objective, start, notes)


def _check_columns(
    columns: Columns, penalty: Penalty, summary: Summary, centred: bool, notes: list[str]
) -> None:
    kept = penalty.kept
    if columns.constant.any():
        if (useless := columns.constant & kept & (centred | (summary.mean == 0))).any():
            names = columns.list_at(np.flatnonzero(useless))
            beside = ", so it is collinear with 'Intercept'" if columns.intercept else ""
            raise RankDeficientError(f"The kept column {names} is constant{beside}. Remove it from keep.")
        if (ignored := columns.constant & ~kept).any():
            notes.append(f"Constant columns cannot be selected: {columns.list_at(np.flatnonzero(ignored))}.")
    if (count := np.count_nonzero(kept)) > widest_hessian():
        raise TooLargeError(
            f"{count:,} unpenalised columns need a Hessian of {8 * count**2 / 2**30:,.1f} GiB and several "
            f"copies of it; at most {widest_hessian():,} fit in this machine's memory. Keep fewer columns."
        )
