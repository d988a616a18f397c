"""The law of X ~ N(mean, 1), given that Y = X + spread * N(0, 1) lies between two limits, or outside gaps.

X is observed at zero. All arrays hold one entry for each of several such problems.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from scorethin._base.errors import ConvergenceError
from scorethin._base.types import Floats, Integers

_NODES = 32
_DEPTH = 27.0  # Integrals leave out what is below exp(-_DEPTH) of the integrand's peak.
_TOLERANCE = 1e-10
_MOST_STEPS = 200
_FARTHEST = 1e15  # A mean that is not reached by then counts as infinite.


@cache
def _rule() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights / 2


def _normal_quadrature(low: Floats, high: Floats, mean: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
    """For a normal density between limits: its log at the peak there, nodes, and weights relative to it."""
    nodes, weights = _rule()
    peak = np.clip(mean, low, high)
    distance = (peak - mean) / sd
    reach = 2 * _DEPTH / (np.sqrt(distance**2 + 2 * _DEPTH) + np.abs(distance))
    first = np.maximum((low - peak) / sd, -reach)
    length = (np.minimum((high - peak) / sd, reach) - first)[..., None]
    steps = first[..., None] + length * nodes
    relative = np.exp(-steps * (distance[..., None] + steps / 2)) * (length * weights)
    return -(distance**2) / 2, peak[..., None] + sd[..., None] * steps, relative


def _normal_quantile(log_below: Floats, log_above: Floats) -> Floats:
    from scipy.special import ndtri_exp

    size = -ndtri_exp(-np.logaddexp(0.0, np.abs(log_below - log_above)))
    return np.asarray(np.where(log_below < log_above, -size, size))


class Pivot(NamedTuple):
    low: Floats
    high: Floats
    spread: Floats

    def z(self, mean: Floats) -> Floats:
        """The normal quantile of P(X <= 0 | low <= Y <= high): standard normal at the true mean."""
        return _normal_quantile(*self.log_masses(mean))

    def log_masses(self, mean: Floats) -> Floats:
        """Of X <= 0 and of X > 0, each with Y between the limits, up to a constant.

        Given Y, the chance that X <= 0 is Phi(k), with k linear in Y. On either side of k = 0 we integrate
        the smaller of Phi(k) and Phi(-k). Times Y's density, that is a normal density times the slowly
        varying erfcx, so one short rule is accurate for any spread and however far out the mean is.
        """
        from scipy.special import erfcx

        spread, sd = self.spread, np.hypot(1.0, self.spread)
        knee = -mean * spread**2
        middle = np.clip(knee, self.low, self.high)
        low, high = np.stack([self.low, middle]), np.stack([middle, self.high])
        with np.errstate(divide="ignore", invalid="ignore"):
            peak, _, weights = _normal_quadrature(low, high, mean, sd)
            log_mass = peak + np.log(weights.sum(axis=-1))
            peak, nodes, weights = _normal_quadrature(low, high, np.zeros_like(mean), spread)
            k = np.abs(nodes - knee[:, None]) / (math.sqrt(2) * spread * sd)[:, None]
            log_smaller = peak - mean**2 / 2 + np.log((weights * erfcx(k)).sum(axis=-1) * spread / (2 * sd))
            # Rounding in huge exponents must not lift the smaller share above a half.
            log_smaller = np.minimum(log_smaller, log_mass - math.log(2))
            log_larger = log_mass + np.log1p(-np.exp(np.fmin(log_smaller - log_mass, -math.log(2))))
        return np.asarray(np.logaddexp(log_larger, log_smaller[::-1]))

    def means_at(self, targets: Floats) -> Floats:
        """The means at which z meets each row of `targets`, by secants within a shrinking bracket.

        Conditioning on Y itself would leave z the slope -spread / sd, and not conditioning the slope -1.
        The true slope lies between them, so each value of z bounds the root on both sides.
        """
        shape, wanted = targets.shape, targets.ravel()
        pivot = Pivot(*(np.broadcast_to(field, shape).ravel() for field in self))
        flattest = pivot.spread / np.hypot(1.0, pivot.spread)
        roots, open_ = np.empty(len(wanted)), np.arange(len(wanted))
        mean, slope = -wanted, np.ones(len(wanted))
        least, most, gap = np.full(len(wanted), -np.inf), np.full(len(wanted), np.inf), pivot.z(mean) - wanted
        for _ in range(_MOST_STEPS):
            least = np.maximum(least, mean + np.minimum(gap, gap / flattest))
            most = np.minimum(most, mean + np.maximum(gap, gap / flattest))
            secant = mean + gap / slope
            following = np.where((least <= secant) & (secant <= most), secant, (least + most) / 2)
            roots[open_] = following
            going = np.minimum(np.abs(following - mean), most - least) > _TOLERANCE * (1 + np.abs(mean))
            if not going.any():
                return roots.reshape(shape)
            open_, flattest, least, most, before, mean, earlier = (
                values[going] for values in (open_, flattest, least, most, mean, following, gap)
            )
            gap = Pivot(*(field[open_] for field in pivot)).z(mean) - wanted[open_]
            slope = np.clip((earlier - gap) / (mean - before), flattest, 1.0)
        raise ConvergenceError('The conditional intervals did not converge. Use inference="thinning".')


class GapPivot(NamedTuple):
    """Y lies in one of several pieces, a column for each. A problem with fewer is padded with empty ones."""

    low: Floats
    high: Floats
    spread: Floats

    @classmethod
    def outside(cls, gaps: list[Floats], spread: Floats) -> "GapPivot":
        limits = np.zeros((len(gaps), 1 + max(map(len, gaps), default=0), 2))
        for own, gap in zip(limits, gaps, strict=True):
            own.flat[: gap.size + 2] = [-np.inf, *gap.flat, np.inf]
        limits[limits[..., 0] == limits[..., 1]] = 0.0  # Beyond an endless gap.
        return cls(limits[..., 0], limits[..., 1], spread)

    def z(self, mean: Floats) -> Floats:
        rows, pieces = np.nonzero(self.low < self.high)
        masses = np.full((2, *self.low.shape), -np.inf)
        each = Pivot(self.low[rows, pieces], self.high[rows, pieces], self.spread[rows])
        masses[:, rows, pieces] = each.log_masses(mean[rows])
        return _normal_quantile(*np.logaddexp.reduce(masses, axis=2))

    def means_at(self, targets: Floats) -> Floats:
        """The means at which z meets each row of `targets`.

        z falls, but beside a gap at any rate. So steps double until they pass the root, and the Illinois
        form of false position closes in on it.
        """
        wanted, problem = targets.ravel(), np.indices(targets.shape)[-1].ravel()

        def excess(mean: Floats, among: Integers) -> Floats:
            return GapPivot(*(field[problem[among]] for field in self)).z(mean) - wanted[among]

        roots, open_ = np.empty(len(wanted)), np.arange(len(wanted))
        old, at_old = -wanted, excess(-wanted, open_)
        new = old + np.copysign(np.minimum(np.abs(at_old), 1.0) + _TOLERANCE, at_old)
        at_new = excess(new, open_)
        for _ in range(_MOST_STEPS):
            passed, lost = at_old * at_new <= 0, np.abs(new) > _FARTHEST
            roots[open_] = np.where(lost, np.copysign(np.inf, new), new)
            narrow = passed & (np.abs(new - old) <= _TOLERANCE * (1 + np.abs(new)))
            going = ~(lost | narrow | (np.abs(at_new) <= _TOLERANCE))
            if not going.any():
                return roots.reshape(targets.shape)
            open_, passed, old, new, at_old, at_new = (
                values[going] for values in (open_, passed, old, new, at_old, at_new)
            )
            mean = new + (new - old) * np.divide(
                at_new, at_old - at_new, np.full(len(new), 2.0), where=passed
            )
            at_mean = excess(mean, open_)
            stays = passed & (at_mean * at_new > 0)
            old, at_old = np.where(stays, old, new), np.where(stays, at_old / 2, at_new)
            new, at_new = mean, at_mean
        raise ConvergenceError('The full model\'s intervals did not converge. Use target="selected".')
