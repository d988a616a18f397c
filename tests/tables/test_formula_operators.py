"""Every operator and NumPy function that a formula offers, against formulaic."""

import ast
import warnings

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from numpy.testing import assert_allclose, assert_array_equal

import scorethin as st
from scorethin._tables.formula import Encoder, build_frame
from scorethin._tables.formula.functions import FUNCTIONS

_rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": _rng.normal(size=60),
        "x": _rng.uniform(0.1, 0.9, 60),
        "z": _rng.uniform(1.1, 3, 60),
        "k": _rng.integers(-9, 30, 60),
        "m": _rng.integers(1, 6, 60),
        "f": _rng.random(60) < 0.5,
        "t": _rng.random(60) < 0.5,
    }
)
BINARY = ["+", "-", "*", "/", "//", "%", "**", "&", "|", "<", "<=", ">", ">=", "==", "!="]
UFUNCS = {name: f for name, f in FUNCTIONS.items() if isinstance(f, np.ufunc) and f.nout == 1}


def ours(term, data=DATA):
    return build_frame(f"y ~ {term}", data, extras={}, missing="drop").matrix[:, 0]


def agrees(term):
    """Compare, wherever formulaic gives finite numbers. Returns whether it did."""
    try:
        with warnings.catch_warnings(action="ignore"):
            expected = formulaic.model_matrix(f"0 + {term}", DATA, na_action="ignore", output="numpy")
    except formulaic.errors.FormulaicError:
        return False
    if not np.isfinite(expected := np.asarray(expected, float)[:, 0]).all():
        return False
    assert_allclose(ours(term), expected, rtol=1e-13, err_msg=term)
    return True


@pytest.mark.parametrize("operator", BINARY)
def test_operators_agree_with_formulaic(operator):
    pairs = [("x", "z"), ("k", "m"), ("k", "3"), ("7", "m"), ("x", "m"), ("f", "m")]
    pairs += [("f", "t")] * (
        operator not in ("+", "*", "%", "//")
    )  # True + True is 2 here, and 1 % 0 is NaN.
    assert sum(agrees(f"I({a} {operator} {b})") for a, b in pairs) >= 3


def test_functions_agree_with_formulaic():
    arguments = {1: ["x", "z", "k", "m"], 2: ["x, z", "k, m", "z, m"]}
    functions = UFUNCS.keys() - {"np.reciprocal"}  # NumPy rounds that of an integer.
    assert agrees("np.reciprocal(x)")
    untried = [
        name
        for name in functions
        if not sum(agrees(f"{name}({given})") for given in arguments[UFUNCS[name].nin])
    ]
    assert set(untried) == {"np.isnat", "log1p", "sqrt"}  # For dates, and two that formulaic lacks.
    others = ["np.clip(k, 0, m)", "np.round(z, 1)", "np.digitize(z, [2, 2.5])", "np.where(k & 1, x, m)"]
    others += [
        "np.isin(k, [1, 2])",
        "I(~k)",
        "I(~f)",
        "I(-k)",
        "I(+x)",
        "I(k & ~1)",
        "np.invert(f)",
    ]
    assert all(map(agrees, others))
    assert_allclose(ours("exp10(x)"), 10**DATA.x)  # formulaic 1.2 gives x**10.


WHOLE = some.recursive(
    some.sampled_from(["k", "m", "(m > 2) * 3"]).map("({})".format),
    lambda inner: some.one_of(
        some.builds("({} {} {})".format, inner, some.sampled_from(["+", "-", "&", "|"]), inner),
        some.builds("({} {} m)".format, inner, some.sampled_from(["*", "//", "%"])),
        some.builds("np.{}({}, {})".format, some.sampled_from(["gcd", "lcm", "bitwise_xor"]), inner, inner),
    ),
    max_leaves=4,
)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(WHOLE, some.sampled_from(["float64", "Int64", "int8", "int64[pyarrow]"]))
def test_integer_expressions_do_not_depend_on_storage(expression, dtype):
    term = f"I({expression})"
    assert agrees(term)
    assert_array_equal(ours(term, DATA.astype({"k": dtype, "m": dtype})), ours(term))


@pytest.mark.parametrize("dtype", [bool, int, float])
def test_zeros_and_ones_are_logical(dtype):
    data = DATA.astype({"f": dtype, "t": dtype})
    assert_array_equal(ours("I(~f & ~t | f & t)", data), DATA.f == DATA.t)
    assert_array_equal(ours("I(~(f | (k > 3)))", data), ~(DATA.f | (DATA.k > 3)))


def test_shifts_are_numpys():
    assert_array_equal(ours("I((k << m) + (k >> 1))"), np.left_shift(DATA.k, DATA.m) + DATA.k // 2)


def test_long_integers_keep_their_digits():
    ids = [2**63 + 1, 2**63 + 2, 2**60 + 7, 5]
    data = {"y": np.zeros(4), "k": np.array(ids, dtype=np.uint64)}
    for code in ("k % 10", "k & 1", "k // 2 % 2", f"k > {2**63 + 1}", "(k >> 1) & 3", "k % 2**3"):
        assert_array_equal(ours(f"I({code})", data), [eval(code, {"k": k}) for k in ids])


@pytest.mark.parametrize("term", ["I(x & 1)", "I(~x)", "np.gcd(z, 2)"])
def test_fractions_have_no_bits(term):
    with pytest.raises(st.InputError, match="takes whole numbers"):
        ours(term)


def test_deep_nesting_computes_each_part_once():
    # Twice at each level would never end.
    term = "np.clip(" * 40 + "x" + " > 0.5, 0, 1)" * 40
    assert_array_equal(ours(term), DATA.x > 0.5)


def test_a_function_cannot_write_to_the_data():
    data = {"y": np.zeros(3), "x": np.arange(3.0)}
    with pytest.raises(st.InputError, match="read-only"):
        ours("np.clip(x, 1, 2, y)", data)
    assert not data["y"].any()


def test_the_meaning_of_the_tilde_is_learnt_from_all_rows():
    data = DATA.assign(k=np.r_[np.arange(30) % 2, np.arange(30)], f=DATA.f.astype(int))
    parts, keep = dd.from_pandas(data, npartitions=2), ["I(~k)", "scale(~f)"]
    whole, split = (st.fit_formula("y ~ I(~k) + scale(~f)", d, keep=keep, seed=1) for d in (data, parts))
    pd.testing.assert_frame_equal(whole.table(), split.table())
    assert_allclose(split.predict(data[:4]), whole.predict(data)[:4])
    with pytest.raises(st.InputError, match="more than one pass"):
        st.fit_formula("y ~ scale(~k)", parts)


def test_a_saved_model_keeps_the_logical_meaning_it_was_fitted_with():
    state = build_frame("y ~ I(k + m)", DATA, extras={}, missing="drop").encoder.to_state()
    state = ast.literal_eval(repr(state).replace("_0 + _1", "~_0 | _0 & _1"))
    assert_array_equal(
        Encoder.from_state(state).transform({"k": [2, 0, 2], "m": [1, 0, 0]}, [0]).T, [[1, 1, 0]]
    )
