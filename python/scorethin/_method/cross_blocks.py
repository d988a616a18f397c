"""The Hessian and the noise's covariance between every candidate and the lasso's active columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scorethin._base.types import Floats, Integers
from scorethin._data.objective import Objective, Query, evaluate
from scorethin._data.part import Part
from scorethin._data.store import Store

from .noise_law import NoiseLaw
from .solver import Solver

_ONE_BATCH = 256  # Up to this many candidates, a square matrix of them all is quickest.
_BATCH = 64
_PRODUCTS_AT_ONCE = 16  # They share a read of X, and each holds a vector over the rows.


@dataclass(frozen=True)
class _Blocks:
    """Sums over rows, with a row for each candidate and a column for each active position."""

    law: NoiseLaw
    coef: Floats
    candidates: Integers
    active: Integers
    loadings: Floats | None = None  # The active columns', where clusters span partitions.

    def _batches(self) -> Iterator[tuple[Integers, Integers, Integers]]:
        """The active columns with a few others, their rows in a block, and the active ones' places."""
        others = np.setdiff1d(self.candidates, self.active)
        size = _ONE_BATCH if len(self.candidates) <= _ONE_BATCH else max(_BATCH, len(self.active))
        for start in range(0, max(len(others), 1), size):
            batch = np.union1d(self.active, others[start : start + size])
            yield batch, np.searchsorted(self.candidates, batch), np.searchsorted(batch, self.active)

    def derivatives(self, objective: Objective) -> tuple[Floats, Floats]:
        gradient, block = np.empty(len(self.candidates)), np.empty((len(self.candidates), len(self.active)))
        for batch, rows, places in self._batches():
            found = evaluate(objective, Query(self.coef, batch, batch))
            gradient[rows], block[rows] = found.gradient, found.hessian[:, places]
        return gradient, block

    def noise(self, part: Part) -> Floats:
        block = np.empty((len(self.candidates), len(self.active)))
        for batch, rows, places in self._batches():
            gram, loadings = self.law.loadings(part, batch)
            active = loadings[places] if self.loadings is None else self.loadings
            block[rows] = gram[:, places] + loadings @ active.T
        return block

    def by_products(self, part: Part) -> tuple[Floats, Floats, Floats]:
        """For independent rows: one product with X for each active column, which suits a wide X."""
        score, curvature, _ = self.law.pilot.family.row_fit(part, self.coef)
        columns = part.design.columns(self.active).T
        batches = np.array_split(columns, -(-len(columns) // _PRODUCTS_AT_ONCE))
        hessian, noise = (
            np.vstack([part.design.cross_each(list(weights * batch)) for batch in batches]).T[self.candidates]
            for weights in (curvature, self.law.rows(part).variance)
        )
        return -part.cross(score)[self.candidates], hessian, noise

    def everything(self, part: Part) -> tuple[Floats, Floats, Floats]:
        independent = self.law.pilot.family.independent_rows and not part.n_clusters
        if independent and len(self.candidates) > _ONE_BATCH:
            return self.by_products(part)
        objective = self.law.pilot.family.objective(part, 1.0, part.rows.weights)
        return *self.derivatives(objective), self.noise(part)


def _loadings(law: NoiseLaw, positions: Integers, part: Part) -> Floats:
    return law.loadings(part, positions)[1]


async def cross_blocks(
    store: Store, solver: Solver, law: NoiseLaw, coef: Floats, active: Integers
) -> tuple[Floats, Floats, Floats]:
    """The summed loss's gradient and Hessian at `coef`, and the covariance of the noise in its score."""
    blocks = _Blocks(law, coef, solver.penalty.allowed, active)
    if store.n_clusters and store.splits_clusters:
        blocks = replace(blocks, loadings=await store.total(partial(_loadings, law, active)))
    if not solver.tabulated:
        return await store.total(blocks.everything)
    gradient, hessian = blocks.derivatives(solver.objective)
    return gradient * solver.weight, hessian * solver.weight, await store.total(blocks.noise)
