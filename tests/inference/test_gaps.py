"""The gaps of a line against a lasso that is solved afresh, and their pivot against quadrature."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from scorethin._inference.line import Lasso, Line
from scorethin._inference.pivot import GapPivot


def solve(hessian, score, limit):
    """The one pattern of signs that meets the optimality conditions."""
    for signs in map(np.array, itertools.product([-1, 0, 1], repeat=len(score))):
        free, coef = signs != 0, np.zeros(len(score))
        coef[free] = np.linalg.solve(hessian[np.ix_(free, free)], (score - signs * limit)[free])
        pull = score - hessian @ coef
        if (np.sign(coef) == signs).all() and (np.abs(pull) <= limit + 1e-10).all():
            return Lasso(coef, pull, limit, hessian)
    raise AssertionError


def test_gaps_are_where_a_fresh_lasso_leaves_the_columns_out():
    counts = []
    for seed in range(14):
        rng = np.random.default_rng(seed)
        root = rng.normal(size=(5, 4))
        hessian, limit = root.T @ root, np.array([0, 1, 1, 2.0])
        score, direction = 4 * rng.normal(size=4), rng.normal(size=4)
        lasso = solve(hessian, score, limit)
        wanted = 1 + np.flatnonzero(lasso.coef[1:])[: 1 + seed % 2]
        gaps = Line(lasso).gaps(direction, wanted, 0.0, 1e3)
        counts.append(len(gaps))
        for t in np.r_[gaps.ravel() - 1e-6, gaps.ravel() + 1e-6, np.linspace(-30, 30, 12)]:
            left_out = not solve(hessian, score + t * direction, limit).coef[wanted].all()
            assert left_out == ((gaps[:, 0] < t) & (t < gaps[:, 1])).any()
    assert max(counts) > 1


def test_the_search_reaches_a_distant_null_but_no_farther_than_it_must():
    line = Line(solve(np.eye(1), np.array([50.0]), np.array([2.0])))
    np.testing.assert_allclose(line.gaps(np.ones(1), np.array([0]), -50.0, 8.0), [[-52, -48]])
    assert not len(line.gaps(np.ones(1), np.array([0]), 0.0, 8.0))


GAPS = [np.zeros((0, 2)), np.array([[-4.2, -0.01]]), np.array([[-6, -3.5], [-2, -0.3], [0.4, 1.5]])]


def share_below_zero(gaps, spread, mean):
    def density(x):
        cuts = np.heaviside(gaps - x, 0) if spread < 1e-6 else stats.norm.cdf((gaps - x) / spread)
        return np.exp(-((x - mean) ** 2) / 2) * (1 - np.diff(cuts).sum())

    below, above = (
        integrate.quad(density, *ends, points=gaps.ravel(), epsabs=1e-13)[0] for ends in ((-15, 0), (0, 15))
    )
    return below / (below + above)


@pytest.mark.parametrize("spread", [1e-9, 0.3, 2.0])
def test_the_roots_have_the_tail_probabilities_that_quadrature_gives(spread):
    pivot, targets = GapPivot.outside(GAPS, np.full(3, spread)), np.array([-1.96, 0.5])
    means = pivot.means_at(np.repeat(targets[:, None], 3, axis=1))
    found = [[share_below_zero(gaps, spread, mean) for gaps, mean in zip(GAPS, row)] for row in means]  # noqa: B905
    np.testing.assert_allclose(stats.norm.ppf(found).T, [targets] * 3, atol=1e-6)


@pytest.mark.parametrize("spread", [1e-9, 1e-3, 1.0, 1e6])
@pytest.mark.parametrize(("room", "length"), [(0, 4), (1e-12, 4), (1e-3, 500), (3, 1e4), (400, 4)])
def test_intervals_are_finite_however_near_or_long_the_gap(spread, room, length):
    scale = np.hypot(1, spread)
    pivot = GapPivot.outside([scale * np.array([[-room - length, -room]])], np.array([spread]))
    low, median, high = pivot.means_at(np.array([[2.0], [0.0], [-2.0]]))[:, 0]
    assert -scale * (length + 10) < low < median < high < 10
