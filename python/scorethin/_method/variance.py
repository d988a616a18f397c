"""Estimating the score's variance from the pilot, and drawing the noise that has it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.types import Floats
from scorethin._data.store import Part
from scorethin._losses import Cox

from .noise import NoiseLaw
from .pilot import PilotFit
from .problem import Problem

# Rows for each column at which a 0/1 outcome's residuals count as much as its model variance.
BINARY_ROWS_PER_COLUMN = 50
_MOST_CLUSTER_TOTALS = 20_000_000


class Noise(NamedTuple):
    law: NoiseLaw
    score: Floats  # The noise's part of the mean score, for every position.
    variance: float  # Of the summed score of a standardised column, if rows were independent.


def _pearson_sums(pilot: PilotFit, part: Part) -> tuple[float, float]:
    rows = pilot.rows(part)
    standardized = np.maximum(pilot.information(part), 1e-300)
    np.divide(rows.score, standardized, out=standardized)
    return float(np.einsum("i,i", standardized, rows.score)), float(rows.leverage.sum())


def _dispersion(problem: Problem, pilot: PilotFit) -> float:
    pearson, leverage = problem.data.total(partial(_pearson_sums, pilot))
    rows = problem.summary.n_rows
    exact = pilot.inverse is not None and pilot.inverse.ndim == 2 and not problem.literal
    spare = rows - (leverage if exact else pilot.mean_leverage * rows)
    problem.check_rows_suffice(round(rows - spare))
    typical = problem.summary.weight / rows * problem.solver.scale**2
    if (
        pearson / spare <= 1e-24 * typical
        and problem.options.variance != "known"
        and not problem.options.noise_given
    ):
        raise InputError(
            "The columns fit y exactly, so there is no error variance to estimate. Look for a column that "
            "holds y or was computed from it, or pass known variances."
        )
    return pearson / spare


def estimate_noise_law(problem: Problem, pilot: PilotFit) -> NoiseLaw:
    options, summary, clusters = problem.options, problem.summary, problem.data.n_clusters
    is_cox, binary = isinstance(problem.family, Cox), problem.family.is_binary(summary)
    kind = options.variance
    if kind == "auto":
        kind = "blend" if not problem.literal else "residual" if is_cox else "model"
    # A Pearson estimate explodes near separation, and says nothing of 0/1 outcomes or events.
    dispersion = summary.weight / summary.n_rows if binary or is_cox else _dispersion(problem, pilot)
    width = pilot.mean_leverage * summary.n_rows
    trust = 1.0
    if clusters:
        trust = clusters / (clusters + width)
    elif binary:
        trust = summary.n_rows / (summary.n_rows + BINARY_ROWS_PER_COLUMN * width)
    law = NoiseLaw(pilot, kind, options.seed, dispersion, binary, shrunk=not problem.literal, trust=trust)
    return _with_correlation(problem, law) if clusters and kind in ("model", "blend") else law


def _cluster_sums(
    law: NoiseLaw, with_totals: bool, part: Part
) -> tuple[Floats, Floats, Floats, float, Floats]:
    score, curvature, leverage = law.pilot.rows(part)
    standardized = score / np.sqrt(np.maximum(law.model_variance(part), 1e-300))
    totals = part.cluster_totals(np.sqrt(curvature), law.pilot.positions) if with_totals else np.zeros(0)
    sizes, squares = part.cluster_sums(np.ones(len(part))), float(np.square(standardized).sum())
    return sizes, part.cluster_sums(standardized), part.cluster_sums(leverage), squares, totals


def _with_correlation(problem: Problem, law: NoiseLaw) -> NoiseLaw:
    """The exchangeable correlation, allowing for how much of each cluster's mean the pilot absorbed."""
    inverse = law.pilot.inverse
    exact = (
        inverse is not None
        and inverse.ndim == 2
        and len(inverse) * problem.data.n_clusters <= _MOST_CLUSTER_TOTALS
    )
    sizes, sums, leverages, squares, totals = problem.data.total(partial(_cluster_sums, law, exact))
    absorbed = np.einsum("jg,jg->g", totals, inverse @ totals) if exact and inverse is not None else leverages
    absorbed = np.clip(absorbed / sizes, 0.0, 1.0)
    spread, pairs = (
        squares / max(sizes.sum() - leverages.sum(), 1.0),
        (sizes * (sizes - 1) * (1 - absorbed)).sum(),
    )
    correlation = 0.0
    if spread > 0 and pairs > 1e-6 * sizes.sum():
        correlation = (np.square(sums).sum() / spread - (sizes * (1 - absorbed)).sum()) / pairs
    return replace(law, correlation=float(np.clip(correlation, 0.0, 1.0)), cluster_leverage=absorbed)


def _noise_sums(law: NoiseLaw, part: Part) -> tuple[Floats, float, int]:
    rows = law.rows(part)
    independent = rows.residual_factor is None and rows.shared_sd is None
    variance = rows.variance if independent or law.kind == "known" else law.model_variance(part)
    noise = law.draw(part)
    return part.cross(noise), float(variance.sum()), int(part.rows.noise is None or noise.any())


def draw_noise(problem: Problem, pilot: PilotFit) -> Noise:
    law = estimate_noise_law(problem, pilot)
    cross, variance, nonzero = problem.data.total(partial(_noise_sums, law))
    if not nonzero:
        law = replace(law, switched_off=True)
        problem.notes.append("The noise given is zero, so the intervals make no allowance for selection.")
    return Noise(law, cross / problem.summary.weight, variance)
