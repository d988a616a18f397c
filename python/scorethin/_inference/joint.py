"""The law of a Wald statistic whose covariance was estimated from few clusters.

Such a covariance is too small in some directions, and a test of many hypotheses finds them. Whitened, it
is taken as `estimated` times a Wishart matrix, with the identity for the rest. The noise that was drawn
has the covariance that was estimated, so the estimate's own covariance holds `drawn` times that matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from scorethin._base.streams import Stream, generator
from scorethin._base.types import Floats

_EIGENVALUES = 20_000


class Clustering(NamedTuple):
    df: float  # The Wishart matrix's.
    estimated: float
    drawn: float


def _wishart_eigenvalues(size: int, df: float) -> Floats:
    """Draws for a Wishart matrix with mean one, from its bidiagonal factor."""
    rank, draws = min(size, math.floor(df)), generator(0, Stream.JOINT_TESTS)
    steps, count = np.arange(rank), max(_EIGENVALUES // size // math.isqrt(size), 10)
    factor = np.zeros((count, rank, rank))
    factor[:, steps, steps] = np.sqrt(draws.chisquare(max(size, df) - steps, (count, rank)))
    factor[:, steps[1:], steps[:-1]] = np.sqrt(draws.chisquare(rank - steps[1:], (count, rank - 1)))
    return np.pad(np.linalg.svd(factor, compute_uv=False) ** 2 / df, ((0, 0), (0, size - rank)))


def clustered_p_value(statistic: float, size: int, clustering: Clustering) -> float:
    from scipy.special import chdtrc, fdtrc

    df, estimated, drawn = clustering
    if estimated > 1 - 1e-9 and not drawn:  # Hotelling's law.
        spare = max(df - size, 0.0) + 1
        return float(fdtrc(size, spare, statistic * spare / (max(df, size) * size)))
    values = _wishart_eigenvalues(size, df)
    weights = (drawn * values + 1 - drawn) / np.maximum(estimated * values + 1 - estimated, 1e-9)
    # Given the matrix, the statistic is a weighted sum of squares, which a scaled chi-squared matches.
    total, squares = weights.sum(axis=1), np.square(weights).sum(axis=1)
    return float(chdtrc(total**2 / squares, statistic * total / squares).mean())
