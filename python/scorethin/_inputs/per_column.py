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
from scorethin._tables.containers import as_frame, as_record
from scorethin._tables.lazy import in_memory

from .options import Options


@dataclass(frozen=True)
class ColumnNames:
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
    columns = ColumnNames(names, terms, intercept)
    factors = _read_factors(_plain(options.penalty_factor, "penalty_factor", columns), columns)
    factors[find_all(options.keep, "keep", columns)] = 0.0
    return factors, _read_groups(_plain(options.groups, "groups", columns), columns)


def _plain(given: Any, option: str, columns: ColumnNames) -> Any:
    """A dict if the container labels its values, a list if it does not, or else a single value."""
    if given is None or isinstance(given, str | numbers.Number | np.bool_ | Mapping | list):
        return given
    given = in_memory({option: given})[option]
    if (frame := as_frame(given)) and frame.n_rows == 1 and frame.names(option).keys() <= set(columns.names):
        return {label: as_vector(frame.column(label), option).tolist()[0] for label in frame.labels}
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if (record := as_record(given)) is not None:
        labels = [label for label, _ in record]
        # A default index is a position, unless the columns have those numbers for names.
        if labels != list(range(len(labels))) or set(map(str, labels)) == set(columns.names):
            if len(set(labels)) < len(labels):
                raise InputError(f"The labels of {option} repeat. Give each column one value.")
            return {label: None if value is pd.NA else value for label, value in record}
    if frame or hasattr(given, "__array__"):
        return as_vector(given, option).tolist()
    return list(given) if isinstance(given, Iterable) else given


def _is_flag(value: object) -> bool:
    return isinstance(value, bool | np.bool_)


def find_all(wanted: Any, option: str, columns: ColumnNames) -> list[int]:
    """The positions of a name, of several, or of a boolean mask over the columns."""
    if wanted is None:
        return []
    # The index of a Series of names is left over from the table that it was cut from.
    if isinstance(wanted, pd.Series) and all(isinstance(item, str) for item in wanted):
        wanted = wanted.tolist()
    if isinstance(items := _plain(wanted, option, columns), Mapping):
        return _find_labelled(items, option, columns)
    items = items if isinstance(items, list) else [items]
    if len(items) == len(columns.names) and all(map(_is_flag, items)):
        return [j for j, item in enumerate(items, 1) if item]
    return [j for item in items for j in columns.find(item, option)]


def _find_labelled(mask: Mapping[Any, Any], option: str, columns: ColumnNames) -> list[int]:
    if not any(isinstance(label, str) or _is_flag(flag) for label, flag in mask.items()):
        return [j for number in mask.values() for j in columns.find(number, option)]
    found = []
    for label, flag in mask.items():
        if not (_is_flag(flag) or (isinstance(flag, numbers.Real) and flag in (0, 1))):
            raise InputError(f"{option} must be True or False for each label, but is {flag!r} for {label!r}.")
        positions = columns.find(label, option)
        found += positions if flag else []
    return found


def _read_factors(given: Any, columns: ColumnNames) -> Floats:
    factors = np.ones(len(columns.names) + 1)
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


def _per_column(given: Any, option: str, columns: ColumnNames) -> Any:
    if not isinstance(given, list) or len(given) != len(columns.names):
        raise InputError(
            f"{option} must be a dict, or hold one value for each of the {len(columns.names)} columns."
        )
    return as_vector(given, option)


def _labels_columns(given: Mapping[Any, Any], columns: ColumnNames) -> bool:
    """Whether it gives each column its group, as opposed to each group its columns."""
    if not all(map(pd.api.types.is_scalar, given.values())):
        return False
    known = {*columns.names, *(columns.terms or ())}
    if len(set(given.values())) == len(given) and known.issuperset(given.values()):
        return False
    return all(name in known or isinstance(name, numbers.Integral) for name in given)


def _read_groups(given: Any, columns: ColumnNames) -> dict[str, list[int]]:
    """Each group's positions. A column in no group is penalised alone."""
    members: dict[str, list[int]] = {}
    if isinstance(given, str) and given == "terms":
        if columns.terms is None:
            raise InputError('groups="terms" needs fit_formula. With arrays, give each column a group label.')
        members = {term: [j + 1 for j in own] for term, own in columns.terms.items()}
    elif isinstance(given, Mapping) and _labels_columns(given, columns):
        placed = {j: label for name, label in given.items() for j in columns.find(name, "groups")}
        for j in sorted(placed):
            if not pd.isna(placed[j]):
                members.setdefault(str(placed[j]), []).append(j)
    elif isinstance(given, Mapping):
        for label, names in given.items():
            members[str(label)] = find_all(names, "groups", columns)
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
