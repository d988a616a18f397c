"""Huber's loss, and Cox's within strata, give in partitions what they give in memory."""

import numpy as np
import pytest

import scorethin as st
from partitioned_cases import N, assert_same, cut, message_of, table
from scorethin._inputs.partitioned import blocks

COLUMNS = ["x0", "x1", "x2", "x3"]
FORMULA = "Surv(time, status) ~ x0 + x1 + x2 + x3"
DATA = table().assign(ward=[f"ward {7 * (row // 50) % 12}" for row in range(N)], pair=np.arange(N) // 2)
# Rounded times, a status of 1 and 2, and one partition without events.
DATA["time"] = (DATA["x5"] ** 2 * 100 + DATA["time"].round(1)) - DATA["x5"] ** 2 * 100
DATA["status"] = np.where((DATA["x4"] > 0.5) | (DATA.index < 50), 1, 2)
PARTS = cut(DATA, [50, 50, 350])


@pytest.mark.parametrize(
    "options",
    [
        {"strata": "ward"},
        {"strata": "pair"},
        {"strata": "ward", "clusters": "site", "weights": "weight", "offset": "shift"},
        {"strata": "ward", "inference": "conditional"},
    ],
)
def test_cox(options):
    found, expected = (st.fit_formula(FORMULA, d, family="cox", seed=1, **options) for d in (PARTS, DATA))
    assert_same(found, expected)
    assert "2 was read as the event" in " ".join(found.notes)


def test_cox_from_every_store(tmp_path, monkeypatch):
    options = {"family": "cox", "seed": 1}
    expected = st.fit_formula(FORMULA, DATA, strata="ward", **options)
    DATA.to_parquet(tmp_path / "wards.parquet", row_group_size=200)
    monkeypatch.setattr("scorethin._inputs.partitioned.parquet.BLOCK_CELLS", 16 * 200)
    assert_same(st.fit_formula(FORMULA, tmp_path / "wards.parquet", strata="ward", **options), expected)
    outcome = DATA[["time", "status"]]
    for y in (PARTS[["time", "status"]], (PARTS["time"], DATA["status"]), outcome.to_numpy()):
        assert_same(st.fit(PARTS[COLUMNS], y, strata=PARTS["ward"], **options), expected)
    monkeypatch.setattr(blocks, "_MOST_BLOCK_ROWS", 170)
    np.save(tmp_path / "x.npy", DATA[COLUMNS].to_numpy())
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert_same(st.fit(mapped, outcome, strata=DATA["ward"], **options), expected)


def test_risk_sets_may_not_span_partitions():
    spanning = message_of(st.fit_formula, FORMULA, cut(DATA, [100, 320]), family="cox", strata="ward")
    assert "'ward 6' lies in more than one partition" in spanning
    assert "each stratum must lie within one" in message_of(st.fit_formula, FORMULA, PARTS, family="cox")
    assert_same(*(st.fit_formula(FORMULA, data, family="cox", seed=1) for data in (cut(DATA, [0]), DATA)))


@pytest.mark.parametrize("options", [{}, {"weights": "weight", "clusters": "site"}])
def test_huber(options):
    found, expected = (
        st.fit_formula("real ~ x0 + x1 + x2", data, family="huber", seed=1, **options)
        for data in (PARTS, DATA)
    )
    assert_same(found, expected)
    assert found.scale == pytest.approx(expected.scale)
