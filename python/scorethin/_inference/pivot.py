"""The law of X ~ N(mean, 1), given that Y = X + spread * N(0, 1) lies between two limits.

X is observed at zero. All arrays hold one entry for each of several such problems.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from scorethin._base.errors import ConvergenceError
from scorethin._base.types import Floats

_NODES = 32
_DEPTH = 27.0  # Integrals leave out what is below exp(-_DEPTH) of the integrand's peak.
_TOLERANCE = 1e-10
_MOST_STEPS = 200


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


class Pivot(NamedTuple):
    low: Floats
    high: Floats
    spread: Floats

    def z(self, mean: Floats) -> Floats:
        """The normal quantile of P(X <= 0 | low <= Y <= high): standard normal at the true mean.

        Given Y, the chance that X <= 0 is Phi(k), with k linear in Y. On either side of k = 0 we integrate
        the smaller of Phi(k) and Phi(-k). Times Y's density, that is a normal density times the slowly
        varying erfcx, so one short rule is accurate for any spread and however far out the mean is.
        """
        from scipy.special import erfcx, ndtri_exp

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
        below, above = np.logaddexp([log_larger[0], log_larger[1]], [log_smaller[1], log_smaller[0]])
        size = -ndtri_exp(-np.logaddexp(0.0, np.abs(below - above)))
        return np.asarray(np.where(below < above, -size, size))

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
