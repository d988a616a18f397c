"""Step 2: estimate the score's variance from the pilot, and draw noise that has it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from scorethin._base.checks import check_rows_suffice
from scorethin._base.errors import InputError
from scorethin._base.machine import across
from scorethin._base.notes import Note, Notes, Rank
from scorethin._base.types import Floats
from scorethin._data.columns import Data
from scorethin._data.part import Part
from scorethin._data.store import SharedTask, Store
from scorethin._data.summary import Summary
from scorethin._losses import Family, Fitted
from scorethin._losses.pearson import Pearson

from .noise_law import NoiseLaw

# Rows for each column at which a 0/1 outcome's residuals count as much as its model variance.
BINARY_ROWS_PER_COLUMN = 50
_EXPLODED = 1_000
_MOST_CLUSTER_TOTALS = 20_000_000


class Noise(NamedTuple):
    law: NoiseLaw
    score: Floats  # The noise's part of the mean score, for every position.
    variance: float  # Of the summed score of a standardised column, if rows were independent.
    notes: Notes = ()


def _pooled(pilot: Fitted, part: Part) -> tuple[float, float]:
    """The sum of the squared residuals, and its expectation at unit dispersion."""
    rows = pilot.rows(part)
    return rows.squares(part), float(pilot.information(part) @ np.maximum(1 - rows.leverage, 0.0))


async def pearson_dispersion(data: Data, pilot: Fitted, literal: bool) -> float:
    pearson, leverage = await data.store.total(Pearson(pilot))
    rows = data.summary.n_free
    leverage *= rows / data.summary.n_rows  # It is a share of what absorbed effects leave.
    exact = pilot.inverse is not None and pilot.inverse.ndim == 2 and not literal
    spare = rows - (leverage if exact else pilot.mean_leverage * rows)
    check_rows_suffice(round(rows - spare), rows)
    dispersion = pearson / spare
    if literal or not has_exploded(pilot.family, dispersion):
        return dispersion
    # One count where the pilot expects almost none can make Pearson's estimate of any size.
    squares, expected = await data.store.total(partial(_pooled, pilot))
    return dispersion if dispersion * expected <= _EXPLODED * squares else squares / expected


def has_exploded(family: Family, dispersion: float) -> bool:
    return dispersion > _EXPLODED * (family.event_size or math.inf)


def is_rounding_error(data: Data, family: Family, dispersion: float) -> bool:
    return dispersion <= 1e-24 * typical_dispersion(family, data.summary)


def typical_dispersion(family: Family, summary: Summary) -> float:
    """In the units of y and the weights. Beside it, a dispersion can be told from rounding error."""
    size = family.scale(summary) ** 2 if family.event_size is None else float(summary.mean[0])
    return size * summary.weight / summary.n_rows


async def estimate_noise_law(
    data: Data, pilot: Fitted, variance: str, seed: int, *, literal: bool, noise_given: bool
) -> NoiseLaw:
    family, summary = pilot.family, data.summary
    kind = variance if variance != "auto" else family.plain_noise if literal else "blend"
    dispersion = summary.weight / summary.n_rows
    if family.has_dispersion(summary):
        dispersion = await pearson_dispersion(data, pilot, literal)
        if is_rounding_error(data, family, dispersion) and kind != "known" and not noise_given:
            raise InputError(
                "The columns fit y exactly, so there is no error variance to estimate. Look for a column "
                "that holds y or was computed from it, or pass known variances."
            )
    law = law_of_rows(data, pilot, kind, seed, dispersion, shrunk=not literal)
    correlated = data.store.n_clusters and kind in ("model", "blend")
    return await _with_correlation(data.store, law) if correlated else law


def law_of_rows(
    data: Data, pilot: Fitted, kind: str, seed: int, dispersion: float, *, shrunk: bool
) -> NoiseLaw:
    """All but the correlation within clusters."""
    summary, clusters = data.summary, data.store.n_clusters
    width, binary, trust = pilot.mean_leverage * summary.n_free, pilot.family.is_binary(summary), 1.0
    if clusters:
        trust = clusters / (clusters + width)
    elif binary:
        trust = summary.n_rows / (summary.n_rows + BINARY_ROWS_PER_COLUMN * width)
    return NoiseLaw(pilot, kind, seed, dispersion, binary, shrunk, trust)


def _cluster_sums(
    law: NoiseLaw, with_totals: bool, part: Part
) -> tuple[Floats, Floats, Floats, float, Floats]:
    pilot, rows = law.pilot, law.pilot.rows(part)
    score = np.atleast_2d(pilot.family.whitened(part, pilot.coef, rows))
    standardized = score / np.sqrt(np.maximum(law.model_variance(part), 1e-300))
    counts = part.rows.all_copies(np.ones(len(part)))
    totals = pilot.family.root_totals(part, pilot.coef, rows, pilot.positions) if with_totals else np.zeros(0)
    sizes, leverages, *sums = map(
        part.cluster_sums, (counts, counts * rows.leverage, *np.sqrt(counts) * standardized)
    )
    return sizes, np.array(sums), leverages, float(np.square(standardized).sum()), totals


async def _with_correlation(store: Store, law: NoiseLaw) -> NoiseLaw:
    """The exchangeable correlation, allowing for how much of each cluster's mean the pilot absorbed."""
    inverse = law.pilot.inverse
    exact = (
        inverse is not None and inverse.ndim == 2 and len(inverse) * store.n_clusters <= _MOST_CLUSTER_TOTALS
    )
    sizes, sums, leverages, squares, totals = await store.total(partial(_cluster_sums, law, exact))
    absorbed = (
        np.einsum("kjg,kjg->g", totals, inverse @ totals) if exact and inverse is not None else leverages
    )
    absorbed = np.clip(absorbed / sizes, 0.0, 1.0)
    spread, pairs = (
        squares / max(sizes.sum() - leverages.sum(), 1.0),
        (sizes * (sizes - 1) * (1 - absorbed)).sum(),
    )
    correlation = 0.0
    if spread > 0 and pairs > 1e-6 * sizes.sum():
        correlation = (np.square(sums).sum() / spread - (sizes * (1 - absorbed)).sum()) / pairs
    return replace(law, correlation=float(np.clip(correlation, 0.0, 1.0)), cluster_leverage=absorbed)


@dataclass(frozen=True)
class _Draw(SharedTask[tuple[Floats, float, int]]):
    """The noise's part of the summed score, the sum of its variances, and whether it is not all zero."""

    law: NoiseLaw

    @classmethod
    def each(cls, jobs: list[tuple[Self, Part]]) -> list[tuple[Floats, float, int]]:
        Fitted.read_together([(task.law.pilot, part) for task, part in jobs])
        draws = across(jobs[0][1].design.threads, NoiseLaw.draw, [(task.law, part) for task, part in jobs])
        return [
            (cross, task._variance(part), int(part.rows.noise is None or draw.any()))
            for (task, part), draw, cross in zip(jobs, draws, jobs[0][1].cross_each(draws), strict=True)
        ]

    def _variance(self, part: Part) -> float:
        rows = self.law.rows(part)
        independent = rows.residual_factor is None and rows.shared_sd is None
        known = independent or self.law.kind == "known"
        return float((rows.variance if known else self.law.model_variance(part)).sum())


async def draw_noise(data: Data, law: NoiseLaw) -> Noise:
    cross, variance, nonzero = await data.store.total(_Draw(law))
    noise = Noise(law, law.summed(cross) / data.summary.weight, variance)
    if nonzero:
        return noise
    note = Note(Rank.INVALID, "The noise given is zero, so the intervals make no allowance for selection.")
    return noise._replace(law=replace(law, switched_off=True), notes=(note,))
