"""The functions that a formula may call.

Each works row by row once it has learnt from the data, so that new data and partitions are
treated exactly as the training rows were.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from scorethin._base.errors import InputError, ScorethinError

from .arithmetic import complement
from .dates import days

Function = Callable[..., Any]

SPLINES = ("bs", "cr", "cs", "cc")
BASES = ("poly", *SPLINES)
LEARNT: dict[str, Function] = {name: TRANSFORMS[name] for name in ("center", "scale", "standardize", *BASES)}
LEARNT["complement"] = complement
CONTRASTS: dict[str, Function] = {
    name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")
} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
}
ON_NUMBERS: dict[str, Function] = {
    **{f"np.{name}": f for name, f in vars(np).items() if isinstance(f, np.ufunc) and f.signature is None},
    **{f"np.{name}": getattr(np, name) for name in ("clip", "round", "digitize")},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs")},
    "exp10": lambda x: 10.0**x,
}
FUNCTIONS: dict[str, Function] = {
    **ON_NUMBERS,
    **CONTRASTS,
    "I": lambda x: x,
    "days": days,
    "np.where": lambda condition, x, y: np.where(condition, x, y),
    "np.isin": np.isin,
}
CONSTANTS: dict[str, object] = {**CONTRASTS, "np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}

_REMEDIES = {
    "offset": "Add offset(...) as a term of its own.",
    "strata": "Add strata(a, b) as a term of its own. For a slope in each stratum, add x:C(a).",
    "cluster": "Add cluster(id), with one column, as a term of its own.",
    "Surv": "Write Surv(time, event) alone, left of the ~.",
    "cbind": "Put the successes left of the ~, and pass trials=.",
    "factor": "Write C(x).",
    "as.factor": "Write C(x).",
    "ns": "Write cr(x, df=4, constraints='center') for a natural spline.",
    "np.mean": "Write center(x) or scale(x), which remember the training data.",
    "np.std": "Write scale(x), which remembers the training data.",
}


@contextmanager
def plain_errors(label: str) -> Iterator[None]:
    """Name the term in whatever NumPy or formulaic raises. Callers check for NaN and infinity."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ScorethinError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"Cannot compute {label!r}: {error}") from error


def unknown_function(name: str) -> InputError:
    remedy = _REMEDIES.get(
        name,
        "It offers C, I, center, scale, standardize, poly, bs, cr, cc, days, log, exp, sqrt and NumPy's "
        "row-by-row functions (np.log1p, np.where, ...). Add anything else to the data as a column.",
    )
    return InputError(f"A formula cannot call {name}() here. {remedy}")
