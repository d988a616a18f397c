"""Learn an encoder from the data, whole or in one pass over its partitions."""

import ast
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from scorethin._base.errors import InputError

from .coding import Coding, block_width, code_factor, name_columns, plan_blocks
from .encoder import Encoder
from .evaluate import Evaluator, States
from .levels import Serial, Tally, check_factor
from .limits import MAX_LEVELS
from .matrix import entries_per_row, is_better_sparse
from .syntax import Formula, columns_used, parse
from .table import Missing, Rows, Table, require_column
from .transforms import Summary, bind_options, learn_spline, needs_all_rows, summarise
from .variable import Variable, function_name, learnt_calls


@dataclass(frozen=True)
class Survey:
    """What some rows say about a formula's levels and transforms. Its size does not grow with theirs."""

    formula: Formula
    n_rows: int  # Complete rows.
    n_dropped: int
    n_missing: Counter[str]
    tallies: dict[int, Tally] = field(default_factory=dict)
    serials: dict[str, Serial] = field(default_factory=dict)
    summaries: dict[tuple[str, ...], Summary] = field(default_factory=dict)
    states: dict[tuple[str, ...], dict[str, Any]] = field(default_factory=dict)

    def merge(self, other: "Survey") -> "Survey":
        """The survey of these rows followed by the other's."""
        if self.formula != other.formula:
            ours, theirs = (set(columns_used(s.formula.all_variables)) for s in (self, other))
            differing = ", ".join(map(repr, sorted(ours ^ theirs)[:5])) or "their order"
            raise InputError(f"The partitions do not have the same columns. They differ in {differing}.")
        merged = replace(
            self if self.n_rows else other,
            n_rows=self.n_rows + other.n_rows,
            n_dropped=self.n_dropped + other.n_dropped,
            n_missing=self.n_missing + other.n_missing,
        )
        if not (self.n_rows and other.n_rows):
            return merged
        for position in self.tallies.keys() ^ other.tallies.keys():
            tally = self.tallies.get(position) or other.tallies[position]
            raise InputError(
                f"Column {self.formula.variables[position].label!r} holds numbers in some partitions and "
                f"labels in others, such as {(tally.words() or tally.levels())[0]!r}. Give it one type."
            )
        before = self.n_rows + self.n_dropped
        return replace(
            merged,
            tallies={key: tally.merge(other.tallies[key], before) for key, tally in self.tallies.items()},
            serials={
                key: s.merge(other.serials[key]) for key, s in self.serials.items() if key in other.serials
            },
            summaries={key: summary.merge(other.summaries[key]) for key, summary in self.summaries.items()},
        ).within_limits()

    def within_limits(self) -> "Survey":
        for position, tally in self.tallies.items():
            if len(tally.counts) > MAX_LEVELS:
                self._check_factor(position)  # Its diagnosis helps more than the limit.
                tally.check_size(self.formula.variables[position].label)
        return self

    def encoder(self) -> Encoder:
        self._require_rows()
        formula = self.formula
        notes = [self._check_factor(position) for position in self.tallies]
        notes += [serial.note(name, self.n_dropped) for name, serial in self.serials.items()]
        states = dict(self.states)
        no_rows = Rows(Table({}), (), {}, "raise")  # What is left to evaluate are constant options.
        for variable in formula.all_variables:
            for call in () if variable.is_column else learnt_calls(variable.tree):
                if (key := variable.key(call)) not in states:
                    with Evaluator(variable, no_rows, states).plain_errors():
                        states[key] = self.summaries[key].state(variable.label)
        codings = {position: self._coding(position, no_rows, states) for position in formula.variables}
        notes += [
            f"The factor {formula.variables[position].label!r} has only the level {coding.levels[0]!r}, "
            "so it cannot explain anything."
            for position, coding in codings.items()
            if coding.levels and len(coding.levels) == 1
        ]
        plan = plan_blocks(formula, codings)
        names, terms = name_columns(formula, plan, codings)
        blocks = tuple(block for blocks in plan for block in blocks if block_width(block, codings))
        return Encoder(
            names=names,
            terms=terms,
            intercept=formula.intercept,
            notes=tuple(filter(None, notes)),
            sparse=is_better_sparse(self.n_rows, len(names), entries_per_row(blocks, codings)),
            outcome=formula.outcome,
            offsets=formula.offsets,
            variables=formula.variables,
            codings=codings,
            blocks=blocks,
            states=states,
        )

    def _require_rows(self) -> None:
        if self.n_rows:
            return
        if not self.n_dropped:
            raise InputError("The data has no rows.")
        name, count = self.n_missing.most_common(1)[0]
        raise InputError(
            f"Every row has a missing value. Column {name!r} has the most, {count:,} of "
            f"{self.n_dropped:,}: leave it out or fill it in."
        )

    def _check_factor(self, position: int) -> str | None:
        variable = self.formula.variables[position]
        if not variable.is_column:
            return None
        return check_factor(
            variable.label, self.tallies[position], swept=variable.label in self.formula.swept
        )

    def _coding(self, position: int, no_rows: Rows, states: States) -> Coding:
        variable = self.formula.variables[position]
        evaluator = Evaluator(variable, no_rows, states)
        if position in self.tallies:
            with evaluator.plain_errors():
                arguments, keywords = (
                    evaluator.options(call) if (call := variable.outer_call("C")) else ([], {})
                )
                return code_factor(variable.label, self.tallies[position].levels(), *arguments, **keywords)
        return Coding(evaluator.suffixes())


def read(
    formula: str, data: object, extras: Mapping[str, object], missing: Missing, exclude: Sequence[str]
) -> tuple[Formula, Rows]:
    table = Table(data)
    parsed = parse_for(formula, table.names, extras, exclude)
    return parsed, Rows(table, columns_used(parsed.all_variables), extras, missing)


def parse_for(
    formula: str, names: Mapping[str, object], extras: Mapping[str, object], exclude: Sequence[str] = ()
) -> Formula:
    """Parse a formula for a table with these columns, of which `.` leaves out those that have a role."""
    reserved = [exclude] if isinstance(exclude, str) else [str(name) for name in exclude]
    reserved += [given for given in extras.values() if isinstance(given, str)]
    for name in reserved:
        require_column(name, names)
    return parse(formula, names, reserved)


def survey(
    formula: str,
    partition: object,
    *,
    extras: Mapping[str, object],
    missing: Missing,
    exclude: Sequence[str] = (),
) -> Survey:
    """Survey one partition. Merge the surveys in the partitions' order, then call `encoder()`."""
    return survey_rows(*read(formula, partition, extras, missing, exclude), whole=False)


def survey_rows(formula: Formula, rows: Rows, *, whole: bool) -> Survey:
    """`whole` says that these are all the rows, so a transform can be fixed as soon as it is met."""
    found = Survey(formula, len(rows), rows.n_dropped, rows.n_missing)
    if not len(rows):
        return found
    for variable in formula.all_variables:
        if not variable.is_column:
            _survey_transforms(found, Evaluator(variable, rows, found.states), whole)
    for position, variable in formula.variables.items():
        if _is_factor(variable, rows):
            found.tallies[position] = Tally.of(
                Evaluator(variable, rows, found.states).column(), rows.positions
            )
        elif (
            variable.is_column
            and variable.label in formula.swept
            and (serial := Serial.of(variable.label, rows.column(variable.label)))
        ):
            found.serials[variable.label] = serial
    return found.within_limits()


def _is_factor(variable: Variable, rows: Rows) -> bool:
    if variable.is_column:
        return rows.table.column(variable.label).kind != "number"
    return variable.outer_call("C") is not None


def _survey_transforms(found: Survey, evaluator: Evaluator, whole: bool) -> None:
    variable = evaluator.variable
    calls = learnt_calls(variable.tree)
    if calls and not whole and (variable.outer_call("C") or any(map(_is_nested, calls))):
        raise InputError(
            f"{variable.label!r} learns from the result of another transform, which takes more than one "
            "pass over partitioned data. Add the inner result to the data as a column."
        )
    for call in calls:
        function, key = function_name(call), variable.key(call)
        with evaluator.plain_errors():
            x = evaluator.one_per_row(evaluator.numbers(call.args[0]))
            evaluator.rows.require_finite(x, variable.label)
            options = bind_options(function, *evaluator.options(call), variable.label)
            if not needs_all_rows(function, options):
                found.summaries[key] = summarise(function, options, x)
                if whole:
                    found.states[key] = found.summaries[key].state(variable.label)
            elif whole:
                found.states[key] = learn_spline(function, options, x)
            else:
                raise InputError(
                    f"{variable.label!r} needs all rows at once, which partitioned data cannot give. "
                    "Pass knots=[...] in place of df=, and no constraints='center'."
                )


def _is_nested(call: ast.Call) -> bool:
    return len(learnt_calls(call)) > 1
