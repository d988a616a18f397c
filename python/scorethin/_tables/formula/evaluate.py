"""Compute a variable on rows of data, by walking its syntax tree. Nothing is given to `eval`."""

import ast
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from scorethin._base.errors import InputError
from scorethin._base.labels import Label
from scorethin._tables.columns import Array, Column, read_column

from .arithmetic import OPERATORS, apply
from .functions import BASES, CONSTANTS, FUNCTIONS, LEARNT, ON_NUMBERS, plain_errors
from .levels import not_numbers
from .limits import check_memory
from .table import Rows
from .variable import Variable, function_name

States = Mapping[tuple[str, ...], dict[str, Any]]


class Evaluator:
    def __init__(self, variable: Variable, rows: Rows, states: States) -> None:
        self.variable, self.rows, self.states = variable, rows, states

    def column(self) -> Column:
        """One value for each row: an outcome, or the labels of a factor."""
        call = self.variable.outer_call("C")
        node = call.args[0] if call else self.variable.tree
        if (name := self.variable.column_at(node)) is not None:
            return self.rows.column(name)
        if not len(self.rows):
            return Column("number", np.empty(0))
        with plain_errors(self.variable.label):
            column = read_column(self.variable.label, pd.Series(self.one_per_row(self.value(node))))
        if column.kind == "number":
            self.rows.require_finite(column.values, self.variable.label)
        return column

    def matrix(self) -> Array:
        """The columns of a numeric variable."""
        with plain_errors(self.variable.label):
            if call := self.variable.outer_call(*BASES):
                return np.column_stack(list(self.call(call).values()))
            return np.asarray(self.one_per_row(self.numbers(self.variable.tree)), np.float64)[:, None]

    def basis(self) -> dict[int, Array]:
        """A spline's or a polynomial's columns at a few points in its range. It reads no rows."""
        if not (call := self.variable.outer_call(*BASES)):
            return {}
        state = self.states[self.variable.key(call)]
        with plain_errors(self.variable.label):
            points = np.linspace(state.get("lower_bound", 0), state.get("upper_bound", 0), 5)
            return dict(self.transform(call, points))

    def one_per_row(self, values: Any) -> Array:
        if np.shape(values) != (len(self.rows),):
            raise InputError(f"{self.variable.label!r} must give one value for each row.")
        return np.asarray(values)

    def numbers(self, node: ast.expr) -> Array:
        return self.require_numbers(node, self.value(node))

    def require_numbers(self, node: ast.expr, values: Any) -> Array:
        name = self.variable.column_at(node)
        if name is not None and self.rows.table.column(name).kind != "number":
            labels = self.rows.column(name).values
            if {type(label) for label in labels.categories} != {Label}:
                raise not_numbers(name, self.rows.column(name), self.rows.positions)
            return np.asarray(np.take([label.code for label in labels.categories], labels.codes))
        if isinstance(values, dict):
            raise InputError(
                f"In {self.variable.label!r}, a spline or poly() must be the outermost function."
            )
        if name is None and np.asarray(values).dtype.kind not in "biuf":
            raise InputError(f"{self.variable.label!r} has text in place of numbers. For a factor, use C().")
        return np.asarray(values)

    def finite(self, node: ast.expr) -> Array:
        self.rows.require_finite(values := np.asarray(self.numbers(node), np.float64), self.variable.label)
        return values

    def options(self, call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        """The arguments after the first."""
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in call.keywords}
        return [self.value(node) for node in call.args[1:]], keywords

    def value(self, node: ast.expr, *, dates: bool = False) -> Any:
        if (name := self.variable.column_at(node)) is not None:
            column = self.rows.column(name)
            if column.kind == "date" and not dates:
                raise not_numbers(name, column, self.rows.positions)
            view = np.asarray(column.values).view()
            view.flags.writeable = False  # Or np.clip(x, 0, 1, y) would write to the user's data.
            return view
        match node:
            case ast.Constant(value) | ast.UnaryOp(ast.UAdd(), ast.Constant(value)):
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
                return -number
            case ast.Name() | ast.Attribute():
                return CONSTANTS[ast.unparse(node)]
            case ast.List(items) | ast.Tuple(items):
                return [self.value(item) for item in items]
            case ast.Dict(keys, values):
                return {self.value(k): self.value(v) for k, v in zip(keys, values, strict=True) if k}
            case ast.UnaryOp(operator, operand):
                return apply(OPERATORS[type(operator)], self.numbers(operand))
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return apply(OPERATORS[type(operator)], self.numbers(left), self.numbers(right))
            case ast.Compare(left, [operator], [right]):
                return self.compare(left, operator, right)
            case ast.Call():
                return self.call(node)
        raise InputError(
            f"{self.variable.label!r} has an operator that a formula does not offer. "
            "Join comparisons as in (a > 0) & (a < 1)."
        )

    def compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Any:
        sides = [self.value(left), self.value(right)]
        is_text = [np.asarray(side).dtype.kind not in "biuf" for side in sides]
        if type(operator) in OPERATORS or is_text[0] != is_text[1]:
            sides = list(map(self.require_numbers, (left, right), sides))  # Raises for the side that is text.
        for side, text in zip(sides, is_text, strict=True):
            # A comparison would hide a NaN by turning it into False.
            if not text and np.shape(side) == (len(self.rows),):
                self.rows.require_finite(np.where(np.isinf(side), 0, side), self.variable.label)
        match operator:
            case ast.Eq():
                return sides[0] == sides[1]
            case ast.NotEq():
                return sides[0] != sides[1]
            case ast.In() | ast.NotIn():
                return np.isin(sides[0], sides[1], invert=isinstance(operator, ast.NotIn))
            case ast.Is() | ast.IsNot():
                raise InputError(f"In {self.variable.label!r}, compare with == or !=.")
        return apply(OPERATORS[type(operator)], *sides)

    def call(self, call: ast.Call) -> Any:
        name = function_name(call)
        if name in LEARNT:
            return self.transform(call, self.finite(call.args[0]))
        function = FUNCTIONS[name]
        if isinstance(function, np.ufunc):
            if len(call.args) != function.nin or call.keywords:
                raise InputError(f"In {self.variable.label!r}, {name}() takes {function.nin} argument(s).")
            return apply(function, *map(self.numbers, call.args))
        value = partial(self.value, dates=name == "days")
        arguments = [value(node) for node in call.args]
        if name in ON_NUMBERS:
            arguments[0] = self.require_numbers(call.args[0], arguments[0]).astype(np.float64)
        return function(*arguments, **{str(keyword.arg): value(keyword.value) for keyword in call.keywords})

    def transform(self, call: ast.Call, x: Array) -> Any:
        state = dict(self.states[self.variable.key(call)])
        if state.get("constraints") is not None:
            state["constraints"] = np.atleast_2d(state["constraints"])
        check_memory(len(x), width := len(state.get("knots", ())), 8 * len(x) * width)
        arguments, keywords = self.options(call)
        result = LEARNT[function_name(call)](x, *arguments, **keywords, _state=state)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, np.ndarray) and result.ndim == 2:
            # formulaic numbers raw powers from 0, and orthogonal ones from 1.
            return dict(enumerate(result.T, start=1 if state else 0))
        return result
