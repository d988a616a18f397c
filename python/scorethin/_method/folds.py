"""Dealing the rows into the folds of a cross-validation, and their noise with them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from scorethin._base.streams import Stream, folds, generator, normals
from scorethin._base.types import Floats, Integers
from scorethin._data.objective import Objective
from scorethin._data.part import Part
from scorethin._data.rows import Rows
from scorethin._losses import Family
from scorethin._losses.scores import weighted

from .noise_law import NoiseLaw

_TABULATED = 256  # A larger count is split by the normal approximation.


@dataclass(frozen=True)
class Folds:
    """Whole clusters go to one fold, or whole absorbed groups. Otherwise a row's copies are split."""

    seed: int
    count: int

    def of(self, part: Part) -> Integers:
        return part.remember(self, partial(self._dealt, part))

    def _dealt(self, part: Part) -> Integers:
        clusters, factors = part.rows.clusters, part.rows.factors
        if factors is not None and (groups := factors.folds_hold(clusters, self.count)) is not None:
            return folds(self.seed, 0, int(groups.max()) + 1, self.count)[groups]
        if clusters is None:
            return folds(self.seed, part.rows.first_row, len(part), self.count)
        return folds(self.seed, 0, part.n_clusters, self.count)[clusters]

    def _shares(self, part: Part) -> Floats | None:
        """For each fold, the share of each row's copies in it. None if rows go whole."""
        if part.rows.frequency is None or part.rows.clusters is not None:
            return None

        def split() -> Floats:
            whole = np.equal.outer(np.arange(self.count), self.of(part))
            return np.where(
                part.rows.frequency == 1, whole, _multinomial_shares(self.seed, part.rows, self.count)
            )

        return part.remember((self, "shares"), split)

    def sums(self, law: NoiseLaw, part: Part) -> tuple[Floats, Floats]:
        """Each fold's noise in the summed score, and its weight."""
        if (shares := self._shares(part)) is None:
            fold = self.of(part)
            noise = law.draws(part, (fold == k for k in range(self.count)))
            weights = np.bincount(fold, part.rows.weights, self.count).astype(np.float64)
        else:  # Independent noises for the copies, given their total.
            draws = [
                np.sqrt(share) * own for share, own in zip(shares, self._further(law, part), strict=True)
            ]
            rest = law.draw(part) - sum(draws)
            noise = [own + share * rest for share, own in zip(shares, draws, strict=True)]
            weights = weighted(shares, part.rows.weights).sum(axis=1)
        return np.array(part.cross_each(noise)), weights

    def _further(self, law: NoiseLaw, part: Part) -> Iterable[Floats]:
        """Another draw of the rows' noise for each fold."""
        if law.pilot.family.scalar_scores:
            draws = _draws(self.seed, Stream.COUNT_NOISE, part.rows, self.count)
            return np.asarray(np.sqrt(law.rows(part).variance) * draws)
        seeds = generator(self.seed, Stream.COUNT_NOISE).integers(2**48, size=self.count).tolist()
        return (replace(law, seed=seed).draw(part) for seed in seeds)

    def objective(
        self, family: Family, fold: int, inside: bool, total_weight: float, part: Part
    ) -> Objective:
        shares = self._shares(part)
        if shares is None and (coded := family.on_fold(part, total_weight, self.of(part), fold, inside)):
            return coded
        held = (self.of(part) == fold).astype(np.float64) if shares is None else shares[fold]
        return family.objective(part, total_weight, weighted(held if inside else 1 - held, part.rows.weights))


def _draws(seed: int, stream: Stream, rows: Rows, n_folds: int) -> Floats:
    """A row for each fold."""
    return (
        normals(seed, stream, rows.first_row * n_folds, len(rows.y) * n_folds).reshape(-1, n_folds).T.copy()
    )


@lru_cache(maxsize=32)
def _distributions(folds_left: int) -> Floats:
    """The binomial distribution functions end to end. That of n copies is raised by n, so they ascend."""
    from scipy.special import bdtr

    copies, taken = np.indices((_TABULATED + 1, _TABULATED + 1))
    return np.asarray(copies + bdtr(np.minimum(taken, copies), copies, 1 / folds_left)).ravel()


def _multinomial_shares(seed: int, rows: Rows, n_folds: int) -> Floats:
    """Each copy falls independently, since equal shares would make every fold the same table.

    Quantiles, unlike a generator's binomials, depend on no other row.
    """
    from scipy.special import ndtr

    assert rows.frequency is not None
    left, counts = rows.frequency.copy(), _draws(seed, Stream.COUNT_FOLDS, rows, n_folds)
    for draws, folds_left in zip(counts, range(n_folds, 1, -1), strict=False):
        taken = np.rint((left + draws * np.sqrt(left * (folds_left - 1))) / folds_left)
        few = left <= _TABULATED
        places = np.searchsorted(_distributions(folds_left), left[few] + ndtr(draws[few]))
        taken[few] = places - left[few] * (_TABULATED + 1)
        draws[:] = np.clip(taken, 0, left)
        left -= draws
    counts[-1] = left
    return counts / rows.frequency
