"""`fit` and `fit_formula`."""

from typing import Any, Unpack

from scorethin._inputs.from_arrays import from_arrays
from scorethin._inputs.from_formula import from_formula
from scorethin._inputs.options import FitOptions, read_options
from scorethin._losses import Loss, read_family
from scorethin._results.result import Result

from .analysis import analyse


def fit(
    X: Any,
    y: Any,
    *,
    family: str | Loss = "gaussian",
    lam: float | str = "plugin",
    gamma: float = 1.0,
    method: str = "auto",
    inference: str = "thinning",
    variance: Any = "auto",
    cov: str = "auto",
    stabilize: bool | str = "auto",
    keep: Any = None,
    penalty_factor: Any = None,
    groups: Any = None,
    standardize: bool = True,
    intercept: bool = True,
    weights: Any = None,
    trials: Any = None,
    offset: Any = None,
    exposure: Any = None,
    clusters: Any = None,
    strata: Any = None,
    shape: float | None = None,
    cv_folds: int = 10,
    missing: str = "raise",
    seed: int | None = None,
    noise: Any = None,
    level: float = 0.95,
    n_threads: int | None = None,
) -> Result:
    """Select columns of X with the lasso, and give intervals and p-values that allow for it.

    Each interval covers a coefficient of the best model on the selected columns. Fix the seed and the
    options before you look: trying others until the result pleases voids that guarantee.

    Parameters
    ----------
    X, y
        NumPy, pandas, polars, SciPy sparse, or Dask and np.memmap, which are read a partition at a time.
        For Cox, y has the columns time and event.
    family
        "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "probit", "huber", "cox",
        or an object with the methods of `Loss`.
    lam
        "plugin", "cv", "cv_1se", or a number on glmnet's scale.
    gamma
        Selection gets the share 1 / (1 + gamma²) of the information.
    method
        "outcome" adds noise to y (Algorithm 1), "score" to the gradient (Algorithm 2).
    inference
        "thinning", "conditional" or "selective_mle": how intervals are made after the same selection.
    variance
        The noise's: "auto", "model", "residual", or the known variance of each y.
    cov
        The sandwich: "auto", "HC0" to "HC3", or with clusters "CR0" to "CR3".
    stabilize
        False is the paper's algorithm exactly, and raises `NoSolutionError` where it has no solution.
    keep, penalty_factor, groups
        Columns always in the model; each column's share of the penalty; columns selected together.
    standardize, intercept
        Whether each penalty is multiplied by its column's standard deviation; whether to add an intercept.
    weights, trials, offset, exposure, clusters, strata
        One value for each row. With `trials`, y counts successes. `strata` is for Cox.
    shape
        The negative binomial's, whose variance is mean + mean² / shape. Estimated if not given.
    cv_folds
        The number of folds for lam="cv".
    missing
        "raise", or "drop" to leave out rows with a missing value in any input.
    seed, noise
        Without a seed, a fresh one is drawn and recorded. `noise` is the vector w itself, for replication.
    level, n_threads
        The default confidence level; threads to use (all cores), which never change the result.
    """
    keywords = dict(locals())
    del keywords["X"], keywords["y"]
    options, per_row = read_options(keywords)
    return analyse(from_arrays(X, y, per_row, read_family(family, options.shape), options))


def fit_formula(formula: str, data: Any, **options: Unpack[FitOptions]) -> Result:
    """As `fit`, for a formula such as "y ~ . - id" and a table.

    Options that give a value for each row may name a column, and `keep` may name a term. Rows with
    missing values are dropped and counted, unless missing="raise". A Dask DataFrame, or the path of a
    Parquet file or folder, is read a partition at a time.
    """
    checked, per_row = read_options({"missing": "drop", **options}, column_names=True)
    return analyse(from_formula(formula, data, per_row, read_family(checked.family, checked.shape), checked))
