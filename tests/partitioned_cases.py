"""Data and checks that the tests of partitioned fits share."""

import itertools

import numpy as np
import pandas as pd
import pytest

import scorethin as st

N = 600


def table():
    rng = np.random.default_rng(7)
    data = pd.DataFrame(rng.normal(size=(N, 6))).add_prefix("x")
    site = rng.integers(40, size=N)
    eta = (0.8 * data["x0"] - 0.6 * data["x1"] + 0.3 * rng.normal(size=40)[site]).to_numpy()
    chance, tries = 1 / (1 + np.exp(-eta)), rng.integers(0, 9, size=N)
    binary = rng.binomial(1, chance)
    return data.assign(
        real=eta + rng.normal(size=N),
        binary=binary,
        label=np.array(["no", "yes"])[binary],
        tries=tries,
        successes=rng.binomial(tries, chance),
        count=rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, size=N)),
        time=rng.gamma(4, np.exp(eta / 2) / 4),
        weight=rng.integers(0, 4, size=N) / 2,
        shift=0.3 * rng.normal(size=N),
        colour=rng.choice(["red", "green", "blue"], size=N),
        site=[f"site {k}" for k in site],
    )


def cut(data, cuts, read=pd.DataFrame.copy):
    """A Dask DataFrame that is cut at these rows, and calls `read` whenever it makes a partition."""
    bounds = itertools.pairwise([0, *sorted(cuts), len(data)])
    parts = [data[start:stop] for start, stop in bounds]
    return pytest.importorskip("dask.dataframe").from_map(read, parts, meta=data[:0])


def assert_same(found, expected):
    assert found.n_passes
    assert expected.selected
    for name in ("selected", "n_obs", "n_dropped", "n_clusters", "event", "cov_type", "notes"):
        assert getattr(found, name) == getattr(expected, name), name
    assert found.lam == pytest.approx(expected.lam, rel=1e-8)
    np.testing.assert_allclose(found.table(), expected.table(), rtol=1e-8, atol=1e-8)


def message_of(function, *arguments, **options):
    with pytest.raises(st.InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)
