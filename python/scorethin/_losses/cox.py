"""Cox's proportional hazards. Its loss ties rows together through risk sets, so it needs them all."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from scorethin import _core
from scorethin._base.errors import InputError
from scorethin._base.types import NO_POSITIONS, Floats, Integers
from scorethin._data.objective import Answer, Callback, Evaluation, Objective, Query, evaluate

from .base import Family
from .outcomes import SurvivalOutcome

if TYPE_CHECKING:
    from scorethin._data.store import Part
    from scorethin._data.summary import Summary

# Up to this many values in the columns asked for, the exact Hessian costs little.
_SMALL = 100_000


@dataclass(frozen=True)
class Cox(SurvivalOutcome, Family):
    name = "cox"
    ratio = "hazard ratio"
    in_core = False
    has_intercept = False
    can_separate = True
    has_unit_dispersion = True
    firth_floor = 0.5
    why_not_outcome = "the partial likelihood is not linear in the times or the events"

    def adapt(self, summary: "Summary", intercept: bool) -> Self:
        if summary.n_events == 0:
            raise InputError("Every row is censored: a Cox model needs events.")
        return self

    def null_curvature(self, summary: "Summary") -> float:
        return summary.n_events / summary.n_rows

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    @staticmethod
    def _risk_sets(part: "Part", weights: Floats | None) -> _core.RiskSets:
        rows = part.rows
        event = rows.event
        assert event is not None

        def build() -> _core.RiskSets:
            return _core.RiskSets(rows.y, event, rows.strata, weights)

        return part.remember("risk sets", build) if weights is rows.weights else build()

    def at(self, part: "Part", coef: Floats) -> _core.CoxFit:
        return self._risk_sets(part, part.rows.weights).at(part.design.predict(coef, part.rows.offset))

    def row_sum(self, part: "Part", coef: Floats, total_weight: float = 1.0) -> _core.RowSum:
        """The Poisson rows that have Cox's gradient, and nearly its Hessian."""
        fit = self.at(part, coef)
        return _core.RowSum(part.design, None, (fit.score(), fit.expected_events(), None), total_weight)

    def score_residuals(self, part: "Part", coef: Floats, positions: Integers) -> Floats:
        """Each row's contribution to the score of the columns at `positions`."""
        fit, columns = self.at(part, coef), part.design.columns(positions)
        for column in columns.T:
            column[:] = fit.score_residuals(column)
        return columns

    @staticmethod
    def stratum_means(part: "Part", values: Floats, curvature: Floats) -> Floats:
        """For each row, the sum of `values` over its stratum divided by that of the curvature."""
        strata = np.zeros(len(part), dtype=np.int64) if part.rows.strata is None else part.rows.strata
        means: Floats = np.bincount(strata, values) / np.maximum(np.bincount(strata, curvature), 1e-300)
        return means[strata]

    def centred_columns(self, part: "Part", curvature: Floats, positions: Integers) -> Floats:
        """The columns less their means in each stratum, which the partial likelihood cannot see."""
        columns = part.design.columns(positions)
        for column in columns.T:
            column -= self.stratum_means(part, column * curvature, curvature)
        return columns

    def objective(self, part: "Part", total_weight: float, weights: Floats | None) -> Objective:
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
    def _exact_hessian(part: "Part", fit: _core.CoxFit, positions: Integers) -> Floats:
        columns = part.design.columns(positions)
        products = np.empty_like(columns)
        for column, product in zip(columns.T, products.T, strict=True):
            product[:] = fit.curvature_product(column)
        hessian = columns.T @ products
        # A column that is constant within every risk set leaves only rounding error.
        bound = np.einsum("ij,ij,i->j", columns, columns, fit.expected_events()) if len(positions) else 0.0
        informative = hessian.diagonal() > 1e-12 * bound
        return np.where(np.outer(informative, informative), (hessian + hessian.T) / 2, 0.0)
