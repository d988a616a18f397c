"""The one-dimensional law behind conditional inference, against independent integrals."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from scorethin._inference.pivot import Pivot


def pivot_of(low, high, spread):
    return Pivot(*(np.array([value], dtype=float) for value in (low, high, spread)))


def z_by_integration(low, high, spread, mean):
    """Integrates over X, where the pivot integrates over Y."""

    def log_density(x):
        lower, upper = (low - x) / spread, (high - x) / spread
        lower, upper = np.where(lower > 0, -upper, lower), np.where(lower > 0, -lower, upper)
        top = special.log_ndtr(upper)
        return top + np.log(-np.expm1(special.log_ndtr(lower) - top)) - (x - mean) ** 2 / 2

    def log_integral(end):
        grid = np.linspace(0, end, 4001)
        values = log_density(grid)
        kept = grid[values > values.max() - 60]
        first, last = max(np.abs(kept).min() - 0.1, 0), np.abs(kept).max() + 0.1
        fine = np.sign(end) * np.linspace(first, last, 8001)
        values = log_density(fine)
        return values.max() + np.log(integrate.simpson(np.exp(values - values.max()), x=np.abs(fine)))

    below, above = log_integral(-300), log_integral(300)
    return np.sign(above - below) * special.ndtri_exp(min(below, above) - np.logaddexp(below, above))


@pytest.mark.parametrize("limits", [(-1, np.inf), (-np.inf, 0.2), (-0.5, 2), (0.7, 0.701), (3, np.inf)])
@pytest.mark.parametrize("spread", [0.3, 1, 8])
def test_agrees_with_integration_far_into_the_tails(limits, spread):
    for mean in (-60, -7, -1, 0, 0.4, 5, 60):
        expected = z_by_integration(*limits, spread, mean)
        assert pivot_of(*limits, spread).z(np.array([mean], float))[0] == pytest.approx(expected, abs=1e-6)


def test_without_noise_it_is_the_truncated_normal():
    for mean in (-6.0, 0.0, 3.0):
        expected = stats.norm.ppf(stats.truncnorm.cdf(0, -0.3 - mean, 2 - mean, loc=mean))
        assert pivot_of(-0.3, 2, 1e-6).z(np.array([mean]))[0] == pytest.approx(expected, abs=1e-6)


def test_without_limits_it_is_the_plain_statistic():
    means = np.array([-1e8, -500, -1, 0, 2, 1e4])
    pivot = Pivot(np.full(6, -np.inf), np.full(6, np.inf), np.ones(6))
    np.testing.assert_allclose(pivot.z(means), -means, rtol=1e-9, atol=1e-9)


def test_roots_are_found_and_lie_between_the_naive_and_the_thinned():
    rng, count = np.random.default_rng(0), 2000
    spread = 10 ** rng.uniform(-6, 6, count)
    down, up = np.where(rng.random((2, count)) < 0.3, np.inf, 10 ** rng.uniform(-3, 2, (2, count)))
    noise, sd = spread * rng.standard_normal(count), np.hypot(1, spread)
    pivot, target = Pivot(noise - down * sd, noise + up * sd, spread), rng.uniform(0.1, 8, count)
    low, high = pivot.means_at(np.stack([target, -target]))
    np.testing.assert_allclose(pivot.z(low), target, atol=1e-5)
    np.testing.assert_allclose(pivot.z(high), -target, atol=1e-5)
    ratio = (high - low) / (2 * target)
    assert (ratio > 1 - 1e-6).all()
    assert (ratio < sd / spread * (1 + 1e-6)).all()
