"""Model matrices against formulaic's own, on new data, and over partitions."""

import ast
import functools
import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from scorethin._base.errors import InputError
from scorethin._tables.formula import Encoder, build_frame, columns_of
from scorethin._tables.formula.learning import Survey, survey_rows
from scorethin._tables.formula.syntax import parse
from scorethin._tables.formula.table import Rows, Table
from scorethin._tables.formula.variable import columns_used

OPTIONS = {"extras": {}, "missing": "drop"}
ONE_PASS = [
    *("1", "a + b", ".", ". - b", ".^2", "(a + b + g)**3", "a*g", "a:g", "g:h", "g*h", "g/h", "a %in% g"),
    *("g + h - 1", "0 + g:h + a", "-1 + a*g", "g:h:C(k)", "h + a:g:h", "(a + g:h + b)^2", "C(k)*g"),
    *("C(g, Treatment('v'))", "C(g, Sum)*a", "C(g, contr.helmert)", "C(k, contr.poly)", "C(g, contr.SAS)"),
    *("C(g, levels=['w', 'u', 'v'])", "np.log(b) + I(a**2) + {a*b}", "center(a) + scale(b):g"),
    *("standardize(a) + scale(b, center=False)", "poly(a, 4)*h", "poly(a, 2, raw=True)", "I(scale(a)**2)"),
    *("bs(a, knots=[-0.5, 0.5])", "cr(a, knots=[0]) + cc(b, knots=[1.5, 2])", "np.clip(a, -1, 1)"),
]
ALL_ROWS = ["bs(a, df=5):g", "cr(a, df=4, constraints='center')", "poly(center(a), 2)"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=90),
            "a": rng.normal(size=90),
            "b": rng.uniform(1, 3, size=90),
            "g": rng.choice(["u", "v", "w"], size=90).astype(object),
            "h": rng.choice(["p", "q"], size=90).astype(object),
            "k": rng.integers(1, 5, size=90),
        }
    )


def survey(formula, partition, extras, missing):
    table = Table(partition)
    parsed = parse(formula, table.names, ())
    return survey_rows(parsed, Rows(table, columns_used(parsed.all_variables), extras, missing), whole=False)


def frame_with(encoder, partition, extras, missing):
    return encoder.frame(Rows(Table(partition), encoder.required_columns, extras, missing))


def find(frame, name):
    return columns_of(name, frame.encoder.names, frame.encoder.terms)


def learn(formula, partitions):
    surveys = [pickle.loads(pickle.dumps(survey(formula, part, **OPTIONS))) for part in partitions]
    return functools.reduce(Survey.merge, surveys).encoder()


@pytest.mark.parametrize("right", ONE_PASS + ALL_ROWS)
def test_matches_formulaic(data, right):
    frame = build_frame(f"y ~ {right}", data, **OPTIONS)
    expected = formulaic.model_matrix(f"y ~ {right}", data).rhs
    assert frame.encoder.intercept == ("Intercept" in expected)
    columns = [name for name in expected.columns if name != "Intercept"]
    assert list(frame.encoder.names) == columns
    assert_allclose(frame.matrix, expected[columns].to_numpy(float), atol=1e-12)
    assert [j for positions in frame.encoder.terms.values() for j in positions] == list(range(len(columns)))


@pytest.mark.parametrize("right", ONE_PASS + ALL_ROWS)
def test_saved_encoder_repeats_the_training_rows(data, right):
    frame = build_frame(f"y ~ {right}", data, **OPTIONS)
    # literal_eval reads nothing but builtins.
    encoder = Encoder.from_state(ast.literal_eval(repr(frame.encoder.to_state())))
    new = data.drop(columns="y")
    assert_allclose(encoder.transform(new[5:9], range(len(encoder.names))), frame.matrix[5:9], atol=1e-13)
    chosen = list(range(len(frame.encoder.names)))[::-2]
    assert_allclose(encoder.transform(new[:1], chosen), frame.matrix[:1, chosen], atol=1e-13)


@pytest.mark.parametrize("right", ONE_PASS)
def test_partitions_give_the_whole_matrix(data, right):
    data = data.sort_values(["g", "a"], ascending=False)
    data.iloc[[3, 40], 0] = np.nan
    partitions = [data[i:j] for i, j in [(0, 0), (0, 3), (3, 4), (4, 5), (5, 50), (50, 50), (50, 90)]]
    whole = build_frame(f"y ~ {right}", data, **OPTIONS)
    encoder = pickle.loads(pickle.dumps(learn(f"y ~ {right}", partitions)))
    frames = [frame_with(encoder, part, {}, "drop") for part in partitions]
    assert encoder.names == whole.encoder.names
    assert_allclose(np.vstack([frame.matrix for frame in frames]), whole.matrix, atol=1e-12)
    assert sum(frame.rows.n_dropped for frame in frames) == 2


@pytest.mark.parametrize("right", ALL_ROWS)
def test_partitions_refuse_what_needs_all_rows(data, right):
    with pytest.raises(InputError, match=rf"'?{right[:2]}.*partitioned"):
        survey(f"y ~ {right}", data, **OPTIONS)


def test_strata_have_the_same_labels_in_every_partition(data):
    partitions = [data[:0], data[:3], data[3:50].astype({"k": float}), data[50:]]
    encoder = pickle.loads(pickle.dumps(learn("y ~ a + strata(g, k) + strata(b > 2)", partitions)))
    labels = np.concatenate([frame_with(encoder, part, {}, "drop").extras["strata"] for part in partitions])
    assert_array_equal(pd.factorize(labels)[0], data.groupby(["g", "k", data.b > 2], sort=False).ngroup())


def test_partitions_must_agree(data):
    with pytest.raises(InputError, match=r"'a' holds numbers in some.*'oops'"):
        learn("y ~ a", [data, data.assign(a="oops")])


def test_partitions_keep_the_digits_of_timestamps(data):
    seconds = np.sort(np.round(data.a * 1000))
    shifted = data.assign(a=seconds + 1.7e9)
    encoder = learn("y ~ poly(a, 5) + scale(a)", [shifted[i : i + 7] for i in range(0, 90, 7)])
    expected = formulaic.model_matrix("0 + poly(a, 5) + scale(a)", pd.DataFrame({"a": seconds}))
    assert_allclose(encoder.transform(shifted, range(6)), expected, atol=1e-8)


def test_a_survey_does_not_grow_with_the_rows(data):
    def size(rows):
        return len(pickle.dumps(survey("y ~ . + poly(a, 3)", rows, **OPTIONS)))

    assert size(pd.concat([data] * 100)) < size(data) + 100


def test_a_large_factor_is_sparse():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": 0.0, "x": rng.normal(size=4000), "g": rng.integers(400, size=4000)})
    frame = build_frame("y ~ x*C(g)", data, **OPTIONS)
    dummies = pd.get_dummies(data.g, drop_first=True).to_numpy(float)
    expected = np.column_stack([data.x, dummies, dummies * data[["x"]].to_numpy()])
    assert isinstance(frame.matrix, sparse.csr_array)
    assert frame.matrix.nnz == np.count_nonzero(expected)
    assert_array_equal(frame.matrix.toarray(), expected)
    chosen = list(range(790, 100, -1))
    assert_array_equal(frame.encoder.transform(data, chosen).toarray(), expected[:, chosen])
    assert frame_with(frame.encoder, data[:0], {}, "drop").matrix.shape == (0, expected.shape[1])


def test_wide_data_with_a_dot_or_written_out():
    values = np.random.default_rng(2).normal(size=(5, 2501))
    data = pd.DataFrame(values).add_prefix("x")
    for right in (".", " + ".join(data.columns[1:])):
        matrix = build_frame(f"x0 ~ {right}", data, **OPTIONS).matrix
        assert_array_equal(matrix, values[:, 1:])
        assert matrix.flags.f_contiguous


def test_new_data_needs_only_the_chosen_variables(data):
    encoder = build_frame("y ~ a + g + b", data, **OPTIONS).encoder
    assert_array_equal(encoder.transform({"g": ["w", "u"]}, [2]), [[1], [0]])
    assert encoder.transform({"z": [1, 2]}, []).shape == (2, 0)
    with pytest.raises(InputError, match="'g' has the level 'z' in row 1"):
        encoder.transform({"g": ["w", "z"]}, [2])
    with pytest.raises(InputError, match="'a' has a missing value in row 1"):
        encoder.transform({"a": [1, None]}, [0])
    with pytest.raises(InputError, match="'a' must hold numbers, but has the label 'x' in row 1"):
        encoder.transform({"a": ["1", "x"]}, [0])
    with pytest.raises(InputError, match="no column 'b'"):
        encoder.transform(data[["a", "g"]], [0, 3])


def test_terms_are_found_in_any_spelling(data):
    frame = build_frame("y ~ a*g + C(k, Sum) + I(b**2)", data, **OPTIONS)
    assert find(frame, "g") == (1, 2)
    assert find(frame, "g[T.w]") == (2,)
    assert find(frame, "k") == find(frame, "C(k,Sum)") == (3, 4, 5)
    assert find(frame, "I(b^2)") == (6,)
    assert find(frame, "g : a") == (7, 8)
    with pytest.raises(InputError, match=r"Did you mean 'g\[T\."):
        find(frame, "g[T.u]")


def test_the_first_saved_format_still_opens():
    state = {
        "version": 1,
        "names": ("scale(a)", "g[T.v]"),
        "terms": {"scale(a)": (0,), "g": (1,)},
        "intercept": True,
        "notes": (),
        "sparse": False,
        "outcome": ({"label": "y", "columns": ("y",), "code": "_0"},),
        "offsets": (),
        "variables": {
            0: {"label": "scale(a)", "columns": ("a",), "code": "scale(_0)"},
            1: {"label": "g", "columns": ("g",), "code": "_0"},
        },
        "codings": {
            0: {"suffixes": [""], "levels": None, "reference": 0, "contrasts": None},
            1: {"suffixes": ["[T.v]"], "levels": ["u", "v"], "reference": 0, "contrasts": None},
        },
        "blocks": (((0, False),), ((1, False),)),
        "states": {("scale(_0)", "a"): {"center": 1.0, "scale": 2.0, "ddof": 1}},
    }
    assert_array_equal(
        Encoder.from_state(state).transform({"a": [5, 1], "g": ["u", "v"]}, [0, 1]), [[2, 0], [0, 1]]
    )
