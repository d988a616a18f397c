"""Valid confidence intervals and p-values for a model that the lasso chose."""

from ._core import VERSION as __version__
from ._errors import (
    ConvergenceError,
    InputError,
    NoSolutionError,
    RankDeficientError,
    ScorethinError,
    TooLargeError,
)
from ._families import Loss
from ._fit import fit, fit_formula
from ._lasso import LassoFit, LassoPath, lasso
from ._result import Result
from ._thin import Thinned, thin

__all__ = [
    "ConvergenceError",
    "InputError",
    "LassoFit",
    "LassoPath",
    "Loss",
    "NoSolutionError",
    "RankDeficientError",
    "Result",
    "ScorethinError",
    "Thinned",
    "TooLargeError",
    "__version__",
    "fit",
    "fit_formula",
    "lasso",
    "thin",
]
