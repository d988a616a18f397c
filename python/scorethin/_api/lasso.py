"""`lasso`: the solver alone, at one lam or along a path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from scorethin._base.checks import choice, positive, whole
from scorethin._base.errors import InputError
from scorethin._base.types import Floats
from scorethin._inputs.from_arrays import from_arrays
from scorethin._inputs.options import penalty_strength, read_options
from scorethin._losses import Loss, read_family
from scorethin._method.nuisance import with_nuisance
from scorethin._method.path import descending_lams, empty_model
from scorethin._method.problem import Problem

from .analysis import problem_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class LassoFit:
    """A lasso solution in the units of the data. It has no valid standard errors: use `fit` for those."""

    lam: float
    intercept: float
    coef: Floats
    names: tuple[str, ...]
    notes: list[str]

    @property
    def selected(self) -> list[str]:
        return [self.names[j] for j in np.flatnonzero(self.coef)]


@dataclass(frozen=True, eq=False)
class LassoPath:
    """Solutions for several values of lam: row k of `coef` belongs to `lam[k]`."""

    lam: Floats
    intercept: Floats
    coef: Floats
    names: tuple[str, ...]
    notes: list[str]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each coefficient against lam."""
        from scorethin._results.plots import plot_path

        return plot_path(self, ax)


@overload
def lasso(X: Any, y: Any, *, lam: float, **options: Any) -> LassoFit: ...
@overload
def lasso(
    X: Any, y: Any, *, lam: Literal["path"] | Sequence[float] | Floats = ..., **options: Any
) -> LassoPath: ...
def lasso(  # type: ignore[misc]
    X: Any,
    y: Any,
    *,
    family: str | Loss = "gaussian",
    lam: Any = "path",
    n_lams: int = 100,
    lam_ratio: float | None = None,
    keep: Any = None,
    penalty_factor: Any = None,
    groups: Any = None,
    standardize: bool = True,
    intercept: bool = True,
    weights: Any = None,
    trials: Any = None,
    offset: Any = None,
    exposure: Any = None,
    strata: Any = None,
    shape: float | None = None,
    missing: str = "raise",
    n_threads: int | None = None,
) -> LassoFit | LassoPath:
    """Minimise the mean loss plus lam times the penalty, without noise or inference.

    `lam` is a number, a sequence, or "path": `n_lams` values from the largest that selects nothing down
    to `lam_ratio` times that. y may hold any real number, as the outcomes of `thin` do. The other
    options are those of `fit`.
    """
    keywords = {
        name: value
        for name, value in locals().items()
        if name not in ("X", "y", "lam", "n_lams", "lam_ratio")
    }
    options, per_row = read_options(keywords | {"seed": 0})
    single = np.ndim(lam) == 0 and not isinstance(lam, str)
    lams = (
        None
        if isinstance(lam, str) and choice("lam", lam, ("path",), also="a number, a sequence, or ")
        else _read_lams(lam)
    )
    chosen = replace(read_family(family, options.shape), any_real=True)
    problem = with_nuisance(problem_of(from_arrays(X, y, per_row, chosen, options)))
    problem = replace(
        problem,
        solver=replace(problem.solver, tolerance=_TOLERANCE, remedy="Raise lam, or keep fewer columns."),
    )
    if single and lams is not None:
        intercepts, coef = _solve_along(problem, lams, may_stop=False)
        return LassoFit(float(lams[0]), float(intercepts[0]), coef[0], problem.columns.names, problem.notes)
    problem, automatic = problem.with_gram(for_path=True), lams is None
    if lams is None:
        if lam_ratio is not None and positive("lam_ratio", lam_ratio) >= 1:
            raise InputError(f"lam_ratio must be below 1, not {lam_ratio!r}.")
        start, largest = empty_model(problem, *problem.ridge(False))
        problem = replace(problem, start=start.point)
        lams = descending_lams(problem, largest, whole("n_lams", n_lams, least=1), lam_ratio)
    intercepts, coef = _solve_along(problem, lams, may_stop=automatic)
    return LassoPath(lams[: len(coef)], intercepts, coef, problem.columns.names, problem.notes)


def _read_lams(lam: Any) -> Floats:
    lams = np.array([penalty_strength(value) for value in np.array(lam, dtype=object, ndmin=1)])
    if not len(lams):
        raise InputError("lam is an empty sequence.")
    return lams


def _solve_along(problem: Problem, lams: Floats, *, may_stop: bool) -> tuple[Floats, Floats]:
    """Intercepts and coefficients in the user's units, each solution starting from the one before."""
    columns, order = problem.columns, np.argsort(-lams, kind="stable")
    penalty = (problem.penalty.weights, *problem.ridge(False))
    solved = problem.solver.path(problem.objective, penalty, problem.start, lams[order], may_stop)
    if len(solved) < len(lams):
        problem.notes.append(
            f"The path ends at lam={lams[len(solved) - 1]:.4g}: below it the objective has no minimum."
        )
    solved = solved[np.argsort(order[: len(solved)])]
    solved = np.where(problem.support(solved), solved, 0.0) / columns.scale
    intercepts = solved[:, 0] + problem.family.center - np.einsum("kj,j->k", solved, columns.center)
    return intercepts if columns.intercept else np.zeros(len(solved)), solved[:, 1:]


LassoFit.__module__ = LassoPath.__module__ = "scorethin._lasso"  # As pickles name them.
