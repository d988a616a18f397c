"""Operators and NumPy's ufuncs. Integers give the same result however a column stores them."""

import ast
from typing import Any

import numpy as np

from scorethin._tables.columns import Array

# &, | and ~ stay in a variable's code only where they are logical: see `_Binder`.
OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.LShift: np.left_shift,
    ast.RShift: np.right_shift,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Not: np.logical_not,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FLOATS_HOLD = 2**53
_ON_BITS = {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert}
# These can tell long integers apart, such as identifiers or nanoseconds, and so keep every digit.
_EXACT = _ON_BITS | {np.add, np.subtract, np.mod, np.floor_divide, np.gcd, np.right_shift}
_EXACT |= {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}


def apply(function: np.ufunc, *arguments: Array) -> Any:
    """Compute in floats, so that small integers do not overflow and True + True is 2."""
    are_flags = [values.dtype == bool for values in arguments]
    if function is np.bitwise_or and any(are_flags):  # As in pandas.
        return np.logical_or(*arguments)
    if function in _ON_BITS and all(are_flags):
        return function(*arguments)
    floats = [np.asarray(values, dtype=np.float64) for values in arguments]
    if function in _EXACT and any(map(_is_long, arguments)) and not any((x % 1).any() for x in floats):
        as_python = np.frompyfunc(int, 1, 1)
        return np.array(function(*(as_python(np.atleast_1d(values)) for values in arguments)).tolist())
    if function is np.ldexp:
        return function(floats[0], _integers(floats[1]))
    takes_floats = any(loop.startswith("d") for loop in function.types)
    return function(*(floats if takes_floats else map(_integers, floats)))


def _is_long(values: Array) -> bool:
    return values.dtype.kind in "iuO" and bool((abs(values) >= _FLOATS_HOLD).any())


def complement(x: Array, _state: dict[str, Any]) -> Any:
    """`~x`, which is logical if the training rows held only 0 and 1."""
    return _integers(x) == 0 if _state["logical"] else ~_integers(x)


def _integers(values: Array) -> Array:
    if (wrong := (values % 1 != 0) | (abs(values) > _FLOATS_HOLD)).any():
        raise ValueError(f"it takes whole numbers, not {values[wrong][0]}. For a condition, write (x != 0).")
    return values.astype(np.int64)
