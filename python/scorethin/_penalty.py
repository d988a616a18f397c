"""Which columns the penalty acts on, and how hard: `keep`, `penalty_factor`, `groups` and the weak ridge."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from . import _core
from ._columns import Columns
from ._data import Dataset, Part
from ._errors import InputError
from ._inputs import as_floats, as_vector
from ._options import Options, number
from ._summary import Summary
from ._types import Booleans, Floats, Integers, positions_of

_PRIOR_SD = 2.5  # Of the effect of a column's typical change.
_INTERCEPT_PRIOR_SD = 10.0


@dataclass(frozen=True)
class Penalty:
    weights: Floats  # Each position's lasso weight at lam = 1: zero if kept, infinite if it may not enter.
    prior_precision: Floats  # Of the weak ridge, on the standardised coefficients.
    groups: Mapping[str, Integers]  # Those the caller asked for, by name.
    metrics: list[tuple[Integers, Floats]]  # Of the groups with several members.
    core_groups: _core.Groups | None
    unit: float  # The typical weight of a column with factor 1.

    @cached_property
    def kept(self) -> Booleans:
        return np.equal(self.weights, 0)

    @cached_property
    def allowed(self) -> Integers:
        return positions_of(np.isfinite(self.weights))

    @cached_property
    def n_candidates(self) -> int:
        return int(np.count_nonzero(np.isfinite(self.weights) & (self.weights > 0)))

    def at(self, lam: float) -> Floats:
        return self.weights * lam if lam > 0 else np.where(np.isfinite(self.weights), 0.0, np.inf)

    def holds_whole_groups(self, positions: Integers) -> bool:
        return all(len(set(np.isin(members, positions))) == 1 for members, _ in self.metrics)

    def add_ridge(self, hessian: Floats, ridge: Floats, positions: Integers) -> None:
        """Add to a Hessian on `positions` the ridge as the solver applies it."""
        diagonal = ridge[positions]
        for members, metric in self.metrics if self.holds_whole_groups(positions) else ():
            if members[0] in positions:
                places = np.searchsorted(positions, members)
                hessian[np.ix_(places, places)] += ridge[members[0]] * metric
                diagonal[places] = 0.0
        hessian.flat[:: len(positions) + 1] += diagonal


def build_penalty(options: Options, columns: Columns, summary: Summary, data: Dataset) -> Penalty:
    factors = _read_factors(options.penalty_factor, columns)
    factors[_find_all(options.keep, "keep", columns)] = 0.0
    factors[0] = 0.0 if columns.intercept else np.inf
    # A kept constant column is the user's own intercept, or an error that the caller names.
    factors[columns.constant & (factors > 0)] = np.inf
    unit = columns.sd / columns.scale if options.standardize else 1 / columns.scale
    weights = factors * np.where(columns.constant, 1.0, unit)
    precision = (columns.span / _PRIOR_SD) ** 2
    precision[0] = precision[columns.constant] = _INTERCEPT_PRIOR_SD**-2

    groups = _read_groups(options.groups, columns, factors)
    joint = [members for members in groups.values() if len(members) > 1]
    if options.standardize and joint:
        completed = [_completed(covariance) for covariance in _covariances(data, joint, summary, columns)]
    else:
        completed = [(np.diag(columns.scale[members] ** -2.0), len(members)) for members in joint]
    metrics = []
    for members, (metric, rank) in zip(joint, completed, strict=True):
        metrics.append((members, metric))
        weights[members] = factors[members[0]] * math.sqrt(rank)
        precision[members] = (2 / _PRIOR_SD) ** 2 / metric.diagonal().mean()
    varying = columns.sd[1:][~columns.constant[1:]]
    typical = 1.0 if options.standardize or not len(varying) else 1 / float(np.exp(np.log(varying).mean()))
    return Penalty(weights, precision, groups, metrics, _core.Groups(metrics) if metrics else None, typical)


def _find_all(wanted: Any, option: str, columns: Columns) -> list[int]:
    """The positions of a name, of several, or of a boolean mask over the columns."""
    if wanted is None:
        return []
    items = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else list(wanted)
    if len(items) == len(columns.names) and all(isinstance(item, bool | np.bool_) for item in items):
        return [j for j, item in enumerate(items, 1) if item]
    return [j for item in items for j in columns.find(item, option)]


def _read_factors(given: Any, columns: Columns) -> Floats:
    factors = np.ones(len(columns.names) + 1)
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    if isinstance(given, Mapping):
        for name, factor in given.items():
            checked = factor if factor == math.inf else number(f"penalty_factor[{name!r}]", factor)
            factors[columns.find(name, "penalty_factor")] = checked
    elif given is not None:
        factors[1:] = as_floats(_per_column(given, "penalty_factor", columns), "penalty_factor")
    if not (valid := factors >= 0).all():
        wrong = int(valid.argmin())
        raise InputError(
            f"penalty_factor must be 0 or more, but is {factors[wrong]:g} for {columns.list_at([wrong])}."
        )
    return factors


def _per_column(given: Any, option: str, columns: Columns) -> Any:
    if isinstance(given, str) or np.ndim(given) != 1 or len(given) != len(columns.names):
        raise InputError(
            f"{option} must be a dict, or hold one value for each of the {len(columns.names)} columns."
        )
    return as_vector(given, option)


def _read_groups(given: Any, columns: Columns, factors: Floats) -> dict[str, Integers]:
    """Each group's columns that may enter. A column in no group is penalised alone."""
    members: dict[str, list[int]] = {}
    if isinstance(given, str) and given == "terms":
        if columns.terms is None:
            raise InputError('groups="terms" needs fit_formula. With arrays, give each column a group label.')
        members = {term: [j + 1 for j in own] for term, own in columns.terms.items()}
    elif isinstance(given, Mapping):
        for label, names in given.items():
            members[str(label)] = _find_all(names, "groups", columns)
    elif given is not None:
        for j, label in enumerate(_per_column(given, "groups", columns).tolist(), 1):
            if not pd.isna(label):
                members.setdefault(str(label), []).append(j)
    groups, seen = {}, set[int]()
    for label, own in members.items():
        if shared := seen.intersection(own):
            raise InputError(
                f"Groups must not overlap, but {columns.list_at(sorted(shared))} is in more than one."
            )
        seen.update(own)
        usable = np.array(sorted({j for j in own if not columns.constant[j]}), dtype=np.int64)
        if len(set(factors[usable])) > 1:
            raise InputError(
                f"The columns of group {label!r} must be kept all or none, and share one penalty_factor."
            )
        if len(usable) and np.isfinite(factors[usable[0]]):
            groups[label] = usable
    return groups


def _completed(covariance: Floats) -> tuple[Floats, int]:
    """A definite metric, and the covariance's rank. Directions that move no prediction are held at zero."""
    values, vectors = np.linalg.eigh(covariance)
    idle = vectors[:, values <= 1e-11]
    return covariance + covariance.diagonal().mean() * idle @ idle.T, len(values) - idle.shape[1]


def _group_grams(groups: list[Integers], part: Part) -> tuple[Floats, ...]:
    return tuple(part.design.grams(part.rows.weights, groups))


def _covariances(data: Dataset, groups: list[Integers], summary: Summary, columns: Columns) -> list[Floats]:
    means = (summary.mean - columns.center) / columns.scale
    grams = data.total(partial(_group_grams, groups))
    return [
        gram / summary.weight - np.outer(means[own], means[own])
        for gram, own in zip(grams, groups, strict=True)
    ]
