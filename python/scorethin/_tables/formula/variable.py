"""The variables of a formula: columns, and checked expressions in columns."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from scorethin._base.errors import InputError

from .functions import CONSTANTS, FUNCTIONS, LEARNT, unknown_function
from .names import suggest
from .table import require_column

_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.Constant, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


@dataclass(frozen=True)
class Variable:
    """`code` calls its columns `_0`, `_1`, ..., so that no name in the data is ever parsed."""

    label: str
    columns: tuple[str, ...]
    code: str = "_0"

    @property
    def is_column(self) -> bool:
        return self.code == "_0"

    @cached_property
    def tree(self) -> ast.expr:
        return ast.Name("_0") if self.is_column else ast.parse(self.code, mode="eval").body

    def outer_call(self, *functions: str) -> ast.Call | None:
        """The whole expression, if it is a call of one of these functions."""
        tree = self.tree
        return tree if isinstance(tree, ast.Call) and function_name(tree) in functions else None

    def column_at(self, node: ast.AST) -> str | None:
        if isinstance(node, ast.Name) and node.id.startswith("_"):
            return self.columns[int(node.id[1:])]
        return None

    def key(self, call: ast.Call) -> tuple[str, ...]:
        """Identifies what a transform inside this variable has learnt."""
        return (ast.unparse(call), *self.columns)


def columns_used(variables: Iterable[Variable]) -> list[str]:
    return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def function_name(call: ast.Call) -> str:
    return ast.unparse(call.func)


def learnt_calls(node: ast.AST) -> list[ast.Call]:
    """The transforms that learn from the data, inner ones first."""
    calls = [call for call in ast.walk(node) if isinstance(call, ast.Call) and function_name(call) in LEARNT]
    return calls[::-1]


def feeds_learning(variable: Variable, call: ast.Call) -> bool:
    """Whether a factor's levels or another transform are learnt from the result of `call`."""
    outer = [other for other in learnt_calls(variable.tree) if other is not call]
    return bool(variable.outer_call("C")) or any(call in ast.walk(other) for other in outer)


def column_variable(name: str) -> Variable:
    return Variable(name, (name,))


def make_variable(node: ast.expr, quoted: Mapping[str, str], names: Mapping[str, object]) -> Variable:
    """Check an expression, and bind its names to columns. `quoted` undoes the masking of backticks."""
    source = ast.unparse(node)
    binder = _Binder(quoted, names)
    code = ast.unparse(binder.visit(node))
    if not binder.columns:
        raise InputError(f"The term {unmask(source, quoted)!r} uses no column of the data.")
    if code == "_0":
        return column_variable(binder.columns[0])
    variable = Variable(unmask(source, quoted), tuple(binder.columns), code)
    for part in ast.walk(variable.tree):
        if isinstance(part, ast.Call) and function_name(part) == "C" and part is not variable.tree:
            raise InputError(f"In {variable.label!r}, C() must be the outermost function.")
        for option in _options(part):
            if name := next(filter(None, map(variable.column_at, ast.walk(option))), None):
                raise InputError(f"In {variable.label!r}, write constants in place of the column {name!r}.")
    return variable


def _options(node: ast.AST) -> list[ast.AST]:
    """The arguments that apply to all rows alike, where a column would mix one row into another."""
    if isinstance(node, ast.Call) and function_name(node) in ("C", "np.isin", "np.digitize", *LEARNT):
        return [*node.args[1:], *node.keywords]
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
        return list(node.comparators)
    return []


def _is_logical(node: ast.expr) -> bool:
    operator = getattr(node, "op", None)
    return isinstance(node, ast.Compare) or isinstance(
        operator, ast.BitAnd | ast.BitOr | ast.Invert | ast.Not
    )


def unmask(text: str, quoted: Mapping[str, str]) -> str:
    for mask, name in quoted.items():
        text = text.replace(mask, name)
    return text


class _Binder(ast.NodeTransformer):
    def __init__(self, quoted: Mapping[str, str], names: Mapping[str, object]) -> None:
        self.quoted, self.names = quoted, names
        self.columns: list[str] = []

    def bind(self, name: str) -> ast.Name:
        require_column(name, self.names)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_{self.columns.index(name)}")

    def visit_Name(self, node: ast.Name | ast.Attribute) -> ast.expr:
        # An attribute may be a column with a dot in its name, as R users have them.
        name = ast.unparse(node)
        if name in self.quoted or name in self.names:
            return self.bind(self.quoted.get(name, name))
        if name in CONSTANTS:
            return node
        raise InputError(
            f"The data has no column {unmask(name, self.quoted)!r}, and a formula cannot see "
            f"Python variables. {suggest(name, self.names)}"
        )

    visit_Attribute = visit_Name

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = function_name(node)
        match name, node.args:
            case "Q", [ast.Constant(value=column)]:
                return self.bind(str(column))
            case _ if name != "C" and name not in FUNCTIONS and name not in LEARNT:
                raise unknown_function(unmask(name, self.quoted))
            case _, [] if name == "C" or name in LEARNT:
                raise InputError(f"{name}() needs a column as its first argument.")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        return node

    # Saved models have &, | and ~ for the logical operators, so those on numbers become calls.
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr) and not all(map(_is_logical, (node.left, node.right))):
            name = "np.bitwise_and" if isinstance(node.op, ast.BitAnd) else "np.bitwise_or"
            return ast.Call(ast.Name(name), [node.left, node.right], [])
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert) and not _is_logical(node.operand):
            has_rows = any(isinstance(part, ast.Name) and part.id[0] == "_" for part in ast.walk(node))
            return ast.Call(ast.Name("complement" if has_rows else "np.invert"), [node.operand], [])
        return node

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, _SYNTAX + _OPERATORS):
            raise InputError(
                f"A formula cannot compute {unmask(ast.unparse(node), self.quoted)!r}. Use arithmetic, "
                "comparisons, & and |, or add the result to the data as a column."
            )
        return super().generic_visit(node)
