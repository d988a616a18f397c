"""Everything that a formula learnt from its data: enough to encode any other rows the same way."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from scorethin._base.errors import InputError
from scorethin._tables.absorbed import absorbed_among
from scorethin._tables.columns import Array

from .coding import Block, Coding, block_width
from .evaluate import Evaluator, States
from .functions import SPLINES
from .levels import crossed, factorize
from .matrix import (
    Entries,
    Matrix,
    assemble,
    assemble_mixed,
    entries_per_row,
    is_better_mixed,
    is_better_sparse,
    variable_entries,
)
from .table import NO_ROWS, Rows, Table
from .variable import Variable, columns_used

_STATE_VERSION = 1


class Frame(NamedTuple):
    """The arrays that a fit needs."""

    matrix: Matrix  # Without the intercept.
    outcome: "pd.Series[Any] | pd.DataFrame"
    extras: dict[str, Array]
    rows: Rows
    encoder: "Encoder"


@dataclass(frozen=True)
class Encoder:
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]] = field(repr=False)
    intercept: bool
    notes: tuple[str, ...]
    sparse: bool
    outcome: tuple[Variable, ...]
    offsets: tuple[Variable, ...]
    variables: dict[int, Variable] = field(repr=False)
    codings: dict[int, Coding] = field(repr=False)
    blocks: tuple[Block, ...] = field(repr=False)
    states: States = field(repr=False)
    labels: dict[str, tuple[Variable, ...]] = field(default_factory=dict)  # Only a fit reads them.

    @property
    def required_columns(self) -> list[str]:
        """The columns of the data that the whole formula reads."""
        labels = itertools.chain(*self.labels.values())
        return columns_used([*self.outcome, *self.offsets, *labels, *self.variables.values()])

    def frame(self, rows: Rows, *, mixed: bool = False) -> Frame:
        """Encode all the rows that this was learnt from, or one partition, which may be empty.

        With `mixed`, the matrix may hold its numbers and its factors apart.
        """
        outcome = [Evaluator(v, rows, self.states).column().as_series(v.label) for v in self.outcome]
        if len(outcome) == 3:  # Their places give their roles, whatever their names suggest.
            outcome = [
                own.rename(role) for own, role in zip(outcome, ("start", "stop", "event"), strict=True)
            ]
        extras = rows.extras()
        if self.offsets:
            if "offset" in extras:
                raise InputError(
                    "The offset is given twice. Use offset() in the formula or offset=, not both."
                )
            extras["offset"] = self._offset(rows)
        for option, variables in self.labels.items():
            if option in extras and not absorbed_among([option]):
                raise InputError(
                    f"The {option} are given twice. Use {option.removesuffix('s')}() in the formula "
                    f"or {option}=, not both."
                )
            extras[option] = crossed([Evaluator(v, rows, self.states).column() for v in variables])
        shape, per_row = (len(rows), len(self.names)), entries_per_row(self.blocks, self.codings)
        pieces = self._pieces(rows, self._place(np.arange(shape[1])))
        matrix: Any
        if mixed and is_better_mixed(*shape, per_row):
            matrix = assemble_mixed(pieces, shape, per_row)
        else:
            matrix = assemble(pieces, shape, per_row, sparse=self.sparse)
        return Frame(
            matrix, outcome[0] if len(outcome) == 1 else pd.concat(outcome, axis=1), extras, rows, self
        )

    def encodable(self, data: object, columns: Sequence[int]) -> Array:
        """Which rows of new data have a value, and a known level, for these columns and the offset."""
        placed = self._place(np.unique(np.asarray(columns, dtype=np.intp)))
        needed = {variable: self.variables[variable] for block, _ in placed for variable, _ in block}
        rows = Rows(Table(data), columns_used([*needed.values(), *self.offsets]), {}, "drop")
        usable = np.zeros(rows.table.n_rows, dtype=bool)
        usable[rows.positions] = True
        for key, variable in needed.items() if len(rows) else ():
            if (known := self.codings[key].levels) is not None:
                codes, levels = factorize(Evaluator(variable, rows, self.states).column())
                unseen = set(levels).difference(known)
                usable[rows.positions[np.array([level in unseen for level in levels])[codes]]] = False
        return usable

    def transform(self, data: object, columns: Sequence[int], among: Array | None = None) -> Matrix:
        """Some columns of the matrix for new data, which needs only their variables. `among` marks rows."""
        chosen = np.asarray(columns, dtype=np.intp)
        distinct, order = np.unique(chosen, return_inverse=True)
        placed = self._place(distinct)
        blocks = [block for block, _ in placed]
        rows = _new_rows(data, [self.variables[variable] for block in blocks for variable, _ in block], among)
        shape, per_row = (len(rows), len(distinct)), entries_per_row(blocks, self.codings)
        matrix = assemble(
            self._pieces(rows, placed), shape, per_row, sparse=is_better_sparse(*shape, per_row)
        )
        return matrix if np.array_equal(distinct, chosen) else matrix[:, order]

    def offset(self, data: object, among: Array | None = None) -> Array | None:
        """The sum of the formula's offset() terms for new data, or None if it has none."""
        return self._offset(_new_rows(data, self.offsets, among)) if self.offsets else None

    def bases_of_sum_one(self) -> set[int]:
        """The splines whose columns add up to 1, and so span the intercept."""
        return {
            position
            for position, variable in self.variables.items()
            if variable.outer_call(*SPLINES)
            and "'zero'" not in variable.code  # With that extrapolation, outlying rows add up to 0.
            and np.allclose(sum(Evaluator(variable, NO_ROWS, self.states).basis().values()), 1)
        }

    def _offset(self, rows: Rows) -> Array:
        total = np.zeros(len(rows))
        for variable in self.offsets if len(rows) else ():
            evaluator = Evaluator(variable, rows, self.states)
            total += evaluator.one_per_row(evaluator.matrix().ravel())
            rows.require_finite(total, f"offset({variable.label})")
        return total

    def _place(self, chosen: Array) -> list[tuple[Block, Array]]:
        """The blocks that have a chosen column, and where each of their columns goes."""
        places = np.full(len(self.names), -1)
        places[chosen] = np.arange(len(chosen))
        ends = np.cumsum([block_width(block, self.codings) for block in self.blocks], dtype=np.intp)
        pairs = zip(self.blocks, np.split(places, ends)[:-1], strict=True)
        return [(block, own) for block, own in pairs if own.max() >= 0]

    def _pieces(self, rows: Rows, placed: list[tuple[Block, Array]]) -> Iterator[tuple[Entries, Array]]:
        def entries(variable: int, full: bool) -> Entries:
            evaluator = Evaluator(self.variables[variable], rows, self.states)
            found = variable_entries(evaluator, self.codings[variable], full)
            if not (
                evaluator.variable.is_column and rows.table.column(evaluator.variable.label).known_finite
            ):
                rows.require_finite(found.values, evaluator.variable.label)
            return found

        # Only interactions use a variable twice, so main effects are not held in memory.
        shared = functools.cache(entries)

        for block, places in placed if len(rows) else ():
            if len(block) == 1:
                yield entries(*block[0]), places
                continue
            with np.errstate(all="ignore"):
                product = functools.reduce(Entries.times, [shared(*part) for part in block])
            rows.require_finite(product.values, ":".join(self.variables[v].label for v, _ in block))
            yield product, places

    def to_state(self) -> dict[str, Any]:
        """The encoder as builtins, which later releases can read."""
        state = asdict(
            replace(self, names=(), terms={}, codings={})
        )  # It would copy every level, one by one.
        codings = {key: vars(coding).copy() for key, coding in self.codings.items()}
        state |= {"names": self.names, "terms": dict(self.terms), "codings": codings}
        del state["labels"]
        return {"version": _STATE_VERSION} | state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Encoder":
        fields = dict(state)
        if fields.pop("version", None) != _STATE_VERSION:
            raise InputError("This model was saved by a later release of scorethin. Upgrade to open it.")
        for name in ("outcome", "offsets"):
            fields[name] = tuple(Variable(**variable) for variable in state[name])
        fields["variables"] = {key: Variable(**variable) for key, variable in state["variables"].items()}
        fields["codings"] = {key: Coding(**coding) for key, coding in state["codings"].items()}
        return cls(**fields)


def _new_rows(data: object, variables: Sequence[Variable], among: Array | None) -> Rows:
    remedy = 'Fill it in, or pass missing="nan" to get NaN for such rows.'
    return Rows(Table(data), columns_used(variables), {}, "raise" if among is None else "drop", remedy, among)
