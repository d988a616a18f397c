"""The methods that a study compares. Each selects columns and gives intervals for them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from scorethin._api.effects import effects
from scorethin._api.fit import fit
from scorethin._base.errors import InputError
from scorethin._base.types import NO_POSITIONS, Booleans, Floats, Integers
from scorethin._inputs.declarations import EFFECTS_OPTIONS
from scorethin._results.result import Result

from ._outcomes import Sample
from ._questions import question_of

# What still matters once the columns are chosen.
_REFIT_OPTIONS = ("variance", "cov", "stabilize", "intercept", "shape", "level", "seed", "n_threads")
# With it the plug-in lam makes no allowance for noise, so that all methods select about as many columns.
_NO_NOISE_GAMMA = 1e-6


class Found(NamedTuple):
    columns: Integers
    limits: Floats  # A row for each column: the lower and the upper limit.
    judged_on: Sample  # The rows that define the target.


def _named(sample: Sample) -> Any:
    return (
        sample.x if sample.names is None else pd.DataFrame(sample.x, columns=list(sample.names), copy=False)
    )


def fit_sample(sample: Sample, options: Mapping[str, Any]) -> Result:
    """All that `fit` can do for a treatment is to keep it."""
    given = {**options, **sample.rows}
    if given.pop("treatment", None) is not None:
        given["keep"] = question_of(sample, options).kept
    return fit(_named(sample), sample.y, family=sample.law.family, **given)


def columns_of(result: Result) -> Integers:
    place = {name: j for j, name in enumerate(result.candidates)}
    return np.array([place[name] for name in result.selected], dtype=np.int64)


def _limits(result: Result) -> Floats:
    table = result.table()
    limits = np.column_stack([table["conf_low"].to_numpy(), table["conf_high"].to_numpy()])
    return limits[len(table) - len(result.selected) :]


def _without_noise(sample: Sample, options: Mapping[str, Any]) -> Result:
    silenced = {"noise": np.zeros(len(sample.x)), "gamma": _NO_NOISE_GAMMA, "inference": "thinning"}
    return fit_sample(sample, {**options, **silenced, "target": "selected"})


def _effects(sample: Sample, options: Mapping[str, Any], rng: np.random.Generator) -> Found:
    if "treatment" not in options:
        raise InputError("It needs a treatment, and none was named.")
    given = {name: value for name, value in {**options, **sample.rows}.items() if name in EFFECTS_OPTIONS}
    result = effects(
        _named(sample), sample.y, treatment=options["treatment"], family=sample.law.family, **given
    )
    return Found(columns_of(result), _limits(result), sample)


def _thinning(sample: Sample, options: Mapping[str, Any], rng: np.random.Generator, **fixed: Any) -> Found:
    result = fit_sample(sample, {**options, **fixed})
    return Found(columns_of(result), _limits(result), sample)


def _literal(sample: Sample, options: Mapping[str, Any], rng: np.random.Generator) -> Found:
    return _thinning(sample, options, rng, stabilize=False, cov="CR1" if "clusters" in sample.rows else "HC1")


def _classical(sample: Sample, options: Mapping[str, Any], rng: np.random.Generator) -> Found:
    if options.get("target") == "full":
        return _two_stages(sample, sample, options, (1.0, 1.0))
    result = _without_noise(sample, options)
    return Found(columns_of(result), _limits(result), sample)


def _two_stages(
    first: Sample, second: Sample, options: Mapping[str, Any], shares: tuple[float, float]
) -> Found:
    """Select on one sample and infer on the other. Thinning leaves each a share of the shape."""
    selecting, inferring = (
        {**options, "shape": options["shape"] * share} if options.get("shape") else options
        for share in shares
    )
    columns = columns_of(_without_noise(first, selecting))
    if not len(columns):
        return Found(NO_POSITIONS, np.zeros((0, 2)), second)
    is_full = options.get("target") == "full"
    model = np.union1d(columns, np.flatnonzero(question_of(second, options).offered)) if is_full else columns
    narrow = replace(second, x=second.x[:, model], names=None)
    kept = {name: inferring[name] for name in _REFIT_OPTIONS if name in inferring}
    limits = _limits(_without_noise(narrow, kept | {"keep": [True] * len(model)}))
    return Found(columns, limits[np.isin(model, columns)], second)


def _gamma(options: Mapping[str, Any]) -> float:
    if not (gamma := float(options.get("gamma", 1.0))):
        raise InputError("With gamma=0 it would select on all of the data, and have none left for intervals.")
    return gamma


def _share(options: Mapping[str, Any]) -> float:
    return 1 / (1 + _gamma(options) ** 2)


def _split(sample: Sample, selects: Booleans, options: Mapping[str, Any]) -> Found:
    return _two_stages(sample.take(selects), sample.take(~selects), options, (1.0, 1.0))


def _splitting(sample: Sample, options: Mapping[str, Any], rng: np.random.Generator) -> Found:
    units = sample.rows.get("clusters", np.arange(len(sample.x)))
    count = int(units.max()) + 1
    return _split(sample, rng.permutation(count)[units] < round(_share(options) * count), options)


def _data_thinning(sample: Sample, options: Mapping[str, Any], rng: np.random.Generator) -> Found:
    law = sample.law
    if "clusters" in sample.rows or law.generate is not None or law.errors != "normal":
        raise InputError("data_thinning needs independent outcomes of a known distribution. Use splitting.")
    if law.family == "gaussian":
        gamma, noise = _gamma(options), sample.sd * rng.standard_normal(len(sample.x))
        first, second = (
            replace(sample, y=sample.y + gamma * noise),
            replace(sample, y=sample.y - noise / gamma),
        )
        return _two_stages(first, second, options, (1.0, 1.0))
    if law.family in ("poisson", "negative_binomial"):
        return _count_thinning(sample, options, rng, shape=law.shape)
    if law.family in ("binomial", "probit"):
        return (_trial_thinning if "trials" in sample.rows else _grouped_thinning)(sample, options, rng)
    raise InputError(f"data_thinning is not offered for family={law.family!r}. Use splitting.")


def _count_thinning(
    sample: Sample, options: Mapping[str, Any], rng: np.random.Generator, *, shape: float = math.inf
) -> Found:
    """The two counts are independent only if `shape` is the true one."""
    if sample.law.family not in ("poisson", "negative_binomial"):
        raise InputError("poisson_thinning needs counts. Use data_thinning or splitting.")
    share = _share(options)
    chance = share if math.isinf(shape) else rng.beta(share * shape, (1 - share) * shape, len(sample.y))
    counts = np.asarray(rng.binomial(sample.y.astype(np.int64), chance), dtype=np.float64)

    def fold(y: Floats, part: float) -> Sample:
        shift, law = np.full(len(y), math.log(part)), replace(sample.law, shape=sample.law.shape * part)
        rows = {**sample.rows, "offset": sample.rows.get("offset", 0.0) + shift}
        return replace(sample, y=y, eta=sample.eta + shift, law=law, rows=rows)

    return _two_stages(fold(counts, share), fold(sample.y - counts, 1 - share), options, (share, 1 - share))


def _trial_thinning(sample: Sample, options: Mapping[str, Any], rng: np.random.Generator) -> Found:
    trials, successes = sample.rows["trials"].astype(np.int64), sample.y.astype(np.int64)
    drawn = np.floor(_share(options) * trials + rng.random(len(trials))).astype(np.int64)
    counts = rng.hypergeometric(successes, trials - successes, drawn)
    first, second = (
        replace(sample, y=np.asarray(y, dtype=np.float64), rows={**sample.rows, "trials": size}).take(
            size > 0
        )
        for y, size in ((counts, drawn), (successes - counts, trials - drawn))
    )
    return _two_stages(first, second, options, (1.0, 1.0))


def _grouped_thinning(sample: Sample, options: Mapping[str, Any], rng: np.random.Generator) -> Found:
    """Dealing out each group of equal rows at random is the hypergeometric thinning of its count."""
    groups, _ = pd.factorize(np.array([row.tobytes() for row in sample.x], dtype=object))
    sizes = np.bincount(groups)
    if sizes.max() == 1:
        raise InputError("data_thinning of 0/1 outcomes needs repeated rows of X, or trials. Use splitting.")
    order, ranks = np.lexsort((rng.random(len(groups)), groups)), np.empty(len(groups))
    ranks[order] = np.arange(len(groups)) - (sizes.cumsum() - sizes)[groups[order]]
    return _split(sample, ranks < np.floor(_share(options) * sizes + rng.random(len(sizes)))[groups], options)


METHODS: dict[str, Callable[[Sample, Mapping[str, Any], np.random.Generator], Found]] = {
    "thinning": _thinning,
    "conditional": partial(_thinning, inference="conditional"),
    "selective_mle": partial(_thinning, inference="selective_mle"),
    "effects": _effects,
    "literal": _literal,
    "classical": _classical,
    "splitting": _splitting,
    "data_thinning": _data_thinning,
    "poisson_thinning": _count_thinning,
}
