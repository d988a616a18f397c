"""Cox's proportional hazards. Risk sets tie rows together, so a partition must hold whole strata."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from scorethin import _core
from scorethin._base.errors import InputError
from scorethin._base.notes import Notes
from scorethin._base.types import NO_POSITIONS, Floats, Integers
from scorethin._data.objective import Answer, Callback, Evaluation, Objective, Query, evaluate
from scorethin._data.store import Dataset, Part
from scorethin._data.summary import Summary

from .base import Family
from .outcomes import SurvivalOutcome
from .scores import AddedNoise, AtFit, MeatRequest, RowFit, RowMeat, RowVariance
from .small_strata import clustered_by_small_strata

# Up to this many values in the columns asked for, the exact Hessian costs little.
_SMALL = 100_000


@dataclass(frozen=True)
class Cox(SurvivalOutcome, Family):
    name = "cox"
    ratio = "hazard ratio"
    has_intercept = False
    can_separate = True
    independent_rows = False
    plain_noise = "residual"
    has_firth = False
    firth_floor = 0.5
    why_not_outcome = "the partial likelihood is not linear in the times or the events"

    def adapt(self, summary: Summary, intercept: bool) -> Self:
        if summary.n_events == 0:
            raise InputError("Every row is censored: a Cox model needs events.")
        return self

    def check_noise(self, variance: str) -> None:
        if variance in ("model", "known"):
            raise InputError(
                "A Cox model's noise comes from its score residuals. Use variance='auto' or 'residual'."
            )

    async def arranged(
        self, store: Dataset, summary: Summary, literal: bool
    ) -> tuple[Dataset, Summary | None, Notes]:
        store, notes = await clustered_by_small_strata(store) if summary.has_strata else (store, ())
        return store, summary, notes

    def has_dispersion(self, summary: Summary) -> bool:
        return False

    def rarer_events(self, summary: Summary) -> float:
        return summary.n_events

    def null_curvature(self, summary: Summary) -> float:
        return summary.n_events / summary.n_rows

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    @staticmethod
    def _risk_sets(part: Part, weights: Floats | None) -> _core.RiskSets:
        rows = part.rows
        event = rows.event
        assert event is not None

        def build() -> _core.RiskSets:
            return _core.RiskSets(rows.y, event, rows.strata, weights)

        return part.remember("risk sets", build) if weights is rows.weights else build()

    def at(self, part: Part, coef: Floats) -> _core.CoxFit:
        return self._risk_sets(part, part.rows.weights).at(part.design.predict(coef, part.rows.offset))

    def row_sum(self, part: Part, coef: Floats) -> _core.RowSum:
        """The Poisson rows that have Cox's gradient, and nearly its Hessian."""
        fit = self.at(part, coef)
        return _core.RowSum(part.design, None, (fit.score(), fit.expected_events(), None), 1.0)

    def score_residuals(self, part: Part, coef: Floats, positions: Integers) -> Floats:
        """Each row's contribution to the score of the columns at `positions`."""
        fit, columns = self.at(part, coef), part.design.columns(positions)
        for column in columns.T:
            column[:] = fit.score_residuals(column)
        return columns

    @staticmethod
    def stratum_means(part: Part, values: Floats, curvature: Floats) -> Floats:
        """For each row, the sum of `values` over its stratum divided by that of the curvature."""
        strata = np.zeros(len(part), dtype=np.int64) if part.rows.strata is None else part.rows.strata
        means: Floats = np.bincount(strata, values) / np.maximum(np.bincount(strata, curvature), 1e-300)
        return means[strata]

    def centred_columns(self, part: Part, curvature: Floats, positions: Integers) -> Floats:
        """The columns less their means in each stratum, which the partial likelihood cannot see."""
        columns = part.design.columns(positions)
        for column in columns.T:
            column -= self.stratum_means(part, column * curvature, curvature)
        return columns

    def objective(self, part: Part, total_weight: float, weights: Floats | None) -> Objective:
        risk_sets = self._risk_sets(part, weights)

        def answer(query: Query) -> Answer:
            fit = risk_sets.at(part.design.predict(query.coef, part.rows.offset))
            exact = query.exact or len(part) * len(query.hessian) <= _SMALL
            padded = NO_POSITIONS if exact else np.concatenate([[0], query.hessian])
            vectors = (fit.score(), None if exact else fit.expected_events(), None)
            rows = _core.RowSum(part.design, None, vectors, total_weight)
            found = evaluate(rows, Query(query.coef, query.gradient, padded, exact=False))
            if exact:
                hessian = self._exact_hessian(part, fit, query.hessian) / total_weight
            else:
                # Centre the columns once for all risk sets, instead of within each.
                first = found.hessian[0]
                hessian = found.hessian[1:, 1:] - np.outer(first[1:], first[1:]) / first[0]
            return Evaluation(fit.loss / total_weight, found.gradient, hessian, exact, np.empty(0))

        return Callback(answer, part.dimension, cheap_width=min(24, _SMALL // len(part)))

    @staticmethod
    def _exact_hessian(part: Part, fit: _core.CoxFit, positions: Integers) -> Floats:
        columns = part.design.columns(positions)
        products = np.empty_like(columns)
        for column, product in zip(columns.T, products.T, strict=True):
            product[:] = fit.curvature_product(column)
        hessian = columns.T @ products
        # A column that is constant within every risk set leaves only rounding error.
        bound = np.einsum("ij,ij,i->j", columns, columns, fit.expected_events()) if len(positions) else 0.0
        informative = hessian.diagonal() > 1e-12 * bound
        return np.where(np.outer(informative, informative), (hessian + hessian.T) / 2, 0.0)

    def subsample(self, total_weight: float, thinning: int, part: Part) -> None:
        return None

    def gram(self, positions: Integers, part: Part) -> Floats:
        return self._exact_hessian(part, self.at(part, np.zeros(part.dimension)), positions)

    def row_scores(self, part: Part, coef: Floats, column: Floats) -> Floats:
        return self.at(part, coef).score_residuals(column)

    def noise(self, part: Part, coef: Floats, fit: RowFit, direct: Floats, factors: Floats | None) -> Floats:
        direct = direct - fit.curvature * self.stratum_means(part, direct, fit.curvature)
        return direct if factors is None else direct + self.at(part, coef).combine_residuals(factors)

    def _noise_parts(self, part: Part, noise: AddedNoise, positions: Integers) -> tuple[Floats, Floats]:
        """As `noise_loadings`, but without clusters L has a column for each row."""
        law, centred = noise.rows, self.centred_columns(part, noise.fit.curvature, positions).T
        loadings = []
        if law.residual_factor is not None:
            loadings.append(self.score_residuals(part, noise.coef, positions).T * law.residual_factor)
        if law.shared_sd is not None:
            loadings.append(centred * law.shared_sd)
        if part.rows.clusters is not None:
            loadings = [np.array([part.cluster_sums(row) for row in rows]) for rows in loadings]
        stacked = np.hstack([np.zeros((len(positions), 0)), *loadings])
        return noise.scale * (centred * law.variance) @ centred.T, noise.scale**0.5 * stacked

    def noise_loadings(self, part: Part, noise: AddedNoise, positions: Integers) -> tuple[Floats, Floats]:
        gram, loadings = self._noise_parts(part, noise, positions)
        if part.rows.clusters is None:
            return gram + loadings @ loadings.T, loadings[:, :0]
        return gram, loadings

    def _meat(self, part: Part, fit: AtFit, rule: RowVariance, noise: AddedNoise | None) -> RowMeat:
        """Score residuals are not multiples of the rows of X, so they are formed in full."""
        positions, bread, curvature = fit.positions, fit.bread, self._derivatives(part, fit)[1]
        centred = self.centred_columns(part, curvature, positions)
        leverage = np.minimum(curvature * np.einsum("ij,ij->i", centred @ bread, centred), 0.99)
        scores = self.score_residuals(part, fit.coef, positions)
        scores *= np.sqrt(rule.robust / (1 - leverage) ** rule.power)[:, None]
        centred *= np.sqrt(rule.floor * leverage)[:, None]
        contributions, of_noise = np.square(scores @ bread), np.zeros_like(bread)
        if noise is not None:
            gram, loadings = self._noise_parts(part, noise, positions)
            of_noise = gram + loadings @ loadings.T
            if loadings.shape[1]:
                contributions += np.square(loadings.T @ bread)
        meat = scores.T @ scores + centred.T @ centred + of_noise
        squares = np.square(contributions).sum(axis=0)
        return RowMeat(meat, of_noise, (bread @ meat @ bread).diagonal(), squares, 0)

    @staticmethod
    def meats(requests: Sequence[MeatRequest]) -> list[RowMeat]:
        return [Cox()._meat(*request[1:]) for request in requests]

    def pseudo_data(self, part: Part, fit: AtFit) -> Floats:
        return self._meat(part, fit, RowVariance(robust=0.0, floor=1.0), None).meat

    def cluster_scores(self, part: Part, fit: AtFit) -> Floats:
        return np.array([part.cluster_sums(x) for x in self.score_residuals(part, fit.coef, fit.positions).T])

    def cluster_hessians(self, part: Part, fit: AtFit) -> Floats:
        curvature = self._derivatives(part, fit)[1]
        columns = self.centred_columns(part, curvature, fit.positions).T
        return np.array([[part.cluster_sums(curvature * x * z) for z in columns] for x in columns])

    def cluster_influences(self, part: Part, fit: AtFit, power: float) -> Floats:
        """One set of rows carries the scores and another the curvature."""
        assert part.rows.clusters is not None
        curvature, count = self._derivatives(part, fit)[1], len(part)
        residuals = self.score_residuals(part, fit.coef, fit.positions)
        design = _core.Design(np.vstack([residuals, self.centred_columns(part, curvature, fit.positions)]), 1)
        clusters = _core.Clusters(np.tile(part.rows.clusters, 2), part.n_clusters)
        derivatives = (np.repeat([1.0, 0.0], count), np.concatenate([np.zeros(count), curvature]))
        root = np.linalg.cholesky(fit.bread).astype(np.float64)
        return clusters.influences(design, np.arange(1, len(fit.positions) + 1), root, derivatives, power)
