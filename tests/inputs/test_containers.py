"""One table gives one result in every container, and labels are never read as positions."""

import itertools

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import scorethin as st

N = 120
NAMES = ["a", "b", "k"]
rng = np.random.default_rng(5)
DATA = pd.DataFrame(
    {
        "a": rng.normal(size=N),
        "b": rng.normal(size=N),
        "k": rng.integers(5, size=N),
        "w": rng.uniform(1, 2, N),
    }
)
DATA["y"] = 2 * DATA["a"] - DATA["b"] + rng.normal(size=N)
DATA["id"] = 2**60 + 64 * (np.arange(N) % 60)
DATA["ill"] = pd.Categorical(
    np.where(DATA["y"] > 2 * rng.normal(size=N), "case", "control"), ["control", "case"]
)
GAPS = DATA.astype({"k": "Int64", "id": "Int64"})
for row, name in enumerate(GAPS):
    GAPS.loc[7 * row + 1, name] = None


def masked(column):
    """What lies under the mask would change any fit."""
    return np.ma.array(DATA[column.name].to_numpy(), mask=column.isna().to_numpy())


def structured(frame):
    parts = {name: masked(column) for name, column in frame.items()}
    rows = np.ma.zeros(len(frame), dtype=[(name, part.dtype) for name, part in parts.items()])
    for name, part in parts.items():
        rows[name] = part
    return rows


def arrow(frame):
    return pa.concat_tables(
        [pa.Table.from_pandas(part, preserve_index=False) for part in (frame[:50], frame[50:])]
    )


def polars(frame):
    table = pl.from_pandas(frame)
    return (
        table.cast({"ill": pl.String}).cast({"ill": pl.Enum(["control", "case"])})
        if "ill" in frame
        else table
    )


TABLES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": polars,
    "polars 128": lambda frame: polars(frame).cast({pl.Int64: pl.Int128}),
    "lazy": lambda frame: polars(frame).lazy(),
    "arrow": arrow,
    "batch": lambda frame: pa.RecordBatch.from_pandas(frame),
    "dict": lambda frame: dict(frame.items()),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
}
ORDERED = {
    **{f"{name} table": lambda column, make=make: make(column.to_frame()) for name, make in TABLES.items()},
    **{
        f"{name} column": lambda column, make=make: make(column.to_frame())[column.name]
        for name, make in TABLES.items()
        if name not in ("lazy", "dict")
    },
    "extension array": lambda column: column.array,
    "index": pd.Index,
}
COLUMNS = {
    **ORDERED,
    "masked": masked,
    "masked matrix": lambda column: masked(column)[:, None],
    "big-endian": lambda column: (values := masked(column)).astype(values.dtype.newbyteorder(">")),
    "list": lambda column: [np.nan if pd.isna(value) else value for value in column],
    "objects": lambda column: column.astype(object),
    "masked dask": lambda column: da.from_array(masked(column), chunks=70, asarray=False),
}
TABLES["structured"] = structured
OPTIONS = {"seed": 1, "n_threads": 1, "missing": "drop"}


def each(makers):
    return pytest.mark.parametrize("make", makers.values(), ids=list(makers))


def assert_same(found, expected):
    assert (found.selected, found.n_obs, found.n_clusters) == (
        expected.selected,
        expected.n_obs,
        expected.n_clusters,
    )
    np.testing.assert_allclose(found.table(), expected.table(), rtol=1e-6, atol=1e-9)


@pytest.fixture(scope="module")
def expected():
    """From plain arrays of the complete rows, with small numbers for clusters."""
    rows = DATA.loc[GAPS.drop(columns="ill").dropna().index]
    y, w, clusters = rows["y"].to_numpy(), rows["w"].to_numpy(), (rows["id"].to_numpy() - 2**60) // 64
    result = st.fit(rows[NAMES].astype(float), y, weights=w, clusters=clusters, seed=1)
    assert result.n_clusters == 60
    return result


@each(TABLES)
def test_tables_as_x_as_data_and_as_new_rows(make, expected):
    beside = {"weights": masked(GAPS["w"]), "clusters": masked(GAPS["id"])}
    assert_same(st.fit(make(GAPS[NAMES]), masked(GAPS["y"]), **beside, **OPTIONS), expected)
    formula = st.fit_formula(
        "y ~ a + b + k", make(GAPS.drop(columns="ill")), weights="w", clusters="id", **OPTIONS
    )
    assert_same(formula, expected)
    coef = expected.coef
    by_hand = coef["Intercept"] + DATA[expected.selected] @ coef[expected.selected]
    for result in (expected, formula):
        np.testing.assert_allclose(result.predict(make(DATA[["y", "k", "b", "a"]])), by_hand, atol=1e-6)
        with pytest.raises(st.InputError, match="row 1"):
            result.predict(make(GAPS[NAMES]))


@each(COLUMNS)
def test_columns_as_y_and_as_options(make, expected):
    y, weights, clusters = (make(GAPS[name]) for name in ("y", "w", "id"))
    assert_same(st.fit(GAPS[NAMES], y, weights=weights, clusters=clusters, **OPTIONS), expected)


@each(ORDERED)
def test_the_declared_order_names_the_event(make):
    options = {"family": "binomial", **OPTIONS}
    found = st.fit(DATA[NAMES], make(GAPS["ill"]), **options)
    assert found.event == "case"
    assert_same(found, st.fit(DATA[NAMES], GAPS["ill"].cat.codes.replace(-1, np.nan), **options))
    classifier = st.ScoreThinningClassifier(random_state=1).fit(DATA[NAMES], make(DATA["ill"]))
    assert_same(classifier.result_, st.fit(DATA[NAMES], DATA["ill"].cat.codes, **options))
    assert list(classifier.classes_) == ["case", "control"]
    assert classifier.coef_[0, 0] == -classifier.result_.coef["a"] < 0
    assert classifier.score(DATA[NAMES], DATA["ill"]) > 0.7
    np.testing.assert_allclose(classifier.predict_proba(DATA[NAMES])[:, 0], classifier.result_.predict(DATA))


def test_the_order_of_a_polars_categorical_is_not_declared():
    labels = np.where(DATA["ill"] == DATA["ill"][0], "yes", "no")
    frame = pl.DataFrame({"y": pl.Series(labels, dtype=pl.Categorical)})
    for y in (frame, frame["y"], frame.to_arrow()):
        assert st.fit(DATA[NAMES], y, family="binomial").event == "yes"


@each({name: make for name, make in TABLES.items() if name != "dask"})
def test_tables_in_the_other_entry_points(make):
    x, y = make(DATA[NAMES]), make(DATA[["y"]])
    plain = DATA[NAMES].to_numpy(), DATA["y"].to_numpy()
    np.testing.assert_allclose(st.thin(x, y, seed=1).selection, st.thin(*plain, seed=1).selection)
    np.testing.assert_allclose(st.lasso(x, y, lam=0.1).coef, st.lasso(*plain, lam=0.1).coef)
    regressor = st.ScoreThinningRegressor(random_state=1).fit(x, y)
    assert list(regressor.result_.candidates) == NAMES
    np.testing.assert_allclose(regressor.predict(x), st.fit(*plain, seed=1).predict(plain[0]))


@pytest.mark.parametrize("ids", [lambda k: 2**100 + k, lambda k: 2**63 + k])
def test_identifiers_beyond_64_bits(ids):
    labels = [None, *(ids(k % 60) for k in range(1, N))]
    for clusters in (labels, pl.Series(labels, dtype=pl.Int128), pa.array(labels, pa.decimal128(38))):
        assert st.fit(DATA[NAMES], DATA["y"], clusters=clusters, **OPTIONS).n_clusters == 60
        assert st.fit_formula("y ~ a", DATA, clusters=clusters, **OPTIONS).n_clusters == 60


def test_big_endian_columns():
    swapped = pd.DataFrame(
        {name: DATA[name].astype(DATA[name].dtype.newbyteorder(">")) for name in ["a", "k", "y", "id"]}
    )
    assert_same(*(st.fit_formula("y ~ a + C(k)", data, clusters="id", **OPTIONS) for data in (swapped, DATA)))


def test_masks_reach_every_guard():
    y = np.ma.array(np.c_[np.exp(DATA["y"]), np.ones(N)], mask=np.eye(N, 2, -3))
    expected = st.fit(DATA[NAMES], y.filled(np.nan), family="cox", **OPTIONS)
    assert expected.n_dropped == 2
    for given in (y, list(y), (y[:, 0], y[:, 1]), {"event": y[:, 1], "time": y[:, 0]}):
        assert_same(st.fit(DATA[NAMES], given, family="cox", **OPTIONS), expected)
    x, plain = np.ma.array(DATA[NAMES], mask=np.eye(N, 3)), DATA[NAMES].to_numpy()
    assert st.fit(list(x), DATA["y"], **OPTIONS).n_dropped == 3
    regressor = st.ScoreThinningRegressor().fit(plain, DATA["y"])
    for call, *arguments in [
        (regressor.predict, x),
        (regressor.result_.predict, x[0]),
        (regressor.fit, x, DATA["y"]),
        (regressor.fit, plain, y[:, 0]),
        (regressor.fit, plain, DATA["y"], y[:, 0]),
    ]:
        with pytest.raises(ValueError, match=r"(?i)nan"):
            call(*arguments)


LABELLED = {
    "dict": dict,
    "series": pd.Series,
    "nullable": lambda values: pd.Series(values).convert_dtypes(),
    "pandas row": lambda values: pd.DataFrame([values]),
    "polars row": lambda values: pl.DataFrame([values]),
    "arrow row": lambda values: pa.Table.from_pylist([values]),
    "record": lambda values: pd.DataFrame([values]).to_records(index=False)[0],
    "named tuple": lambda values: next(pd.DataFrame([values]).itertuples(index=False)),
}
PER_COLUMN = {"keep": [False, False, True], "penalty_factor": [1.0, np.inf, 0.0], "groups": ["p", "q", "p"]}


@each(LABELLED)
def test_labels_are_matched_in_any_order(make):
    def fit(**options):
        return st.fit(DATA[NAMES], DATA["y"], **options, **OPTIONS)

    results = [fit(), st.fit_formula("y ~ a + b + k", DATA, seed=1)]
    for order in itertools.permutations(range(3)):
        for option, values in PER_COLUMN.items():
            found = fit(**{option: make({NAMES[j]: values[j] for j in order})})
            assert found.selected == (["a", "k"] if option == "penalty_factor" else NAMES)
            assert_same(found, fit(**{option: values}))
        for result in results:
            row = make({NAMES[j]: float(j) for j in order})
            np.testing.assert_allclose(result.predict(row), results[0].predict([[0.0, 1.0, 2.0]]))
    assert results[0].selected == ["a", "b"]
    with pytest.raises(st.InputError, match="lack the column 'b'"):
        results[0].predict(make({"a": 1.0, "c": 2.0, "k": 3.0}))


@pytest.mark.parametrize(
    "make", [np.array, np.ma.array, pd.Series, pd.array, pl.Series, pa.array, tuple, da.from_array]
)
@pytest.mark.parametrize("option", PER_COLUMN)
def test_unlabelled_values_for_each_column(make, option):
    given = (make(PER_COLUMN[option]), PER_COLUMN[option])
    assert_same(*(st.fit(DATA[NAMES], DATA["y"], **{option: values}, **OPTIONS) for values in given))


def test_numbers_as_labels():
    x = pd.DataFrame(DATA[NAMES].to_numpy())
    for option, values in PER_COLUMN.items():
        given = (pd.Series(values)[::-1], values)
        assert_same(*(st.fit(x, DATA["y"], **{option: values}, **OPTIONS) for values in given))
    result = st.fit(x, DATA["y"], seed=1)
    for new in (x[[2, 0, 1]][:1], x.iloc[0][::-1], x.add_prefix("x").iloc[:1, ::-1]):
        np.testing.assert_allclose(result.predict(new), result.predict(x.to_numpy())[:1])


def test_series_in_another_order_are_refused():
    x, y, w = DATA[NAMES], DATA["y"], DATA["w"]
    regressor = st.ScoreThinningRegressor().fit(x, y, offset=w)
    for call in [
        lambda: st.fit(x.to_numpy(), y, weights=w[::-1]),
        lambda: st.fit({"a": x["a"], "b": x["b"][::-1]}, y.to_numpy()),
        lambda: st.fit(x, (w[::-1], y > 0), family="cox"),
        lambda: st.fit(dd.from_pandas(x, npartitions=2), y[::-1]),
        lambda: st.fit_formula("y ~ a", DATA, weights=w[::-1]),
        lambda: st.fit_formula("y ~ a", dd.from_pandas(DATA, npartitions=2), weights=w[::-1]),
        lambda: st.thin(x, y[::-1]),
        lambda: regressor.result_.predict(x, offset=w[::-1]),
        lambda: regressor.predict(x, offset=w[::-1]),
        lambda: regressor.fit(x, y[::-1]),
        lambda: regressor.fit(x, y, w[::-1]),
        lambda: st.ScoreThinningClassifier().fit(x, DATA["ill"][::-1]),
    ]:
        with pytest.raises(st.InputError, match="Align them"):
            call()


SHUFFLES = {
    "set_index": lambda parts: parts.set_index("k"),
    "reset_index": lambda parts: parts.set_index("k").reset_index(),
    "shuffle": lambda parts: parts.shuffle("k"),
    "merge": lambda parts: parts.merge(parts[["w", "id"]], on="w"),
}


@each(SHUFFLES)
def test_a_dask_shuffle_keeps_rows_together(make):
    parts = make(dd.from_pandas(DATA.drop(columns="ill"), npartitions=3))
    slope = np.polyfit(DATA["a"], DATA["y"], 1, w=np.sqrt(DATA["w"]))[0]
    options = {"keep": ["a"], "gamma": 1e4, **OPTIONS}
    for found in (
        st.fit(parts[["a"]], parts["y"], weights=parts["w"], **options),
        st.fit_formula("y ~ a", parts, weights=parts["w"], **options),
        st.ScoreThinningRegressor(keep=["a"], gamma=1e4).fit(parts[["a"]], parts["y"], parts["w"]).result_,
    ):
        assert found.coef["a"] == pytest.approx(slope, abs=1e-3)
    for y in (parts["y"].compute(), parts["y"].compute().to_numpy(), parts["y"].to_dask_array()):
        with pytest.raises(st.InputError, match="persist"):
            st.fit(parts[["a"]], y, **options)
    parts = parts.persist()
    found = st.fit(parts[["a"]], parts["y"].compute(), weights=parts["w"], **options)
    assert found.coef["a"] == pytest.approx(slope, abs=1e-3)


def test_a_unique_key_pairs_a_shuffle_with_a_series():
    parts, whole = dd.from_pandas(DATA, npartitions=3).set_index("w"), DATA.set_index("w").sort_index()
    assert_same(*(st.fit(x[NAMES], whole["y"], **OPTIONS) for x in (parts, whole)))


def test_a_lazy_polars_query_keeps_rows_together():
    rows = polars(DATA).lazy().group_by("w").agg(pl.col("a", "y").mean())
    found = st.fit(rows.select("a"), rows.select("y"), keep=["a"], gamma=1e4)
    assert found.coef["a"] == pytest.approx(np.polyfit(DATA["a"], DATA["y"], 1)[0], abs=1e-3)


def test_rows_that_from_pandas_sorted_are_not_paired_by_position():
    tied, mixed = DATA.set_index("k"), DATA[::-1]
    for table, y in [(tied, tied["y"].sort_index(kind="stable")), (mixed, mixed["y"].to_numpy())]:
        with pytest.raises(st.InputError, match="sort=False"):
            st.fit(dd.from_pandas(table, npartitions=2)[["a"]], y)
    for table, y, sort in [(mixed, DATA["y"], True), (DATA.set_index("k"), DATA["y"].to_numpy(), False)]:
        x = dd.from_pandas(table, npartitions=2, sort=sort)[["a"]]
        assert_same(st.fit(x, y, **OPTIONS), st.fit(DATA[["a"]], DATA["y"], **OPTIONS))


@each({name: make for name, make in TABLES.items() if name not in ("dask", "structured")})
def test_tables_of_many_outcomes(make):
    outcomes = GAPS[["ill"]].assign(high=GAPS["k"].gt(2))
    found = st.fit_many(make(DATA[["a", "b"]]), make(outcomes), family="binomial", **OPTIONS)
    assert [result.event for result in found] == ["case", True]
    for result, name in zip(found, outcomes, strict=True):
        options = OPTIONS | {"family": "binomial", "seed": result.seed}
        assert_same(result, st.fit(DATA[["a", "b"]], outcomes[name], **options))


def test_a_result_records_the_labels_of_its_options():
    result = st.fit(DATA[NAMES], DATA["y"], keep=pd.Series({"k": True, "b": False, "a": False}), seed=1)
    assert_same(st.fit(DATA[NAMES], DATA["y"], **result.options, seed=1), result)
    with pytest.raises(st.InputError, match="keep must hold"):
        st.fit(DATA[NAMES], DATA["y"], keep=np.ma.array([True] * 3, mask=[0, 1, 0]))
