"""The options of a fit, checked once."""

import secrets
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from scorethin._base.checks import choice, confidence_level, flag, number, positive, suggestion, whole
from scorethin._base.errors import InputError
from scorethin._base.machine import available_cores

ROW_COVARIANCES = ("HC0", "HC1", "HC2", "HC3")
CLUSTER_COVARIANCES = ("CR0", "CR1", "CR2", "CR3")
INFERENCES = ("thinning", "conditional", "selective_mle")
# The options that give a value for each row.
PER_ROW = ("weights", "trials", "offset", "exposure", "clusters", "strata", "variance", "noise")


class FitOptions(TypedDict, total=False):
    """The keywords of `fit`, for the functions that pass them on."""

    family: Any
    lam: float | str
    gamma: float
    method: str
    inference: str
    variance: Any
    cov: str
    stabilize: bool | str
    keep: Any
    penalty_factor: Any
    groups: Any
    standardize: bool
    intercept: bool
    weights: Any
    trials: Any
    offset: Any
    exposure: Any
    clusters: Any
    strata: Any
    shape: float | None
    cv_folds: int
    missing: str
    seed: int | None
    noise: Any
    level: float
    n_threads: int | None


@dataclass(frozen=True)
class Options:
    """The options that are not vectors over the rows. See `fit` for their meanings."""

    family: Any = "gaussian"
    lam: float | str = "plugin"
    gamma: float = 1.0
    method: str = "auto"
    inference: str = "thinning"
    variance: str = "auto"  # "known" where variances were given.
    cov: str = "auto"
    stabilize: bool | str = "auto"
    keep: Any = None
    penalty_factor: Any = None
    groups: Any = None
    standardize: bool = True
    intercept: bool = True
    shape: float | None = None
    cv_folds: int = 10
    missing: str = "raise"
    seed: int = 0
    level: float = 0.95
    n_threads: int = 1
    noise_given: bool = False
    given: Mapping[str, Any] = field(default_factory=dict)  # A record for repeating the fit.

    @property
    def cross_validates(self) -> bool:
        return self.lam in ("cv", "cv_1se")


_KEYWORDS = frozenset(FitOptions.__annotations__)
_VARIANCES = ("auto", "model", "residual")
_CHOICES = {
    "method": ("auto", "outcome", "score"),
    "inference": INFERENCES,
    "cov": ("auto", *ROW_COVARIANCES, *CLUSTER_COVARIANCES),
    "missing": ("raise", "drop"),
}


def read_options(
    keywords: Mapping[str, Any], *, column_names: bool = False
) -> tuple[Options, dict[str, Any]]:
    """Check a caller's keywords, and part them into the options and the vectors over the rows."""
    for name in keywords.keys() - _KEYWORDS:
        raise TypeError(f"unexpected keyword argument {name!r}.{suggestion(name, _KEYWORDS)}")
    given = dict(keywords)
    per_row = {name: value for name in PER_ROW if (value := given.pop(name, None)) is not None}
    variance = per_row.get("variance")
    if isinstance(variance, str) and (variance in _VARIANCES or not column_names):
        given["variance"] = choice(
            "variance", per_row.pop("variance"), _VARIANCES, also="known variances, or "
        )
    elif "variance" in per_row:
        given["variance"] = "known"
    for name in _CHOICES.keys() & given.keys():
        choice(name, given[name], _CHOICES[name])
    for name in {"standardize", "intercept"} & given.keys():
        given[name] = flag(name, given[name])
    if not _is_auto(given.get("stabilize", "auto")):
        given["stabilize"] = flag("stabilize", given["stabilize"], also='"auto", ')
    if isinstance(lam := given.get("lam", "plugin"), str):
        choice("lam", lam, ("plugin", "cv", "cv_1se"), also="a number, or ")
    else:
        given["lam"] = penalty_strength(lam)
    given["gamma"] = positive("gamma", given.get("gamma", 1.0))
    if not 1e-6 <= given["gamma"] <= 1e6:
        raise InputError(f"gamma={given['gamma']:g} leaves one half no information. Use a value near 1.")
    if given.get("shape") is not None:
        given["shape"] = positive("shape", given["shape"])
    given["level"] = confidence_level(given.get("level", 0.95))
    given["cv_folds"] = whole("cv_folds", given.get("cv_folds", 10), least=2)
    given["seed"] = seed_or_fresh(given.get("seed"))
    threads = given.get("n_threads")
    given["n_threads"] = available_cores() if threads is None else whole("n_threads", threads, least=1)
    record = {
        name: _described(value, name in per_row)
        for name, value in keywords.items()
        if value is not None and not _is_default(name, value)
    }
    return Options(**given, noise_given="noise" in per_row, given=record), per_row


def _is_default(name: str, value: object) -> bool:
    if name in ("seed", "n_threads"):  # One is always recorded, and the other never matters.
        return True
    return isinstance(value, str | float | int) and value == getattr(Options, name, None)


def _described(value: Any, per_row: bool = False) -> Any:
    """Built-in types only, and never the user's data."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float):
        return value
    if not per_row and isinstance(value, Mapping):
        return {str(key): _described(item) for key, item in value.items()}
    if not per_row and isinstance(value, Collection):
        return [_described(item) for item in value]
    return f"<{type(value).__name__}>"


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def seed_or_fresh(seed: object) -> int:
    # 48 bits survive JSON and spreadsheets, which hold numbers as doubles.
    return secrets.randbits(48) if seed is None else whole("seed", seed, least=0)


def penalty_strength(value: object) -> float:
    if (checked := number("lam", value)) < 0:
        raise InputError(f"lam must not be negative, not {value!r}.")
    return checked
