"""`scorethin._errors`, as the pickles of `fit_many`'s lists name it."""

from scorethin._base.errors import (
    ConvergenceError,
    InputError,
    NoSolutionError,
    RankDeficientError,
    ScorethinError,
    TooLargeError,
)

__all__ = [
    "ConvergenceError",
    "InputError",
    "NoSolutionError",
    "RankDeficientError",
    "ScorethinError",
    "TooLargeError",
]
