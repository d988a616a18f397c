"""Fits on a cluster of two worker processes."""

import io
import os
import signal
import sys

import pytest

import scorethin as st
from partitioned_cases import assert_same, cut, message_of, table
from scorethin._data.scheduling import connect

distributed = pytest.importorskip("distributed")

DATA = table()
FORMULA = "real ~ x0 + x1 + x2 + colour"
OPTIONS = {"clusters": "site", "weights": "weight", "seed": 1}


@pytest.fixture(scope="module")
def client():
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, connect(cluster.scheduler_address) as client:
        yield client


def test_workers_read_the_files(client, tmp_path, monkeypatch):
    for k in range(4):
        DATA[150 * k : 150 * (k + 1)].to_parquet(tmp_path / f"{k}.parquet")
    monkeypatch.setattr("scorethin._inputs.partitioned.parquet._RowGroups._read", None)  # In this process.
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    found = st.fit_formula(FORMULA, tmp_path, **OPTIONS)
    assert_same(found, st.fit_formula(FORMULA, DATA, **OPTIONS))
    assert f"Pass {found.n_passes}:" in screen.getvalue()

    content = (path := tmp_path / "2.parquet").read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 300 + content[304:])
    assert message_of(st.fit_formula, FORMULA, tmp_path, **OPTIONS).startswith(str(path))


def test_persisted_data_and_cross_validation(client):
    options = {"lam": "cv", "cv_folds": 3, "seed": 1}
    found = st.fit_formula("real ~ x0 + x1 + x2", cut(DATA, [100, 400]).persist(), **options)
    assert_same(found, st.fit_formula("real ~ x0 + x1 + x2", DATA, **options))


def test_a_worker_is_killed_in_mid_fit(client, tmp_path):
    workers, log = set(client.run(os.getpid).values()), tmp_path / "readers"
    assert len(workers - {os.getpid()}) == 2

    def read(part):
        if part.index[0] == 300:
            with log.open("a") as file:
                print(os.getpid(), file=file)
            if len(log.read_text().split()) == 5 and os.getpid() in workers:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return part

    found = st.fit_formula(FORMULA, cut(DATA, [100, 300, 450], read=read), **OPTIONS)
    assert_same(found, st.fit_formula(FORMULA, DATA, **OPTIONS))
    readers = log.read_text().split()
    assert len(readers) > found.n_passes > 5
    assert int(readers[4]) in workers - set(client.run(os.getpid).values())
