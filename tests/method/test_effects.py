"""Double selection against independent oracles, and in simulations."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse

import effects_reference
import scorethin as st
from partitioned_cases import cut, table

FAMILIES = ["gaussian", "binomial", "probit", "poisson", "negative_binomial", "gamma", "huber", "cox"]


def confounded(seed, n=200, p=20, family="gaussian"):
    """The effect of x0 is 0.5. Its confounders x1 and x2 are weak in y, and x3 acts on y alone."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    x[:, 1:] += 0.5 * np.roll(x[:, 1:], 1, axis=1)
    x[:, 0] = 0.5 * x[:, 0] + 0.6 * x[:, 1] + 0.3 * x[:, 2]
    eta = 0.5 * x[:, 0] + 0.1 * x[:, 1] + 0.05 * x[:, 2] + 0.6 * x[:, 3]
    if family in ("binomial", "probit"):
        return x, eta + rng.logistic(size=n) > 0
    if family in ("poisson", "negative_binomial"):
        return x, rng.poisson(np.exp(eta) * (1 if family == "poisson" else rng.gamma(4, 0.25, n)))
    if family == "cox":
        return x, np.column_stack([rng.exponential(np.exp(-eta)), rng.random(n) < 0.8])
    return x, rng.gamma(4, np.exp(eta) / 4) if family == "gamma" else eta + rng.normal(size=n)


def numbers(names):
    return [int(name[1:]) for name in names]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["plain", "weights", "clusters", "poisson", "wide"])
def test_agrees_with_plain_numpy(kind, seed):
    family, rng = "poisson" if kind == "poisson" else "gaussian", np.random.default_rng(seed)
    x, y = confounded(seed, *(80, 170) if kind == "wide" else (), family=family)
    extra = {"weights": rng.uniform(0.2, 3, 200), "clusters": rng.integers(40, size=200)}
    extra = {kind: extra[kind]} if kind in extra else {}
    controls, estimate, error = effects_reference.double_selection(x, y, poisson=kind == "poisson", **extra)
    result = st.effects(x, y, treatment=0, family=family, stabilize=False, **extra)
    assert numbers(result.controls) == controls
    np.testing.assert_allclose(result.table().iloc[0, :2], [estimate, error], rtol=1e-6)


def test_several_treatments_are_one_regression():
    x, y = confounded(0)
    result = st.effects(x, y, treatment=["x0", "x7"], keep="x12")
    assert {"x1", "x2", "x3", "x12"} <= set(result.controls)
    expected = sm.OLS(y, sm.add_constant(x[:, [0, 7, *numbers(result.controls)]])).fit(cov_type="HC3")
    np.testing.assert_allclose(result.coef, expected.params[1:3], rtol=1e-8)
    np.testing.assert_allclose(result.cov, expected.cov_params()[1:3, 1:3], rtol=1e-8)


def test_cox_with_strata_and_an_offset_agrees_with_statsmodels():
    x, y = confounded(0, 300, family="cox")
    strata, offset = np.arange(300) % 3, 0.2 * x[:, 9]
    result = st.effects(x, y, treatment=0, family="cox", strata=strata, offset=offset, stabilize=False)
    assert {"x1", "x2", "x3"} <= set(result.controls)
    columns = x[:, [0, *numbers(result.controls)]]
    expected = sm.PHReg(y[:, 0], columns, y[:, 1], strata=strata, offset=offset, ties="efron").fit()
    assert result.coef["x0"] == pytest.approx(expected.params[0], rel=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_units_and_storage_do_not_matter(family):
    x, y = confounded(1, 300, 70, family)
    rng = np.random.default_rng(0)
    x[:, 5:] *= rng.random((300, 65)) < 0.3
    weights, units = rng.uniform(0.5, 2, 300), 10.0 ** rng.integers(-6, 7, 70)
    expected = st.effects(x, y, treatment=0, family=family, weights=weights)
    assert {"x1", "x2", "x3"} <= set(expected.controls)
    found = st.effects(sparse.csr_array(x * units), y, treatment=0, family=family, weights=weights * 1e-7)
    assert found.controls == expected.controls
    np.testing.assert_allclose(found.table().iloc[0, :2] * units[0], expected.table().iloc[0, :2], rtol=1e-5)


@pytest.mark.parametrize(("family", "clustered"), [("gaussian", False), ("binomial", True), ("cox", False)])
def test_all_is_each_column_in_turn(family, clustered):
    x, y = confounded(2, 300, 12, family)
    options = {"family": family, "clusters": np.arange(300) // 5 if clustered else None}
    every = st.effects(x, y, treatment="all", **options)
    for name in ("x0", "x3", "x8"):
        alone = st.effects(x, y, treatment=name, **options)
        assert every.controls_of(name) == alone.controls
        np.testing.assert_allclose(every.table().loc[name], alone.table().loc[name], rtol=1e-6)
    # x0 and x1 are estimated in different models, with nearly the correlation that one model gives them.
    both, apart = (each.cov.loc[["x0", "x1"], ["x0", "x1"]].to_numpy() for each in (
        st.effects(x, y, treatment=[0, 1], **options), every))  # fmt: skip
    assert apart[0, 1] == pytest.approx(both[0, 1], rel=0.2)
    assert np.linalg.eigvalsh(every.cov).min() > 0


@pytest.mark.parametrize(
    ("outcome", "treatment", "options"),
    [
        ("real", "all", {"weights": "weight"}),
        ("successes", "colour", {"family": "binomial", "trials": "tries", "clusters": "site"}),
        ("count", "x0", {"family": "negative_binomial", "offset": "shift", "keep": "x4"}),
    ],
)
def test_partitions_give_the_result_in_memory(outcome, treatment, options):
    data, formula = table(), f"{outcome} ~ x0 + I(x0 + x2) + x1 + x3 + x4 + colour"
    expected = st.effects_formula(formula, data, treatment=treatment, **options)
    found = st.effects_formula(formula, cut(data, [250]), treatment=treatment, n_threads=1, **options)
    assert (found.controls, found.notes) == (expected.controls, expected.notes)
    np.testing.assert_allclose(found.table(), expected.table(), rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_treatments_share_their_passes(family, tmp_path):
    x, y = confounded(0, 500, 30, family)
    np.save(tmp_path / "x.npy", x)
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    one, every = (st.effects(x, y, treatment=own, family=family, n_threads=1) for own in (0, "all"))
    assert every.n_passes < 2 * one.n_passes


def test_a_confounder_beside_its_near_twin_is_found():
    """Their difference confounds. It is a small part of either, and a plain lasso penalises it away."""
    rng = np.random.default_rng(0)
    x, gap = rng.normal(size=(500, 20)), rng.normal(size=500)
    x[:, 2] = x[:, 1] + 0.02 * gap
    x[:, 0] += x[:, 1] + gap
    result = st.effects(x, gap + rng.normal(size=500), treatment=0)
    assert {"x1", "x2"} <= set(result.controls)


def test_a_rare_confounder_is_found():
    """Its own large residuals would otherwise raise its penalty out of reach."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 50))
    x[:, 1] = np.arange(400) < 4
    x[:, 0] += 8 * x[:, 1]
    assert "x1" in st.effects(x, 8 * x[:, 1] + rng.normal(size=400), treatment=0).controls


def test_covers_where_a_kept_column_does_not():
    """120 repetitions: the Monte Carlo error at 0.9 is 0.027."""
    covered = []
    for seed in range(120):
        x, y = confounded(seed, 150, 12)
        tables = st.effects(x, y, treatment=0).table(0.9), st.fit(x, y, keep=0, seed=seed).table(0.9)
        covered.append([each.loc["x0", "conf_low"] < 0.5 < each.loc["x0", "conf_high"] for each in tables])
    effects, kept = np.mean(covered, axis=0)
    assert 0.83 < effects < 0.97
    assert kept < 0.83


def test_p_values_are_uniform_when_nothing_has_an_effect():
    """400 p-values: the Monte Carlo error at 0.1 is 0.015, and a little more for their correlation."""
    found = []
    for seed in range(40):
        x, y = confounded(seed, 150, 10)[0], np.random.default_rng([seed, 1]).normal(size=150)
        found.append(st.effects(x, y, treatment="all").table(adjust="bh"))
    assert 0.05 < np.mean([each["p_value"] < 0.1 for each in found]) < 0.15
    assert sum((each["p_adjusted"] < 0.1).any() for each in found) <= 9  # 4 are expected, give or take 2.


def points_to_effects(result):
    return [note for note in result.notes if "use effects" in note]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_fit_notes_left_out_columns_that_predict_a_kept_one(family):
    x, y = confounded(0, 300, 70, family)
    x[:, 60] = np.random.default_rng(1).normal(size=300)
    options = {"family": family, "seed": 1, "lam": 10.0}
    (note,) = points_to_effects(st.fit(x, y, keep=[0, 60], **options))
    assert "('x1'," in note
    assert "the kept 'x0'." in note
    assert not points_to_effects(st.fit(x, y, keep=60, **options))
    # Now x2 predicts x0 only through x1.
    x[:, 0] -= 0.3 * x[:, 2]
    assert "'x2'" in points_to_effects(st.fit(x, y, keep=0, **options))[0]
    (note,) = points_to_effects(st.fit(x, y, keep=[0, 1], **options))
    assert "the kept 'x1'." in note


@pytest.mark.parametrize("family", ["cox", "huber"])
def test_losses_that_need_more_than_sums_agree_in_partitions(family):
    import dask.array as da

    x, y = confounded(0, 400, 12, "gaussian")
    options = {"treatment": 0, "family": family}
    if family == "cox":
        y, options["strata"] = (
            np.column_stack([np.exp(-y / 3), np.arange(400) % 4 > 0]),
            np.arange(400) // 200,
        )
    found, expected = (st.effects(own, y, **options) for own in (da.from_array(x, (200, -1)), x))
    assert found.controls == expected.controls
    np.testing.assert_allclose(found.table(), expected.table(), rtol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_check_of_kept_columns_adds_at_most_one_pass(family, tmp_path, monkeypatch):
    async def no_check(*arguments):
        return ()

    x, y = confounded(0, 500, 30, family)
    np.save(tmp_path / "x.npy", x)
    options = {"family": family, "keep": [0], "lam": 10.0, "seed": 1}
    checked = st.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), y, **options)
    monkeypatch.setattr("scorethin._method.thinning.confounded_kept", no_check)
    unchecked = st.fit(np.load(tmp_path / "x.npy", mmap_mode="r"), y, **options)
    assert "use effects" in checked.notes[0]
    assert checked.n_passes <= unchecked.n_passes + 1
