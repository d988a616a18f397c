"""Valid confidence intervals and p-values for a model that the lasso chose."""

import importlib as _importlib
import typing as _typing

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
from ._many import fit_many
from ._result import Result
from ._thin import Thinned, thin

# These import scikit-learn or SciPy's statistics, so they load on first use.
if _typing.TYPE_CHECKING:
    from . import simulate
    from ._sklearn import ScoreThinningClassifier, ScoreThinningRegressor
else:

    def __getattr__(name):
        if name == "simulate":
            return _importlib.import_module(".simulate", __name__)
        if name in ("ScoreThinningClassifier", "ScoreThinningRegressor"):
            return getattr(_importlib.import_module("._sklearn", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})


__all__ = [
    "ConvergenceError",
    "InputError",
    "LassoFit",
    "LassoPath",
    "Loss",
    "NoSolutionError",
    "RankDeficientError",
    "Result",
    "ScoreThinningClassifier",
    "ScoreThinningRegressor",
    "ScorethinError",
    "Thinned",
    "TooLargeError",
    "__version__",
    "fit",
    "fit_formula",
    "fit_many",
    "lasso",
    "simulate",
    "thin",
]
