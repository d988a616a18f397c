"""On many rows the noise is drawn in one pass. The steps taken one by one, in NumPy, are the oracle."""

import numpy as np
import pytest
import scipy.sparse

import scorethin as st
from reference import assert_near, sample
from scorethin import _core
from scorethin._method import at_once, thinning

N, P = 25_000, 70


def stepwise(x, y, **options):
    async def declined(*_):
        return None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(thinning, "noise_at_once", declined)
        return st.fit(x, y, **options)


def assert_same(found, expected, within):
    assert_near(found, expected, within)
    assert found.dispersion == pytest.approx(expected.dispersion, rel=1e-12)
    assert found.lam == pytest.approx(expected.lam, rel=within)
    np.testing.assert_allclose(
        found.naive_table()["std_error"], expected.naive_table()["std_error"], rtol=within
    )


@pytest.fixture
def passes(monkeypatch):
    """The number of draws in each pass."""
    counts, draw = [], _core.draw_noise
    monkeypatch.setattr(_core, "draw_noise", lambda requests: counts.append(len(requests)) or draw(requests))
    return counts


@pytest.mark.parametrize(
    "case", ["plain", "weights and offset", "model", "sparse", "by columns", "an outlier"]
)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_it_is_the_noise_of_the_steps_one_by_one(family, case, passes, monkeypatch):
    (x, y), rng = sample(family, n=N, p=P), np.random.default_rng(1)
    options = {"family": family, "seed": 1, "gamma": 0.8} | {
        "weights and offset": {"weights": rng.exponential(size=N), "offset": 0.3 * rng.normal(size=N)},
        "model": {"variance": "model"},
    }.get(case, {})
    if case == "sparse":
        x = scipy.sparse.csr_array(x * (x > 0.5))
    elif case == "by columns":
        x = np.asfortranarray(x, dtype=np.float32)
    elif case == "an outlier":
        x[7, 20:] *= 30
    expected = stepwise(x, y, **options)
    assert not passes
    assert_same(st.fit(x, y, **options), expected, 1e-4)
    assert passes
    # With no allowance for a dispersion that was guessed, only rounding is left.
    monkeypatch.setattr(at_once, "hidden_share", lambda *_: 0.0)
    assert_same(st.fit(x, y, **options), expected, 1e-7)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_it_takes_one_pass(family, passes):
    x, y = sample(family, n=4 * N, p=P)
    st.fit(x, y, family=family, seed=1, lam=0.05)
    assert passes == [1]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_many_outcomes_share_that_pass(family, passes):
    x, y = sample(family, n=N, p=P)
    outcomes = np.c_[y, y[::-1], 1 - y, y * (x[:, 5] > 1)]
    results = st.fit_many(x, outcomes, family=family, seed=1)
    assert passes[0] >= 3  # The pilot of a rare outcome may take longer.
    for y, result in zip(outcomes.T, results, strict=True):
        assert_near(result, stepwise(x, y, family=family, seed=result.seed), 2e-3)


@pytest.mark.parametrize("option", ["frequency", "clusters", "absorb", "variance"])
def test_other_rows_take_the_steps_one_by_one(option, passes):
    x, y = sample(n=N, p=P)
    st.fit(x, y, seed=1, **{option: 1 + np.arange(N) % (3 if option == "frequency" else 100)})
    assert not passes


def test_an_exact_fit_is_still_refused(passes):
    x, _ = sample(n=N, p=P)
    with pytest.raises(st.InputError, match="fit y exactly"):
        st.fit(x, x[:, 0] - x[:, 1], seed=1)
    assert passes


def test_one_wild_count_does_not_set_the_dispersion(passes):
    x, _ = sample(n=N, p=P)
    y = np.random.default_rng(0).poisson(np.exp(x[:, 0])).astype(float)
    x[0, 0], y[0] = -30, 1
    found = st.fit(x, y, family="poisson", seed=1)
    assert_same(found, stepwise(x, y, family="poisson", seed=1), 1e-7)
    assert passes
    assert found.dispersion < 100
