"""A loss on one partition: its objective, its scores by row and by cluster, and their covariance.

`RowScores` does this for a sum over rows. A loss that ties rows together overrides it.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from scorethin import _core
from scorethin._base.notes import Notes
from scorethin._base.types import NO_POSITIONS, Booleans, Floats, Integers
from scorethin._data.objective import Objective
from scorethin._data.part import Part
from scorethin._data.store import Store
from scorethin._data.summary import Summary

FULL_LEVERAGE = 1 - 1e-7  # Above it, the fit passes through the row.


class RowFit(NamedTuple):
    """Each row's share of a fit, weights and frequency included."""

    score: Floats  # Minus the derivative of its loss in the predictor.
    curvature: Floats
    leverage: Floats  # Of a single copy of the row.

    @classmethod
    def of(cls, part: Part, found: Sequence[Floats]) -> "RowFit":
        """From the core, which takes a row's copies for one row."""
        return cls(found[0], found[1], part.rows.per_copy(found[2]))

    def squares(self, part: Part) -> float:
        """The sum of the squared scores."""
        return float(np.einsum("i,i", part.rows.per_copy(self.score), self.score))


class RowNoise(NamedTuple):
    """Three independent parts: each row's own, a multiple of its residual, and its cluster's."""

    variance: Floats
    residual_factor: Floats | float | None = None  # Times the pilot's score, with one draw for each cluster.
    shared_sd: Floats | None = None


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


class AtFit(NamedTuple):
    """A fit whose scores are wanted."""

    coef: Floats
    positions: Integers
    bread: Floats  # The inverse of the summed Hessian on the positions.
    shift: Floats | None = None  # Added to each row's score, where the outcome itself holds noise.


class AddedNoise(NamedTuple):
    """Noise whose known covariance joins a meat."""

    rows: RowNoise
    coef: Floats  # The pilot's, whose scores it multiplies.
    score: Callable[[], Floats]  # Found only if it is needed, which may take a pass.
    scale: float  # Of its variance.


class MeatRequest(NamedTuple):
    loss: "RowScores"
    part: Part
    fit: AtFit
    rule: RowVariance
    noise: AddedNoise | None


class Centring(Protocol):
    """A loss's curvature at a fit, where that is more than weights for rows and a mean for each stratum."""

    def times(self, values: Floats) -> Floats:
        """The second derivative in the rows' predictors, times `values`."""

    def block(self, positions: Integers) -> Floats: ...

    def diagonal(self) -> Floats: ...

    def cluster_totals(self, vector: Floats, positions: Integers) -> Floats:
        """Of the centred columns times `vector`."""


class RowScores:
    independent_rows: ClassVar[bool] = True  # Whether the loss is a sum over rows.
    canonical: ClassVar[bool] = False  # Whether the core knows it, and a row's curvature is its information.
    scalar_scores: ClassVar[bool] = True  # Otherwise a `RowFit` holds only the size of each row's score.

    async def arranged(
        self, store: Store, summary: Summary, literal: bool
    ) -> tuple[Store, Summary | None, Notes]:
        """The rows in the form that inference needs, and their summary if it still holds."""
        return store, summary, ()

    def kernel(self) -> tuple[str, float, float]:
        raise NotImplementedError

    def row_sum(self, part: Part, coef: Floats) -> _core.RowSum:
        """The rows' losses, valid at least at `coef`."""
        return self._in_core(part, 1.0, part.rows.weights)

    def _in_core(self, part: Part, total: float, weights: Floats | None, thinning: int = 1) -> _core.RowSum:
        vectors = (part.rows.y, weights, part.rows.offset)
        return _core.RowSum(part.design, self.kernel(), vectors, total, thinning)

    def objective(self, part: Part, total_weight: float, weights: Floats | None) -> Objective:
        """The mean loss with these weights."""
        return self._in_core(part, total_weight, weights)

    def on_fold(
        self, part: Part, total_weight: float, codes: Integers, code: int, inside: bool
    ) -> Objective | None:
        """The mean loss of the rows with this code, or of the others, if it can do without their weights."""
        whole = self.objective(part, total_weight, part.rows.weights) if self.independent_rows else None
        return whole.on_fold(codes, code, inside) if isinstance(whole, _core.RowSum) else None

    def subsample(self, total_weight: float, thinning: int, part: Part) -> Objective | None:
        """The mean loss of one block of rows in so many, if the loss has such a thing."""
        if part.rows.frequency is not None:  # A few rows may hold nearly all copies.
            return None
        return self._in_core(part, total_weight, part.rows.weights, thinning)

    def gram(self, positions: Integers, part: Part) -> Floats:
        """A matrix that is singular just where the loss cannot tell these columns apart."""
        return part.gram(part.rows.weights, positions)

    def centring(self, part: Part, coef: Floats) -> Centring | None:
        return None

    def row_fit(
        self, part: Part, coef: Floats, positions: Integers = NO_POSITIONS, inverse: Floats | None = None
    ) -> RowFit:
        """`inverse` is that of the summed Hessian on `positions`, or its diagonal; None gives no leverage."""
        return RowFit.of(part, self.row_sum(part, coef).residuals(coef, positions, inverse))

    def partialled(self, part: Part, coef: Floats, positions: Integers) -> Part:
        """With the columns at `positions` less what effects that the loss absorbs explain at this fit."""
        return part

    def beside_effects(self, part: Part, coef: Floats, values: Floats) -> Floats:
        """The same for one combination of the columns."""
        return values

    def row_scores(self, part: Part, coef: Floats, column: Floats) -> Floats:
        """Each row's contribution to the score of one column."""
        return self.row_fit(part, coef).score * column

    def whitened(self, part: Part, coef: Floats, fit: RowFit) -> Floats:
        """The scores, or several rows of values whose squares add up to theirs, as `noise` draws them."""
        return fit.score

    def root_totals(self, part: Part, coef: Floats, fit: RowFit, positions: Integers) -> Floats:
        """For each of those rows, the clusters' totals of the columns times the curvature's root."""
        seen = self.centring(part, coef) or part
        return seen.cluster_totals(np.sqrt(part.rows.all_copies(fit.curvature)), positions)[None]

    def noise_root(self, cov: Floats, root: Callable[[Floats], Floats]) -> Floats:
        """What turns normal draws into noise of this covariance. `root` gives a matrix's symmetric root."""
        return root(cov)

    def normals(self, draw: Callable[[int, int], Floats], first: int, count: int) -> Floats:
        """The draws for the direct noise of `count` rows or clusters. `draw` takes the same arguments."""
        return draw(first, count)

    def noise(self, part: Part, coef: Floats, fit: RowFit, direct: Floats, factors: Floats | None) -> Floats:
        """Noise for each row, from a direct part and from factors of the rows' score residuals."""
        return direct if factors is None else direct + factors * fit.score

    def noise_loadings(self, part: Part, noise: AddedNoise, positions: Integers) -> tuple[Floats, Floats]:
        """The noise's covariance on `positions` is G + L L'. Returns G and L, both sums over partitions."""
        law, loadings = noise.rows, [np.zeros((len(positions), 0))]
        if law.residual_factor is not None:
            loadings.append(part.cluster_totals(law.residual_factor * noise.score(), positions))
        if law.shared_sd is not None:
            loadings.append(part.cluster_totals(law.shared_sd, positions))
        return noise.scale * part.gram(law.variance, positions), noise.scale**0.5 * np.hstack(loadings)

    def _derivatives(self, part: Part, fit: AtFit) -> tuple[Floats, Floats]:
        score, curvature, _ = self.row_fit(part, fit.coef)
        return score if fit.shift is None else score + fit.shift, curvature

    @staticmethod
    def meats(requests: Sequence[MeatRequest]) -> list[RowMeat]:
        """The middle of the sandwich over rows, for fits on one X."""
        if requests[0].part.rows.frequency is not None:
            return [_meat_of_copies(*request) for request in requests]
        asked = []
        for loss, part, fit, rule, noise in requests:
            if fit.shift is None:
                rows = loss.row_sum(part, fit.coef)
            else:
                rows = _core.RowSum(part.design, None, (*loss._derivatives(part, fit), None), 1.0)
            if noise is not None:
                variance = noise.rows.variance
                rule = rule._replace(added=variance if noise.scale == 1 else variance * noise.scale)
            asked.append((rows, fit.coef, fit.positions, fit.bread, rule))
        return [RowMeat(m[0], m[1], sums[0], sums[1], full) for m, sums, full in _core.meats(asked)]

    def pseudo_data(self, part: Part, fit: AtFit) -> Floats:
        """The meat of Firth's pseudo-data, which keeps a column without events from looking precise."""
        leverage = self.row_fit(part, fit.coef, fit.positions, fit.bread).leverage
        return part.gram(part.rows.all_copies(leverage), fit.positions)

    def cluster_scores(self, part: Part, fit: AtFit) -> Floats:
        """A row for each position and a column for each cluster."""
        return part.cluster_totals(self._derivatives(part, fit)[0], fit.positions)

    def cluster_hessians(self, part: Part, fit: AtFit) -> Floats:
        """Each cluster's part of the Hessian, along the last axis."""
        curvature, columns = self._derivatives(part, fit)[1], part.design.columns(fit.positions)
        return np.array([part.cluster_totals(curvature * x, fit.positions) for x in columns.T])

    def cluster_influences(self, part: Part, fit: AtFit, power: float) -> Floats:
        """Each whole cluster's effect on the estimates, corrected for leverage, above its unseen variance."""
        root = np.linalg.cholesky(fit.bread).astype(np.float64)
        return part.clusters().influences(
            part.design, fit.positions, root, self._derivatives(part, fit), power
        )


def _meat_of_copies(
    loss: RowScores, part: Part, fit: AtFit, rule: RowVariance, noise: AddedNoise | None
) -> RowMeat:
    """The rule applied to each copy of a row, with that copy's residual and leverage."""
    rows, zeros = part.rows, np.zeros(len(part))
    score, curvature, leverage = loss.row_fit(part, fit.coef, fit.positions, fit.bread)
    added, squares = zeros if noise is None else noise.scale * noise.rows.variance, rows.per_copy(score**2)
    if fit.shift is not None:  # It is the copies' total noise. How they differ is known only by its variance.
        added, squares = zeros, rows.per_copy((score + fit.shift) ** 2) + added - rows.per_copy(added)
    squares /= np.maximum(1 - leverage, 1e-100) ** rule.power
    full = leverage > FULL_LEVERAGE
    variance = rule.robust * np.where(full, rule.dispersion * curvature, squares) + rule.model * curvature
    variance += rule.floor * rows.all_copies(leverage) + added
    given = _core.RowSum(part.design, None, (zeros, zeros, None), 1.0)
    # Satterthwaite's second sum squares each copy's contribution, and not the row's.
    whole, by_copy = _core.meats(
        [
            (given, fit.coef, fit.positions, fit.bread, RowVariance(0.0, rule.power, added=own))
            for own in (variance, variance / np.sqrt(rows.all_copies(zeros + 1)))
        ]
    )
    return RowMeat(whole[0][0], part.gram(added, fit.positions), whole[1][0], by_copy[1][1], int(full.sum()))


def weighted(values: Floats, weights: Floats | Booleans | None) -> Floats:
    return values if weights is None else values * weights
