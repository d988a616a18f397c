"""The middle of the sandwich: sums over rows or clusters, as tasks for a partition."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scorethin import _core
from scorethin._base.types import Floats
from scorethin._data.store import Part
from scorethin._losses import Cox, Family

from .noise import FULL_LEVERAGE, NoiseLaw
from .refit import Refit


class RowVariance(NamedTuple):
    """A row of leverage h counts robust r² / (1 - h)^power + model curvature + floor h + added."""

    robust: float = 1.0
    power: int = 0
    model: float = 0.0
    floor: float = 0.0
    dispersion: float = 0.0  # Times the curvature, in place of a residual that the fit passes through.
    added: Floats | None = None


class RowMeat(NamedTuple):
    meat: Floats
    of_noise: Floats  # The part of it that is the noise's known variance.
    contributions: Floats  # To each coefficient's variance, and their squares: Satterthwaite's sums.
    squared_contributions: Floats
    full_leverage_rows: int


@dataclass(frozen=True)
class Meat:
    family: Family
    fit: Refit
    law: NoiseLaw
    gamma: float
    noisy_residuals: bool  # Residuals of y - w / gamma, as in Algorithm 1.
    adds_noise: bool  # Raw residuals plus the noise's known covariance, as in Algorithm 2.

    @property
    def root(self) -> Floats:
        return np.linalg.cholesky(self.fit.bread).astype(np.float64)

    def _derivatives(self, part: Part) -> tuple[Floats, Floats]:
        score, curvature, _ = self.family.row_fit(part, self.fit.coef)
        return score - self.law.draw(part) / self.gamma if self.noisy_residuals else score, curvature

    def by_rows(self, rule: RowVariance, part: Part) -> RowMeat:
        if isinstance(self.family, Cox):
            return self._cox_rows(self.family, rule, part)
        if self.noisy_residuals:
            rows = _core.RowSum(part.design, None, (*self._derivatives(part), None), 1.0)
        else:
            rows = self.family.row_sum(part, self.fit.coef)
        if self.adds_noise:
            variance = self.law.rows(part).variance
            rule = rule._replace(added=variance if self.gamma == 1 else variance / self.gamma**2)
        (meat, of_noise), (sums, squares), full = rows.meat(
            self.fit.coef, self.fit.positions, self.fit.bread, rule
        )
        return RowMeat(meat, of_noise, sums, squares, full)

    def _cox_rows(self, family: Cox, rule: RowVariance, part: Part) -> RowMeat:
        """Score residuals are not multiples of the rows of X, so they are formed in full."""
        positions, bread, curvature = self.fit.positions, self.fit.bread, self._derivatives(part)[1]
        centred = family.centred_columns(part, curvature, positions)
        leverage = np.minimum(curvature * np.einsum("ij,ij->i", centred @ bread, centred), 0.99)
        scores = family.score_residuals(part, self.fit.coef, positions)
        scores *= np.sqrt(rule.robust / (1 - leverage) ** rule.power)[:, None]
        centred *= np.sqrt(rule.floor * leverage)[:, None]
        gram, loadings = self.noise_loadings(part)
        of_noise = gram + loadings @ loadings.T
        meat = scores.T @ scores + centred.T @ centred + of_noise
        contributions = np.square(scores @ bread)
        if loadings.shape[1] == len(part):
            contributions += np.square(loadings.T @ bread)
        return RowMeat(
            meat, of_noise, (bread @ meat @ bread).diagonal(), np.square(contributions).sum(axis=0), 0
        )

    def noise_loadings(self, part: Part) -> tuple[Floats, Floats]:
        width = len(self.fit.positions)
        if not self.adds_noise:
            return np.zeros((width, width)), np.zeros((width, 0))
        gram, loadings = self.law.loadings(part, self.fit.positions)
        return gram / self.gamma**2, loadings / self.gamma

    def pseudo_data(self, floor: float, part: Part) -> Floats:
        """The meat of Firth's pseudo-data, which keeps a column without events from looking precise."""
        positions = self.fit.positions
        if not floor:
            return np.zeros((len(positions), len(positions)))
        if isinstance(self.family, Cox):
            return replace(self, adds_noise=False).by_rows(RowVariance(robust=0.0, floor=floor), part).meat
        return part.gram(
            floor * self.family.row_fit(part, self.fit.coef, positions, self.fit.bread).leverage, positions
        )

    def cluster_totals(self, part: Part) -> Floats:
        """Each cluster's score, without a correction for leverage."""
        return part.cluster_totals(self._derivatives(part)[0], self.fit.positions)

    def cluster_moments(self, part: Part) -> tuple[Floats, Floats]:
        """Each cluster's score and its part of the Hessian, for clusters that span partitions."""
        positions, (score, curvature) = self.fit.positions, self._derivatives(part)
        hessians = [part.cluster_totals(curvature * x, positions) for x in part.design.columns(positions).T]
        return part.cluster_totals(score, positions), np.array(hessians)

    def effects_from_moments(self, power: float, totals: Floats, hessians: Floats) -> tuple[Floats, Floats]:
        """What `cluster_effects` gives, from the sums of `cluster_moments`."""
        leverages, vectors = np.linalg.eigh(self.root.T @ hessians.T @ self.root)
        directions, full = self.root @ vectors, leverages > FULL_LEVERAGE
        factors = np.where(full, 0.0, np.maximum(1 - leverages, 1e-300) ** -power)
        coordinates = factors * np.einsum("gjk,jg->gk", directions, totals)
        return np.einsum("gjk,gk->jg", directions, coordinates), np.einsum("gjk,gk->j", directions**2, full)

    def cluster_effects(self, power: float, part: Part) -> tuple[Floats, Floats]:
        """For all rows at once: each cluster's effect on the estimates, and each one's unseen variance."""
        positions, (score, curvature) = self.fit.positions, self._derivatives(part)
        design, clusters = part.design, part.clusters()
        if isinstance(self.family, Cox):
            # One set of rows carries the scores and another the curvature.
            assert part.rows.clusters is not None
            residuals = self.family.score_residuals(part, self.fit.coef, positions)
            stacked = np.vstack([residuals, self.family.centred_columns(part, curvature, positions)])
            design, positions = _core.Design(stacked, 1), np.arange(1, len(positions) + 1, dtype=np.int64)
            clusters = _core.Clusters(np.tile(part.rows.clusters, 2), part.n_clusters)
            score, curvature = (
                np.repeat([1.0, 0.0], len(part)),
                np.concatenate([np.zeros(len(part)), curvature]),
            )
        found = clusters.influences(design, positions, self.root, (score, curvature), power)
        return found[: len(positions)], found[len(positions) :].sum(axis=1)
