"""Cox's proportional hazards. Risk sets tie rows together, so a partition must hold whole strata."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np

from scorethin import _core
from scorethin._base.errors import InputError
from scorethin._base.notes import Notes
from scorethin._base.types import NO_POSITIONS, Floats, Integers
from scorethin._data.objective import Query, evaluate
from scorethin._data.part import Part
from scorethin._data.store import Store
from scorethin._data.summary import Summary

from .base import Family, Fitted
from .episodes import OnRiskSets, enters_late, seen_variance, unless_joined, with_episodes_joined
from .outcomes import SurvivalOutcome
from .scores import AddedNoise, AtFit, MeatRequest, RowFit, RowMeat, RowVariance
from .small_strata import clustered_by_small_strata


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
        self, store: Store, summary: Summary, literal: bool
    ) -> tuple[Store, Summary | None, Notes]:
        late, notes = False, Notes()
        if summary.has_entry:
            store, late, notes = await with_episodes_joined(store, summary)
            summary = replace(summary, seen_variance=await seen_variance(store, summary, self.gram, late))
        if summary.has_strata or late:
            store, remarks = await clustered_by_small_strata(store, late)
            notes += remarks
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

        def build() -> _core.RiskSets:
            assert rows.event is not None
            entry = None
            if rows.entry is not None and enters_late(rows):
                entry = np.where(rows.entry < rows.y, rows.entry, -np.inf)  # Joined rows have no weight.
            return _core.RiskSets(
                rows.y, rows.event, rows.strata, unless_joined(rows, weights), entry, part.design.threads
            )

        return part.remember("risk sets", build) if weights is rows.weights else build()

    def objective(self, part: Part, total_weight: float, weights: Floats | None) -> _core.CoxLoss:
        return _core.CoxLoss(part.design, self._risk_sets(part, weights), part.rows.offset, total_weight)

    def _at(self, part: Part, coef: Floats) -> _core.CoxFit:
        fits = part.remember("fits", lambda: _recent_fits(self.objective(part, 1.0, part.rows.weights)))
        return fits(coef.tobytes())

    def row_sum(self, part: Part, coef: Floats) -> _core.RowSum:
        """The Poisson rows that have Cox's gradient, and nearly its Hessian."""
        fit = self._at(part, coef)
        return _core.RowSum(part.design, None, (fit.score(), fit.expected_events(), None), 1.0)

    def subsample(self, total_weight: float, thinning: int, part: Part) -> None:
        return None

    def _hessian(self, part: Part, coef: Floats, positions: Integers) -> Floats:
        return evaluate(self.objective(part, 1.0, part.rows.weights), Query(coef, hessian=positions)).hessian

    def gram(self, positions: Integers, part: Part) -> Floats:
        return self._hessian(part, np.zeros(part.dimension), positions)

    def centring(self, part: Part, coef: Floats) -> OnRiskSets | None:
        if not enters_late(part.rows):
            return None
        return OnRiskSets(part, self._at(part, coef), partial(self._hessian, part, coef))

    def row_fit(
        self, part: Part, coef: Floats, positions: Integers = NO_POSITIONS, inverse: Floats | None = None
    ) -> RowFit:
        if inverse is None or inverse.ndim == 1 or not enters_late(part.rows):
            return super().row_fit(part, coef, positions, inverse)
        # A column that drifts with time would give Poisson rows a leverage that Cox's do not have.
        fit = self._at(part, coef)
        return RowFit(fit.score(), fit.expected_events(), fit.leverages(positions, inverse))

    def row_fits(self, jobs: Sequence[tuple[Fitted, Part]]) -> list[RowFit]:
        if not enters_late(jobs[0][1].rows):
            return super().row_fits(jobs)
        return [self.row_fit(part, fit.coef, fit.positions, fit.inverse) for fit, part in jobs]

    def row_scores(self, part: Part, coef: Floats, column: Floats) -> Floats:
        return self._at(part, coef).residuals(np.ascontiguousarray(column))

    def noise(self, part: Part, coef: Floats, fit: RowFit, direct: Floats, factors: Floats | None) -> Floats:
        # The noise must be as blind as the partial likelihood, to a stratum's mean or to a column's drift.
        if enters_late(part.rows):
            scaled = np.divide(direct, fit.curvature, out=np.zeros(len(part)), where=fit.curvature > 1e-290)
            direct = self._at(part, coef).curved(scaled)
        elif (strata := part.rows.strata) is None:
            direct = direct - fit.curvature * (direct.sum() / max(fit.curvature.sum(), 1e-300))
        else:
            means = np.bincount(strata, direct) / np.maximum(np.bincount(strata, fit.curvature), 1e-300)
            direct = direct - fit.curvature * means[strata]
        return direct if factors is None else direct + self._at(part, coef).combine_residuals(factors)

    def noise_loadings(self, part: Part, noise: AddedNoise, positions: Integers) -> tuple[Floats, Floats]:
        law, pilot, loadings = noise.rows, self._at(part, noise.coef), [np.zeros((len(positions), 0))]
        factors = _residual_factors(part, noise)
        if part.rows.clusters is None:
            gram = pilot.covariance(positions, law.variance, None if factors is None else factors**2)
            return noise.scale * gram, loadings[0]
        for centred, own in ((False, factors), (True, law.shared_sd)):
            if own is not None:
                loadings.append(pilot.cluster_totals(positions, part.clusters(), centred, own))
        gram = pilot.covariance(positions, law.variance, None)
        return noise.scale * gram, noise.scale**0.5 * np.hstack(loadings)

    @staticmethod
    def meats(requests: Sequence[MeatRequest]) -> list[RowMeat]:
        return [Cox()._meat(*request[1:]) for request in requests]

    def _meat(self, part: Part, fit: AtFit, rule: RowVariance, noise: AddedNoise | None) -> RowMeat:
        added = None
        if noise is not None:
            factors = _residual_factors(part, noise)
            squares = None if factors is None else noise.scale * factors**2
            added = (self._at(part, noise.coef), noise.scale * noise.rows.variance, squares)
        shares = (rule.robust, rule.power, rule.floor)
        matrices, sums, full = self._at(part, fit.coef).meat(fit.positions, fit.bread, shares, added)
        return RowMeat(matrices[0], matrices[1], sums[0], sums[1], full)

    def pseudo_data(self, part: Part, fit: AtFit) -> Floats:
        return self._meat(part, fit, RowVariance(robust=0.0, floor=1.0), None).meat

    def cluster_scores(self, part: Part, fit: AtFit) -> Floats:
        return self._at(part, fit.coef).cluster_totals(fit.positions, part.clusters(), False, None)

    def cluster_hessians(self, part: Part, fit: AtFit) -> Floats:
        flat = self._at(part, fit.coef).cluster_hessians(fit.positions, part.clusters())
        return flat.reshape(*fit.bread.shape, part.n_clusters)

    def cluster_influences(self, part: Part, fit: AtFit, power: float) -> Floats:
        root = np.linalg.cholesky(fit.bread).astype(np.float64)
        return self._at(part, fit.coef).influences(fit.positions, part.clusters(), root, power)


def _recent_fits(loss: _core.CoxLoss) -> Callable[[bytes], _core.CoxFit]:
    """By their coefficients. The steps come back to the pilot and to the refit."""
    return lru_cache(maxsize=2)(lambda coef: loss.at(np.frombuffer(coef)))


def _residual_factors(part: Part, noise: AddedNoise) -> Floats | None:
    factors = noise.rows.residual_factor
    return None if factors is None else np.full(len(part), factors)
