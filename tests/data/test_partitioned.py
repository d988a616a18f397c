"""Partitioned data give what the same rows give in memory."""

import io
import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as some

import scorethin as st
from partitioned_cases import N, assert_same, cut, message_of, table
from scorethin._inputs.partitioned import blocks

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

DATA = table()
X = DATA.filter(regex=r"^x\d").to_numpy()
CHUNKS = (0, 250, 1, 0, 349)


def chunked(values, chunks=CHUNKS):
    return da.from_array(np.asarray(values), chunks=(chunks, *[3] * (np.ndim(values) - 1)))


class LogCosh:
    def value(self, y, eta):
        return np.logaddexp(eta - y, y - eta)

    def gradient(self, y, eta):
        return np.tanh(eta - y)

    def hessian(self, y, eta):
        return 1 - np.tanh(eta - y) ** 2


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("real", {}),
        ("real", {"weights": "weight", "offset": "shift", "keep": ["x5"], "method": "score"}),
        ("real", {"stabilize": False, "intercept": False, "cov": "HC1"}),
        ("real", {"variance": "time", "groups": {"pair": ["x0", "x4"]}}),
        ("real", {"noise": "shift", "lam": 0.1}),
        ("real", {"clusters": "site", "cov": "CR2"}),
        ("real", {"lam": "cv", "clusters": "site", "weights": "weight"}),
        ("real", {"family": LogCosh()}),
        ("real", {"inference": "conditional"}),
        ("binary", {"family": "binomial"}),
        ("binary", {"family": "binomial", "stabilize": False}),
        ("binary", {"family": "binomial", "clusters": "site", "inference": "conditional"}),
        ("binary", {"family": "binomial", "inference": "selective_mle"}),
        ("binary", {"family": "probit", "weights": "weight"}),
        ("successes", {"family": "binomial", "trials": "tries"}),
        ("count", {"family": "poisson", "exposure": "time", "clusters": "site"}),
        ("count", {"family": "negative_binomial"}),
        ("time", {"family": "gamma"}),
    ],
)
def test_dask_arrays_give_the_in_memory_result(outcome, options):
    vectors = {key: DATA[v].to_numpy() for key, v in options.items() if isinstance(v, str) and v in DATA}
    # Every second vector is cut differently from X, and the others stay in memory.
    mixed = {key: chunked(v, 170) if k % 2 else v for k, (key, v) in enumerate(vectors.items(), 1)}
    found = st.fit(chunked(X), chunked(DATA[outcome], 400), seed=3, **options | mixed)
    assert_same(found, st.fit(X, DATA[outcome].to_numpy(), seed=3, **options | vectors))


@settings(max_examples=3, deadline=None, derandomize=True)
@given(some.lists(some.integers(0, N), min_size=1, max_size=3))
def test_any_partitioning_of_sorted_data_with_a_rare_level(cuts):
    data = DATA.sort_values("label", ignore_index=True)
    data.loc[N - 6 :, "colour"] = "rare"
    data.loc[::17, "x1"] = np.nan
    formula = "label ~ x0 + scale(x1) + poly(x2, 2) + colour + offset(shift)"
    options = {"family": "binomial", "weights": "weight", "clusters": "site", "keep": ["colour"], "seed": 1}
    found, expected = (st.fit_formula(formula, d, **options) for d in (cut(data, cuts), data))
    assert_same(found, expected)
    assert "colour[T.rare]" in found.selected
    np.testing.assert_allclose(found.predict(data[1:9]), expected.predict(data[1:9]), atol=1e-8)


def test_folds_share_passes():
    options = {"family": "binomial", "lam": "cv", "seed": 2}
    x, y = chunked(X, 300), DATA["binary"].to_numpy()
    few, many = (st.fit(x, y, cv_folds=folds, **options) for folds in (2, 8))
    assert_same(many, st.fit(X, y, cv_folds=8, **options))
    assert many.n_passes < 2 * few.n_passes


@pytest.mark.parametrize(
    "labels",
    [
        ["no", "yes"],
        [False, True],
        [1, 2],
        [-1, 1],
        [-1, 0],
        pd.Categorical(["well", "ill"], categories=["well", "unused", "ill"]),
    ],
)
def test_the_event_is_chosen_over_all_partitions(labels):
    data = DATA.sort_values("binary", ignore_index=True)
    data["y"] = pd.Series(labels).take(data["binary"]).array
    parts = cut(data, [int((data["binary"] == 0).sum())])
    found = st.fit_formula("y ~ x0 + x1", parts, family="binomial", seed=1)
    assert found.event == labels[1]
    assert_same(found, st.fit_formula("y ~ x0 + x1", data, family="binomial", seed=1))
    assert_same(st.fit(parts[["x0", "x1"]], parts["y"], family="binomial", seed=1), found)


def test_shares_are_told_from_counts_over_all_partitions():
    y = DATA["successes"].to_numpy(float, copy=True)
    y[:250] = np.minimum(y[:250], 0.5)
    options = {"family": "binomial", "trials": 8, "seed": 1}
    assert_same(st.fit(chunked(X), y, **options), st.fit(X, y, **options))


def test_rows_are_dropped_together_even_a_whole_partition():
    x, y, weights = X.copy(), DATA["real"].to_numpy(copy=True), np.ones(N)
    x[250, 2], y[300:320], weights[:250] = np.nan, np.nan, 0
    options = {"weights": weights, "missing": "drop", "seed": 1}
    found = st.fit(chunked(x), y, **options)
    assert found.n_dropped == 271
    assert_same(found, st.fit(x, y, **options))


def spoiled(values, changes):
    values = np.array(values, dtype=object if "word" in changes.values() else float)
    for place, value in changes.items():
        values[place] = value
    return values


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (spoiled(X, {(400, 2): np.nan, (500, 1): np.nan}), DATA["real"], {}),
        (spoiled(X, {(400, 2): np.inf}), DATA["real"], {"weights": spoiled(np.ones(N), {300: 0})}),
        (X, spoiled(DATA["real"], {251: np.nan}), {}),
        (X, spoiled(DATA["real"], {420: "word"}), {}),
        (X, spoiled(DATA["count"], {599: -1}), {"family": "poisson"}),
        (X, DATA["real"], {"weights": spoiled(np.ones(N), {250: -1})}),
        (X, np.r_[np.zeros(251), 1 + np.arange(349) % 2], {"family": "binomial"}),
        (X, np.repeat(["a", "b", "c"], 200), {"family": "binomial"}),
        (X, np.repeat("a", N), {"family": "binomial"}),
        (X, np.r_[np.ones(300), np.full(300, 0.5)], {"family": "binomial", "trials": np.repeat([4, 1], 300)}),
        (X, DATA["real"][:-1], {}),
        (X, DATA["real"], {"weights": 0}),
        (X, DATA["real"], {"trials": 3}),
    ],
)
def test_errors_read_as_in_memory(x, y, options):
    y = np.asarray(y)
    assert message_of(st.fit, chunked(x), y, **options) == message_of(st.fit, x, y, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("real ~ x0 + x1", {"missing": "raise"}),
        ("real ~ x0 + x2", {}),
        ("real ~ x1 + log(time)", {}),
        ("real ~ x1 + dose", {}),
        ("real ~ absent", {}),
    ],
)
def test_formula_errors_count_rows_over_all_partitions(formula, options):
    data = DATA.assign(dose=DATA["count"].astype(str))
    data.loc[[310, 450], "x1"], data.loc[420, "x2"], data.loc[500, "time"] = np.nan, np.inf, 0
    data.loc[470, "dose"] = "see in row 3"
    found = message_of(st.fit_formula, formula, cut(data, [100, 100, 300]), **options)
    assert found == message_of(st.fit_formula, formula, data, **options)


def test_every_read_is_counted():
    reads = itertools.count()

    def counted(block):
        next(reads)
        return block

    columns = ["x0", "x1", "x2"]
    x = cut(DATA[columns], [200, 400], read=counted)
    expected = st.fit(DATA[columns], DATA["real"], seed=1)
    # The lengths of x's partitions are unknown. They may match y's, seem to, or need measuring.
    same, other = (cut(DATA, cuts)["real"] for cuts in ([200, 400], [100, 400]))
    passes = []
    for y in (same, DATA["real"], other):
        before = next(reads)
        found = st.fit(x, y, seed=1)
        assert next(reads) - before - 1 == 3 * found.n_passes
        assert_same(found, expected)
        passes.append(found.n_passes)
    assert passes == [5, 6, 7]


def test_sparse_blocks():
    x = scipy.sparse.csr_array(np.where(np.abs(X) > 0.8, X, 0.0))
    parts = [da.from_delayed(dask.delayed(x[k : k + 300]), (300, x.shape[1]), meta=X[:0]) for k in (0, 300)]
    y = DATA["real"].to_numpy()
    assert_same(st.fit(da.concatenate(parts), y, seed=1), st.fit(x, y, seed=1))


@pytest.mark.parametrize("column", ["x0", "real"])
def test_data_that_change_between_passes_are_refused(column):
    rng = np.random.default_rng(0)
    data = cut(DATA, [300], read=lambda part: part.assign(**{column: rng.normal(size=len(part))}))
    assert "changed between two passes" in message_of(st.fit_formula, "real ~ x0 + x1", data)


def test_what_cannot_be_partitioned_is_refused():
    x, y = chunked(X), DATA["real"].to_numpy()
    assert "X is a Dask collection" in message_of(st.thin, x, y)
    assert "needs all rows at once" in message_of(st.fit_formula, "real ~ bs(x0, df=4)", cut(DATA, [9]))


def test_lasso():
    y = DATA["binary"].to_numpy()
    found, expected = (st.lasso(x, y, family="binomial", lam=0.03) for x in (chunked(X), X))
    assert 0 < len(found.selected) < X.shape[1]
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-7)


def test_memory_map(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_BLOCK_ROWS", 110)
    np.save(tmp_path / "x.npy", X.astype(np.float32))
    x, y = np.load(tmp_path / "x.npy", mmap_mode="r"), DATA["count"]
    assert_same(st.fit(x, y, family="poisson", seed=1), st.fit(np.array(x), y, family="poisson", seed=1))


def test_dask_is_neither_imported_in_memory_nor_needed_for_files(tmp_path):
    np.save(tmp_path / "x.npy", X)
    DATA.to_parquet(tmp_path / "data.parquet", row_group_size=200)
    script = """
import sys, numpy as np, scorethin as st
x = np.load("x.npy", mmap_mode="r")
y = x[:, 0] + np.sin(np.arange(len(x)))
assert st.fit(np.array(x), y).n_passes is None
assert not {"dask", "scorethin._inputs.partitioned"} & set(sys.modules)
sys.modules["dask"] = None
assert st.fit(x, y).n_passes == st.fit_formula("real ~ x0", "data.parquet").n_passes == 5
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_shown_only_on_a_terminal(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    result = st.fit(chunked(X), DATA["real"].to_numpy())
    assert f"Pass {result.n_passes}:" in screen.getvalue() if terminal else not screen.getvalue()
