"""The solver against cvxpy and the optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as hs

import scorethin as st
from reference import GLMS, SHAPE, design, kkt_violation, outcome, sample, shape_option

# cvxpy is asked for more digits than it can always certify.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def cvxpy_loss(family, eta, y):
    return {
        "gaussian": lambda: cp.square(y - eta) / 2,
        "binomial": lambda: cp.logistic(eta) - cp.multiply(y, eta),
        "poisson": lambda: cp.exp(eta) - cp.multiply(y, eta),
        "negative_binomial": lambda: (
            cp.multiply(y + SHAPE, cp.logistic(eta - np.log(SHAPE))) - cp.multiply(y, eta)
        ),
        "gamma": lambda: cp.multiply(y, cp.exp(-eta)) + eta,
    }[family]()


def solve(loss, penalty):
    cp.Problem(cp.Minimize(loss + penalty)).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
    )


@pytest.mark.parametrize("family", [*GLMS, "gamma"])
@pytest.mark.parametrize(("standardize", "intercept"), [(True, True), (False, True), (True, False)])
def test_matches_cvxpy(family, standardize, intercept):
    x, y = sample(family, n=120)
    rng = np.random.default_rng(1)
    weights, offset, factors = (
        rng.uniform(0.5, 2, 120),
        rng.normal(0, 0.2, 120),
        np.r_[0, rng.uniform(0.5, 2, 7)],
    )
    sd = np.sqrt(np.cov(x.T, aweights=weights, ddof=0).diagonal()) if standardize else 1
    constant, coef = cp.Variable(), cp.Variable(8)
    loss = weights @ cvxpy_loss(family, x @ coef + offset + (constant if intercept else 0), y) / weights.sum()
    solve(loss, 0.05 * cp.norm1(cp.multiply(factors * sd, coef)))
    options = {"standardize": standardize, "intercept": intercept, **shape_option(family)}
    fit = st.lasso(
        x, y, family=family, lam=0.05, weights=weights, offset=offset, penalty_factor=factors, **options
    )
    np.testing.assert_allclose(fit.coef, coef.value, atol=2e-5)
    assert fit.intercept == pytest.approx(constant.value if intercept else 0, abs=2e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("standardize", [True, False])
def test_group_lasso_matches_cvxpy(family, standardize):
    x, y = sample(family, n=150, p=9)
    groups, centred = np.array([0, 1, 0, 2, 2, 2, 3, 3, 4]), x - x.mean(axis=0)
    constant, coef, penalty = cp.Variable(), cp.Variable(9), 0
    for own in (np.flatnonzero(groups == g) for g in range(5)):
        size = cp.norm2(centred[:, own] @ coef[own]) / np.sqrt(150) if standardize else cp.norm2(coef[own])
        penalty += 0.05 * np.sqrt(len(own)) * size
    solve(cp.sum(cvxpy_loss(family, x @ coef + constant, y)) / 150, penalty)
    fit = st.lasso(x, y, family=family, lam=0.05, groups=groups, standardize=standardize)
    np.testing.assert_allclose(fit.coef, coef.value, atol=3e-5)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    family=hs.sampled_from([*GLMS, "gamma", "probit"]),
    n=hs.integers(25, 700),
    p=hs.integers(1, 150),
    correlation=hs.sampled_from([0.0, 0.5, 0.95]),
    lam=hs.sampled_from([0.003, 0.02, 0.1, 5.0]),
    layout=hs.sampled_from([np.ascontiguousarray, np.asfortranarray, scipy.sparse.csr_array]),
    seed=hs.integers(0, 2**16),
)
def test_solutions_meet_the_optimality_conditions(family, n, p, correlation, lam, layout, seed):
    rng = np.random.default_rng(seed)
    x = design(rng, n, p, correlation) * (rng.random((n, p)) < rng.choice([0.2, 1.0], p))
    y, weights = outcome(rng, family, 0.7 * x[:, 0]), rng.uniform(0.2, 2, n)
    fit = st.lasso(layout(x), y, family=family, lam=lam, weights=weights, **shape_option(family))
    assert kkt_violation(family, x, y, fit, weights) < 1e-6


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_subsampled_hessian_does_not_change_the_solution(family, order):
    rng = np.random.default_rng(0)
    x = design(rng, 40_000, 90)
    x[:, 5] = np.isin(np.arange(40_000), np.arange(600, 640))  # Rare, and all in one block of rows.
    y = outcome(rng, family, 0.3 * x[:, 0] + x[:, 5])
    fit = st.lasso(np.asarray(x, order=order), y, family=family, lam=1e-4)
    assert kkt_violation(family, x, y, fit) < 1e-6


@pytest.mark.parametrize(
    ("family", "n", "p"), [("gaussian", 200, 20), ("gaussian", 60, 900), ("binomial", 60, 300)]
)
def test_a_path_starts_empty_and_is_optimal_throughout(family, n, p):
    x, y = sample(family, n, p)
    path = st.lasso(x, y, family=family, lam="path", n_lams=30)
    assert path.coef.shape == (30, p)
    assert not path.coef[0].any()
    assert st.lasso(x, y, family=family, lam=0.999 * path.lam[0]).coef.any()
    for lam, intercept, coef in zip(path.lam, path.intercept, path.coef, strict=True):
        assert kkt_violation(family, x, y, st.LassoFit(lam, intercept, coef, path.names, [])) < 1e-6


def test_a_sequence_of_lams_keeps_its_order():
    x, y = sample()
    path = st.lasso(x, y, lam=[0.01, 0.5, 0.1])
    for lam, coef in zip([0.01, 0.5, 0.1], path.coef, strict=True):
        np.testing.assert_allclose(coef, st.lasso(x, y, lam=lam).coef, atol=1e-7)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_outcomes_may_be_any_real_number(family):
    x, y = sample(family)
    noisy = st.thin(x, y, family=family, seed=1).selection
    assert noisy.min() < 0
    assert kkt_violation(family, x, noisy, st.lasso(x, noisy, family=family, lam=0.02)) < 1e-6


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_an_unbounded_objective_is_an_error_that_names_the_column(family):
    x, y = sample(family)
    x[:, 7], y[:4] = np.arange(300) < 4, -2.0
    with pytest.raises(st.NoSolutionError, match="'x7'"):
        st.lasso(x, y, family=family, lam=0.001)


def test_a_solver_that_runs_out_of_iterations_raises(monkeypatch):
    from scorethin._method.solver import Settings, Solver

    monkeypatch.setattr(Solver, "_settings", lambda *_: Settings(1e-9, 1.0, 1, 100))
    with pytest.raises(st.ConvergenceError, match="limit of iterations"):
        st.lasso(*sample("binomial"), family="binomial", lam=0.001)
