"""What the losses with absorbed effects share: their scores, allowing for what the effects took.

The store's columns are already less their effects under the prior weights. A leverage here is the
columns' share of what the effects leave of a row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from scorethin import _core
from scorethin._base.notes import Note, Notes, Rank
from scorethin._base.types import NO_POSITIONS, Floats, Integers
from scorethin._data.factors import Factors, Leverage
from scorethin._data.part import Part
from scorethin._data.store import Store
from scorethin._data.summary import Summary

from .base import Family, Fitted
from .scores import AddedNoise, AtFit, MeatRequest, RowFit, RowMeat, RowScores

_FITS_HELD = 2  # The pilot and one other.


def factors_of(part: Part) -> Factors:
    assert part.rows.factors is not None
    return part.rows.factors


@dataclass(frozen=True, eq=False)
class Weighted:
    """The effects, with each row weighted by the loss's curvature."""

    factors: Factors
    curvature: Floats

    @cached_property
    def projection(self) -> _core.Projection:
        return self.factors.projection(self.curvature)

    @cached_property
    def leverage(self) -> Leverage:
        return Leverage.of(self.factors, self.curvature, self.projection)

    def unseen_by_effects(self, score: Floats) -> Floats:
        return score - self.curvature * self.projection.fit(score)[1]


@dataclass(frozen=True, eq=False)
class _Given(RowScores):
    """Independent rows with these derivatives."""

    score: Floats
    curvature: Floats

    def row_sum(self, part: Part, coef: Floats) -> _core.RowSum:
        return _core.RowSum(part.design, None, (self.score, self.curvature, None), 1.0)

    def _derivatives(self, part: Part, fit: AtFit) -> tuple[Floats, Floats]:
        return self.score, self.curvature


def _by_small_groups(part: Part) -> Integers | None:
    """Clusters: each small group, and each row of the others."""
    factors = factors_of(part)
    if not (small := factors.small_groups()).any():
        return None
    groups = factors.codes[0]
    if small.all():
        return groups
    return pd.factorize(np.where(small[groups], groups, -1 - np.arange(len(part))))[0].astype(np.int64)


def _with_clusters(codes: Integers, count: int, part: Part) -> Part:
    return replace(part, rows=replace(part.rows, clusters=codes), n_clusters=count)


@dataclass(frozen=True)
class Absorbing(Family):
    groups_as_clusters: bool = False  # Whether small groups may serve as clusters, if none are given.

    has_intercept = False
    independent_rows = False
    canonical = False

    def without_effects(self, part: Part, projection: _core.Projection) -> Part:
        """With the outcome less its effects, if the loss allows that once and for all."""
        return part

    def _fitted(self, part: Part, coef: Floats) -> tuple[Floats, Weighted]:
        raise NotImplementedError

    def at(self, part: Part, coef: Floats) -> tuple[Floats, Weighted]:
        """The rows' scores, and the effects, at their best for these coefficients."""
        # However the rows are clustered, one outcome has the same fits.
        held: dict[bytes, tuple[Floats, Weighted]] = part.common.setdefault(("fits", id(part.rows.y)), {})
        known = held.pop(key := coef.tobytes(), None)
        if len(held) >= _FITS_HELD:
            del held[next(iter(held))]
        held[key] = known or self._fitted(part, coef)
        return held[key]

    def _within(self, part: Part, weighted: Weighted, positions: Integers) -> Part:
        """With the columns at `positions` less their effects under these weights."""
        return part

    def partialled(self, part: Part, coef: Floats, positions: Integers) -> Part:
        return self._within(part, self.at(part, coef)[1], positions)

    async def arranged(
        self, store: Store, summary: Summary, literal: bool
    ) -> tuple[Store, Summary | None, Notes]:
        """The residuals of a small group mix its rows' variances. The group's total misses nothing."""
        store, known, notes = await super().arranged(store, summary, literal)
        if store.n_clusters or not self.groups_as_clusters:
            return store, known, notes
        if (codes := await store.total(_by_small_groups)) is None:
            return store, known, notes
        count, text = int(codes.max()) + 1, "The residuals of a small absorbed group depend on each other."
        note = Note(Rank.READING, f"{text} Each is taken as a cluster.")
        return store.rewritten(partial(_with_clusters, codes, count), count), known, (*notes, note)

    def row_fit(
        self, part: Part, coef: Floats, positions: Integers = NO_POSITIONS, inverse: Floats | None = None
    ) -> RowFit:
        score, weighted = self.at(part, coef)
        if inverse is None:
            return RowFit(score, weighted.curvature, np.zeros(len(part)))
        within = self._within(part, weighted, positions) if inverse.ndim == 2 else part
        given = _Given(score, weighted.curvature / weighted.leverage.left)
        return RowFit(score, weighted.curvature, given.row_fit(within, coef, positions, inverse).leverage)

    def row_fits(self, jobs: Sequence[tuple[Fitted, Part]]) -> list[RowFit]:
        return [fit.family.row_fit(part, fit.coef, fit.positions, fit.inverse) for fit, part in jobs]

    @staticmethod
    def _restored(part: Part, score: Floats, weighted: Weighted, power: float = 0.5) -> Floats:
        """Scores that vary as the errors do, by row or in their totals over clusters."""
        if (clusters := part.rows.clusters) is None:
            return score / weighted.leverage.left**power
        cells = part.remember("cells", partial(weighted.factors.cells, clusters))
        return weighted.leverage.restored_by_cells(score, cells, power) if cells else score

    def noise(self, part: Part, coef: Floats, fit: RowFit, direct: Floats, factors: Floats | None) -> Floats:
        weighted = self.at(part, coef)[1]
        if factors is not None:
            direct = direct + factors * self._restored(part, fit.score, weighted)
        return weighted.unseen_by_effects(direct)

    def _as_independent(self, part: Part, noise: AddedNoise) -> AddedNoise:
        """The same noise, before the effects take their part of it."""
        if (factor := noise.rows.residual_factor) is None:
            return noise
        score = self._restored(part, noise.score(), self.at(part, noise.coef)[1])
        if part.rows.clusters is not None:
            return noise._replace(score=lambda: score)
        variance = noise.rows.variance + np.square(factor * score)
        return noise._replace(rows=noise.rows._replace(variance=variance, residual_factor=None))

    def noise_loadings(self, part: Part, noise: AddedNoise, positions: Integers) -> tuple[Floats, Floats]:
        within = self.partialled(part, noise.coef, positions)
        return super().noise_loadings(within, self._as_independent(part, noise), positions)

    def _scores(self, part: Part, fit: AtFit) -> tuple[Part, Floats, Weighted]:
        score, weighted = self.at(part, fit.coef)
        score = score if fit.shift is None else score + weighted.unseen_by_effects(fit.shift)
        return self._within(part, weighted, fit.positions), score, weighted

    @staticmethod
    def meats(requests: Sequence[MeatRequest]) -> list[RowMeat]:
        """Those of the regression with dummies, whose 1 - h is the effects' times the columns'."""
        found = []
        for loss, part, fit, rule, noise in requests:
            assert isinstance(loss, Absorbing)
            within, score, weighted = loss._scores(part, fit)
            left = weighted.leverage.left
            given = _Given(score / left ** (rule.power / 2), weighted.curvature / left)
            added = None if noise is None else loss._as_independent(part, noise)
            found += given.meats([MeatRequest(given, within, fit._replace(shift=None), rule, added)])
        return found

    def pseudo_data(self, part: Part, fit: AtFit) -> Floats:
        within, score, weighted = self._scores(part, fit)
        return _Given(score, weighted.curvature).pseudo_data(within, fit)

    def cluster_scores(self, part: Part, fit: AtFit) -> Floats:
        within, score, _ = self._scores(part, fit)
        return within.cluster_totals(score, fit.positions)

    def cluster_hessians(self, part: Part, fit: AtFit) -> Floats:
        within, score, weighted = self._scores(part, fit)
        return _Given(score, weighted.curvature).cluster_hessians(within, fit)

    def cluster_influences(self, part: Part, fit: AtFit, power: float) -> Floats:
        within, score, weighted = self._scores(part, fit)
        score = self._restored(part, score, weighted, power) if power else score
        return _Given(score, weighted.curvature).cluster_influences(within, fit, power)
