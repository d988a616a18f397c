"""lam="cv"."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import scorethin as st
from reference import FAMILIES, sample
from scorethin._base.streams import folds


@pytest.mark.parametrize("clusters", [None, np.arange(300) // 10])
def test_the_curve_is_that_of_the_selection_outcomes(clusters):
    x, y = sample()
    result = st.fit(x, y, lam="cv", cv_folds=5, clusters=clusters, seed=1)
    noisy, scaled = st.thin(x, y, clusters=clusters, seed=1).selection, x / x.std(axis=0)
    fold = folds(1, 0, 300, 5) if clusters is None else folds(1, 0, 30, 5)[clusters]
    assert np.bincount(fold).tolist() == [60] * 5

    def held_out_loss(lam, k):
        model = Lasso(lam, tol=1e-12).fit(scaled[fold != k], noisy[fold != k])
        return np.mean((noisy - model.predict(scaled))[fold == k] ** 2) / 2

    curve = result.cv[::5]
    losses = np.array([[held_out_loss(lam, k) for k in range(5)] for lam in curve["lam"]])
    np.testing.assert_allclose(curve["loss"], (losses - losses[0]).mean(axis=1), atol=1e-6)


def test_selection_sees_nothing_but_the_noisy_outcomes():
    x, y = sample()
    noise, other = np.random.default_rng(1).normal(size=(2, 300))
    first, second = (st.fit(x, y + shift, noise=noise - shift, lam="cv", seed=1) for shift in (0, other))
    assert first.selected == second.selected
    np.testing.assert_allclose(first.cv, second.cv, atol=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_minimum_and_one_standard_error_rules(family):
    x, y = sample(family, n=400)
    best, sparse = (st.fit(x, y, family=family, lam=rule, cv_folds=5, seed=1) for rule in ("cv", "cv_1se"))
    curve = best.cv.set_index("lam")
    assert best.lam == curve["loss"].idxmin()
    assert sparse.lam == curve.index[curve["loss"] <= curve.loc[best.lam, ["loss", "std_error"]].sum()].max()
    assert {"x0", "x1"} <= set(best.selected)
    np.testing.assert_allclose(st.fit(x, y, family=family, lam=best.lam, seed=1).table(), best.table())


def test_fewer_clusters_than_folds():
    x, y = sample()
    assert np.isfinite(st.fit(x, y, lam="cv", clusters=np.arange(300) % 4, seed=1).cv.to_numpy()).all()
