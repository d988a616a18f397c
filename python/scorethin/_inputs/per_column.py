"""The options that speak of columns: `keep`, `penalty_factor` and `groups`."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scorethin._base.checks import listing, number, suggestion
from scorethin._base.errors import InputError
from scorethin._base.types import INTERCEPT, Floats
from scorethin._tables.arrays import as_floats, as_vector

from .options import Options


@dataclass(frozen=True)
class _Names:
    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]] | None
    intercept: bool

    def find(self, wanted: Any, option: str) -> list[int]:
        """The positions of a column's name or number, or of a formula's term."""
        if isinstance(wanted, numbers.Integral) and not isinstance(wanted, bool):
            if str(wanted) in self.names:
                return [self.names.index(str(wanted)) + 1]
            if not 0 <= int(wanted) < len(self.names):
                raise InputError(
                    f"{option} names column {wanted}, but the columns are 0 to {len(self.names) - 1}."
                )
            return [int(wanted) + 1]
        if not isinstance(wanted, str):
            raise InputError(f"{option} must hold names or numbers of columns, not {wanted!r}.")
        if wanted in self.names:
            return [self.names.index(wanted) + 1]
        if wanted == INTERCEPT and self.intercept:
            return []
        if self.terms is None:
            raise InputError(
                f"{option} names {wanted!r}, which is not a column of X.{suggestion(wanted, self.names)}"
            )
        from scorethin._tables.formula import columns_of

        return [j + 1 for j in columns_of(wanted, self.names, self.terms)]


def read_per_column(
    options: Options, names: tuple[str, ...], terms: Mapping[str, tuple[int, ...]] | None, intercept: bool
) -> tuple[Floats, dict[str, list[int]]]:
    """Each position's penalty factor, which is 0 if it is kept, and the positions of each group."""
    columns = _Names(names, terms, intercept)
    factors = _read_factors(options.penalty_factor, columns)
    factors[_find_all(options.keep, "keep", columns)] = 0.0
    return factors, _read_groups(options.groups, columns)


def _find_all(wanted: Any, option: str, columns: _Names) -> list[int]:
    """The positions of a name, of several, or of a boolean mask over the columns."""
    if wanted is None:
        return []
    items = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else list(wanted)
    if len(items) == len(columns.names) and all(isinstance(item, bool | np.bool_) for item in items):
        return [j for j, item in enumerate(items, 1) if item]
    return [j for item in items for j in columns.find(item, option)]


def _read_factors(given: Any, columns: _Names) -> Floats:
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
            f"penalty_factor must be 0 or more, but is {factors[wrong]:g} for {columns.names[wrong - 1]!r}."
        )
    return factors


def _per_column(given: Any, option: str, columns: _Names) -> Any:
    if isinstance(given, str) or np.ndim(given) != 1 or len(given) != len(columns.names):
        raise InputError(
            f"{option} must be a dict, or hold one value for each of the {len(columns.names)} columns."
        )
    return as_vector(given, option)


def _read_groups(given: Any, columns: _Names) -> dict[str, list[int]]:
    """Each group's positions. A column in no group is penalised alone."""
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
    seen = set[int]()
    for own in members.values():
        if shared := seen.intersection(own):
            names = listing([columns.names[j - 1] for j in sorted(shared)])
            raise InputError(f"Groups must not overlap, but {names} is in more than one.")
        seen.update(own)
    return members
