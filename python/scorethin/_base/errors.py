"""The exceptions that scorethin raises."""


class ScorethinError(Exception):
    """Base of every error that scorethin raises."""


class InputError(ScorethinError, ValueError):
    """The data or an option is not valid."""


class RankDeficientError(InputError):
    """The model's columns are collinear, or more than the rows can support."""


class TooLargeError(InputError):
    """The request is beyond a stated limit or this machine's memory."""


class NoSolutionError(ScorethinError):
    """The objective has no finite minimum."""


class ConvergenceError(ScorethinError):
    """The solver stopped before it reached the minimum."""


for _error in (
    ScorethinError,
    InputError,
    RankDeficientError,
    TooLargeError,
    NoSolutionError,
    ConvergenceError,
):
    _error.__module__ = "scorethin"  # As tracebacks and pickles name it.
