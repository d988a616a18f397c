"""Data and formulas as people bring them."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from numpy.testing import assert_allclose, assert_array_equal

from scorethin._base.errors import InputError, TooLargeError
from scorethin._tables.formula import build_frame, columns_of, quote

N = 40
X = np.random.default_rng(0).normal(size=N)


def build(formula, data, missing="drop", **extras):
    return build_frame(formula, data, extras=extras, missing=missing)


def table(**columns):
    return pd.DataFrame({"y": X[::-1], "x": X, **columns})


ODD = [
    "a b",
    "é",
    "µ",
    "it's",
    '"',
    "`",
    "a`b",
    "{x}",
    "__import__('os')",
    "class",
    "C",
    "np",
    ".",
    "",
    "\\",
    7,
]


def test_odd_names_stay_text():
    data = pd.DataFrame({name: X + i for i, name in enumerate(["y", *ODD])})
    for right in (".", " + ".join(map(quote, ODD))):
        frame = build(f"y ~ {right}", data)
        assert frame.encoder.names == tuple(map(str, ODD))
        assert_array_equal(frame.matrix, data[ODD])


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(some.text("ab1_ `'\"\\~+^(){}.%\nµ", max_size=6))
def test_quote_reaches_any_name(name):
    data = {name: X, "other": X + 1}
    assert_array_equal(build(f"{quote(name)} ~ .", data).outcome, X)
    assert_array_equal(build(f"other ~ I(2 * {quote(name)})", data).matrix[:, 0], 2 * X)
    assert build(f"other ~ . - {quote(name)}", data).encoder.names == ()


def test_clashing_names_get_backticks():
    frame = build("y ~ . + x:z", table(z=X + 1, **{"x:z": X + 2, "Intercept": X + 3}))
    assert frame.encoder.names == ("x", "z", "`x:z`", "`Intercept`", "x:z")
    assert columns_of("Intercept", frame.encoder.names, frame.encoder.terms) == (3,)
    with pytest.raises(InputError, match="more than one column named '1'"):
        build("y ~ .", {"y": X, 1: X, "1": X})


def test_a_column_may_share_a_functions_name():
    frame = build("y ~ C(C) + np.exp(np) + exp(a.b)", table(C=X > 0, np=X, **{"a.b": -X}))
    assert_allclose(frame.matrix, np.column_stack([X > 0, np.exp(X), np.exp(-X)]))


def test_dot_leaves_out_outcome_extras_offsets_and_excluded():
    data = table(w=1.0, e=np.exp(X), z=X, event=X > 0)
    frame = build("Surv(y, event) ~ . - z + offset(log(e))", data, weights="w", trials=None)
    assert frame.encoder.names == ("x",)
    assert frame.extras.keys() == {"weights", "offset"}
    assert_allclose(frame.extras["offset"], X, atol=1e-15)
    assert_allclose(frame.encoder.offset({"e": [1.0, np.e]}), [0, 1])
    pd.testing.assert_frame_equal(frame.outcome, data[["y", "event"]])
    pd.testing.assert_frame_equal(build("y + event ~ x", data).outcome, frame.outcome)


def test_missing_rows_go_together_before_anything_is_learnt():
    data = pd.DataFrame(
        {
            "y": ["no", "yes", None, "no", "yes", "no", "no"],
            "x": pd.array([1, None, 100, 3, 100, 100, 5], dtype="Int64"),
            "g": pd.array(["b", "a", "a", "c", "a", "a", "b"], dtype="string"),
            "flag": pd.array([True, True, True, False, None, True, True], dtype="boolean"),
            "unused": np.nan,
        }
    )
    before, clusters = data.copy(), np.array([*"pppqq", None, "q"])[:, None]
    frame = build("y ~ center(x) + g + flag", data, clusters=clusters)
    assert frame.encoder.names == ("center(x)", "g[T.c]", "flag")
    assert_allclose(frame.matrix, [[-2, 0, 1], [0, 1, 0], [2, 0, 1]], atol=1e-14)
    assert (list(frame.rows.positions), frame.rows.n_dropped) == ([0, 3, 6], 4)
    assert (list(frame.outcome), list(frame.extras["clusters"])) == (["no"] * 3, ["p", "q", "q"])
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(InputError, match="'y' has a missing value in row 2"):
        build("y ~ g", data, missing="raise")
    with pytest.raises(InputError, match=r"Every row.*'unused'"):
        build("y ~ .", data)


@pytest.mark.parametrize("lazy", [False, True])
def test_polars(lazy):
    data = pl.DataFrame(
        {
            "y": [True, False, None, True],
            "k": [1, 2, None, 4],
            "d": [Decimal("0.5"), Decimal("1.5"), None, Decimal("2.5")],
            "size": pl.Series(["low", "high", None, "low"], dtype=pl.Enum(["none", "low", "high"])),
            "g": pl.Series(["b", "a", None, "a"], dtype=pl.Categorical),
        }
    )
    frame = build("y ~ .", data.lazy() if lazy else data)
    assert frame.encoder.names == ("k", "d", "size[T.high]", "g[T.b]")
    assert_array_equal(frame.matrix, [[1, 0.5, 0, 1], [2, 1.5, 1, 0], [4, 2.5, 0, 0]])
    assert frame.outcome.dtype == bool


def test_polars_needs_no_pyarrow():
    # pandas looks for pyarrow when it is imported, so this takes a new process.
    script = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from scorethin._tables.formula import build_frame
data = pl.DataFrame({"y": [1, 2, None], "g": ["a", "b", None]})
data = data.with_columns(e=pl.col("g").cast(pl.Enum(["b", "a"])))
assert build_frame("y ~ .", data, extras={}, missing="drop").encoder.names == ("g[T.b]", "e[T.a]")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_declared_order_and_single_levels():
    g = pd.Categorical(["low", "high"] * 20, categories=["none", "low", "high"])
    frame = build("g ~ x", table(g=g))
    assert list(frame.outcome.cat.categories) == ["low", "high"]
    frame = build("y ~ g + one*x", table(g=g, one="only"))
    assert frame.encoder.names == ("g[T.high]", "x")
    assert "'one' has only the level 'only'" in frame.encoder.notes[0]


def test_arithmetic_is_that_of_real_numbers():
    data = {"y": [1, 2], "k": np.array([100, 3], dtype=np.int8), "f": [True, False], "g": ["a", "b"]}
    frame = build("y ~ I(k^2) + I(f + f) + exp10(y) + I((g == 'a') & (k > 5)) + k:I(k)", data)
    assert_array_equal(frame.matrix, [[1e4, 2, 10, 1, 1e4], [9, 0, 100, 0, 9]])


def test_knots_may_be_in_any_order():
    first, second = (build(f"y ~ bs(x, knots={k})", table()).matrix for k in ([0.5, 0], [0, 0.5]))
    assert_array_equal(first, second)


STRAY = [f"{value:.3f}" for value in X[:-1]] + ["n/a"]
DATES = pd.date_range("2020-01-01", periods=N)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (STRAY, r"'z' holds numbers, but also the text 'n/a' in row 39"),
        ([*X[:-1], "?"], r"the text '\?' in row 39"),
        ([f"{value:.3f}".replace(".", ",") for value in X], "numbers stored as text"),
        ([f"p{i}" for i in range(N)], r"identifier.*\. - z"),
        (DATES, r"dates.*\. - z"),
        (DATES.date, r"dates.*\. - z"),
        (list(DATES[:4].strftime("%d/%m/%Y")) * 10, r"dates.*\. - z"),
    ],
)
def test_columns_that_only_look_like_factors(column, message):
    data = table(z=column)
    with pytest.raises(InputError, match=message):
        build("y ~ .", data)
    assert build("y ~ . - z", data).encoder.names == ("x",)
    assert len(build("y ~ . - z + C(z)", data).encoder.names) == data.z.nunique()


def test_integer_identifiers_get_a_note():
    shuffled = np.argsort(X) * 7
    data = table(t=np.arange(N), patient_id=shuffled, paid=shuffled, site_id=np.arange(N) % 3)
    assert [note.split("'")[1] for note in build("y ~ .", data).encoder.notes] == ["t", "patient_id"]
    assert build("y ~ t + patient_id", data).encoder.notes == ()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *[(text, "outcome ~ predictors") for text in ("x", "~ x", "y ~", "y ~ x ~ k")],
        *[(f"y ~ {text}", "Cannot read") for text in ("x +", "(x", "x)", "x k", "log(x,,)", "x $ k", "x:")],
        ("y ~ `x", "never closed"),
        ("y ~ X", "Did you mean 'x'"),
        ("y ~ . - typo", "no column 'typo'"),
        ("y ~ y + x", "also right of the ~"),
        ("y - x ~ k", "one outcome"),
        ("cbind(k, k) ~ x", "trials="),
        ("y ~ x + (1 | k)", "clusters="),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ .^0.5", "whole number"),
        ("y ~ 2", "backticks"),
        ("y ~ x:offset(k)", "term of its own"),
        ("y ~ mine(x)", r"cannot call mine\(\)"),
        ("y ~ I(x - x.mean())", "cannot call x.mean"),
        ("y ~ np.isin(x, k)", "constants in place of the column 'k'"),
        ("y ~ I(poly(x, 2))", "outermost"),
        ("y ~ I(x[0])", "cannot compute"),
        ("y ~ np.exp(x, y)", "takes 1 argument"),
        ("y ~ log(k)", r"'log\(k\)' is -inf in row 0"),
        ("log(k) ~ x", r"'log\(k\)' is -inf in row 0"),
        ("y ~ offset(log(k))", "is -inf in row 0"),
        ("y ~ scale(sqrt(1 - k))", "is nan in row 2"),
        ("y ~ I(sqrt(1 - k) > 0)", "is nan in row 2"),
        ("y ~ log(z)", "'z' must hold numbers, but has the label 'n/a' in row 39"),
        ("y ~ I(z == 1)", "'z' must hold numbers"),
        ("y ~ poly(k, 3)", "4 distinct values"),
        ("y ~ scale(0 * x)", "constant"),
        ("y ~ bs(x, df=1)", "Cannot compute 'bs"),
        ("y ~ C(k, Treatment(9))", "Cannot compute 'C"),
        ("y ~ C(k, levels=[0, 1])", "level 2"),
    ],
)
def test_mistakes_get_plain_messages(formula, message):
    with pytest.raises(InputError, match=message):
        build(formula, table(k=np.arange(N) % 3, z=STRAY))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(3), "3 values, but the data has 40"),
        (np.ones((N, 2)), "shape"),
        (pd.Series(X, index=range(N, 0, -1)), "index of 'weights' differs"),
        ("w", "no column 'w'"),
    ],
)
def test_extras_must_match_the_rows(weights, message):
    with pytest.raises(InputError, match=message):
        build("y ~ x", table(), weights=weights)


@pytest.mark.parametrize(
    "right",
    [
        ".^6",
        ".^999999",
        ".:.:.",
        "*".join(f"x{i}" for i in range(1, 40)),
        "poly(x1, 500)",
        "bs(x1, df=99999)",
    ],
)
def test_huge_formulas_are_refused(right):
    with pytest.raises(TooLargeError, match="limit"):
        build(f"x0 ~ {right}", pd.DataFrame(np.eye(201)).add_prefix("x"))


@pytest.mark.parametrize(("right", "n"), [("C(a)", 100_001), ("C(a):C(b)", 3000), ("C(a, Sum)", 3000)])
def test_huge_factors_are_refused(right, n):
    with pytest.raises(TooLargeError, match="limit"):
        build(f"y ~ {right}", dict.fromkeys("yab", np.arange(n)))


def test_a_level_may_have_brackets():
    frame = build("y ~ C(g, Treatment('(5, 9]')) + I(g == ')^`')", table(g=["(0, 5]", "(5, 9]"] * 20))
    assert frame.encoder.names == ("C(g, Treatment('(5, 9]'))[T.(0, 5]]", "I(g == ')^`')")
