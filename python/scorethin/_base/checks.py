"""Checks of single values, and the wording that errors share."""

import difflib
import math
import numbers
import sys
from collections.abc import Collection, Iterable, Sequence

from .errors import InputError, RankDeficientError


def suggestion(name: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(name), list(known), n=3)
    return f" Did you mean {' or '.join(map(repr, close))}?" if close else ""


def check_rows_suffice(coefficients: int, n_rows: int, remedy: str = "Keep fewer columns") -> None:
    if coefficients >= n_rows:
        raise RankDeficientError(
            f"The model has {coefficients:,} coefficients, which {n_rows:,} rows cannot support. {remedy}."
        )


def listing(names: Collection[object] | Sequence[object], most: int = 8) -> str:
    shown = ", ".join(repr(name) for name, _ in zip(names, range(most), strict=False))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def choice(name: str, value: object, choices: Sequence[str], also: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {also}one of {listing(choices, 12)}, not {value!r}.")
    return value


def flag(name: str, value: object, also: str = "") -> bool:
    numpy_flag = getattr(sys.modules.get("numpy"), "bool_", bool)  # The help texts must not load NumPy.
    if not isinstance(value, (bool, numpy_flag)):
        raise InputError(f"{name} must be {also}True or False, not {value!r}.")
    return bool(value)


def number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    if (checked := number(name, value)) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return checked


def whole(name: str, value: object, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def confidence_level(value: object) -> float:
    if not 0 < (checked := number("level", value)) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {value!r}.")
    return checked
