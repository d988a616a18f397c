"""The law of Gaussian noise with the covariance of the score, row by row.

Noise is kept on the scale of the score: it enters every objective as the linear term Z'u.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from scorethin._base.streams import Stream, normals
from scorethin._base.types import Booleans, Floats, Integers
from scorethin._data.part import Part
from scorethin._losses import Fitted
from scorethin._losses.scores import FULL_LEVERAGE, AddedNoise, RowNoise, weighted


@dataclass(frozen=True, eq=False)
class NoiseLaw:
    """How to get each row's noise from the pilot. See `estimate_noise_law`."""

    pilot: Fitted
    kind: str  # "model", "residual", "blend" or "known".
    seed: int
    dispersion: float
    binary: bool  # The mean fixes the variance.
    shrunk: bool  # Whether binary variances are corrected for the pilot's overfit.
    trust: float = 1.0  # In a blend, the residuals' share beside the model's.
    correlation: float = 0.0  # Within a cluster.
    cluster_leverage: Floats | None = None
    switched_off: bool = False  # The caller gave noise that is zero throughout.

    def model_variance(self, part: Part) -> Floats:
        information, family = self.pilot.information(part), self.pilot.family
        if not self.binary:
            return self.dispersion * information
        if self.shrunk:
            most = family.peak_information * (1.0 if part.rows.weights is None else part.rows.weights)
            rest = 1 - self.pilot.rows(part).leverage
            information = information / np.maximum(rest, 1e-12, out=rest)
            np.minimum(information, most, out=information)
        return weighted(information, family.prior_weights(part))

    def rows(self, part: Part) -> RowNoise:
        return part.remember(self, lambda: self._rows(part))

    def _rows(self, part: Part) -> RowNoise:
        if part.rows.variance is not None:
            return RowNoise(self._to_score_scale(part, part.rows.all_copies(part.rows.variance), power=2))
        (score, _, leverage), model = self.pilot.rows(part), self.model_variance(part)
        family = self.pilot.family
        joint = part.rows.clusters is not None or not (family.independent_rows and family.scalar_scores)
        if self.kind == "residual":
            full = leverage > FULL_LEVERAGE
            factor = np.where(full, 0.0, 1 / np.sqrt(np.maximum(1 - leverage, 1e-300)))
            own = np.where(full, model, 0.0)
            return (
                RowNoise(own, factor) if joint else RowNoise(own + part.rows.per_copy((factor * score) ** 2))
            )
        trust, own = 0.0 if self.kind == "model" else self.trust, model
        if trust:
            # A residual lacks the share of the variance that the fit absorbed; the model supplies it.
            own = model * (leverage if trust == 1 else 1 - trust + trust * leverage)
        if not joint:
            if trust:
                squares = part.rows.per_copy(np.square(score))
                own += squares if trust == 1 else trust * squares
            return RowNoise(own)
        shared = None
        if self.correlation and self.cluster_leverage is not None:
            unseen = 1 - trust * (1 - self.cluster_leverage[part.rows.clusters])
            shared = np.sqrt(self.correlation * unseen * part.rows.all_copies(model))
            own = (1 - self.correlation) * own
        return RowNoise(own, math.sqrt(trust) if trust else None, shared)

    def _to_score_scale(self, part: Part, values: Floats, power: int = 1) -> Floats:
        factor = self.pilot.family.score_per_outcome(part, self.pilot.coef)
        if part.rows.rescaled is not None:
            factor = weighted(part.rows.rescaled, factor)
        return values if factor is None else values * factor**power

    def on_outcome_scale(self, part: Part) -> Floats:
        return self._to_score_scale(part, self.draw(part), power=-1)

    def _direct_draws(self, stream: Stream, first: int, count: int, threads: int = 1) -> Floats:
        return self.pilot.family.normals(partial(normals, self.seed, stream, threads=threads), first, count)

    def _unit_draws(self, part: Part, stream: Stream) -> Floats:
        """One draw for each cluster, or for each row if there are none."""
        if part.rows.clusters is None:
            return normals(self.seed, stream, part.rows.first_row, len(part), part.design.threads)
        return normals(self.seed, stream, 0, part.n_clusters)[part.rows.clusters]

    def draw(self, part: Part) -> Floats:
        return self.draws(part, [None])[0]

    def draws(self, part: Part, subsets: Iterable[Booleans | None]) -> list[Floats]:
        """The part of the rows' noise that is due to each subset of them. None stands for all."""
        if part.rows.noise is not None:
            noise = self._to_score_scale(part, part.rows.all_copies(part.rows.noise))
            return [weighted(noise, among) for among in subsets]
        law = self.rows(part)
        noise = self._direct_draws(Stream.ROW_NOISE, part.rows.first_row, len(part), part.design.threads)
        noise *= np.sqrt(law.variance)
        if law.shared_sd is not None:
            noise += (
                law.shared_sd
                * self._direct_draws(Stream.CLUSTER_NOISE, 0, part.n_clusters)[..., part.rows.clusters]
            )
        factors = None
        if law.residual_factor is not None:
            factors = law.residual_factor * self._unit_draws(part, Stream.RESIDUAL_NOISE)
        of_rows = partial(self.pilot.family.noise, part, self.pilot.coef, self.pilot.rows(part))
        return [
            of_rows(weighted(noise, among), None if factors is None else weighted(factors, among))
            for among in subsets
        ]

    def summed(self, of_rows: Floats) -> Floats:
        """The noise's part of the summed score, given that of the rows' draws."""
        return of_rows

    def added(self, part: Part, scale: float = 1.0) -> AddedNoise:
        return AddedNoise(self.rows(part), self.pilot.coef, lambda: self.pilot.rows(part).score, scale)

    def loadings(self, part: Part, positions: Integers, scale: float = 1.0) -> tuple[Floats, Floats]:
        """`scale` times the covariance on `positions` is G + L L'. G and L are sums over partitions."""
        return self.pilot.family.noise_loadings(part, self.added(part, scale), positions)
