"""Step 5: the sandwich, with degrees of freedom for each coefficient."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.types import Floats
from scorethin._data.store import Part
from scorethin._losses import Cox

from .meat import Meat, RowVariance
from .noise import NoiseLaw
from .problem import Problem
from .refit import Refit
from .variance import BINARY_ROWS_PER_COLUMN

_MOST_CLUSTER_MOMENTS = 2_000_000  # Numbers that a partition may send for CR2 and CR3.


class Covariance(NamedTuple):
    matrix: Floats
    df: Floats
    of_noise: Floats  # The part of the matrix that is the noise's known variance, if it was added.
    kind: str  # Such as "HC3".


def resolve_kind(problem: Problem) -> str:
    clustered, kind = problem.data.n_clusters > 0, problem.options.cov
    if kind == "auto":
        return ("CR" if clustered else "HC") + ("0" if problem.literal else "3")
    if clustered and kind.startswith("HC"):
        raise InputError(f"cov={kind!r} ignores the clusters. Use 'CR{kind[2]}', or leave out clusters.")
    if not clustered and kind.startswith("CR"):
        raise InputError(f"cov={kind!r} needs clusters. Pass them, or use 'HC{kind[2]}'.")
    return kind


def sandwich(problem: Problem, fit: Refit, law: NoiseLaw, method: str) -> Covariance:
    noisy_residuals = method == "outcome" and not fit.raw
    adds_noise = not noisy_residuals and not law.switched_off
    meat = Meat(problem.family, fit, law, problem.options.gamma, noisy_residuals, adds_noise)
    kind = resolve_kind(problem)
    if not len(fit.positions):
        return Covariance(np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)), kind)
    found = _by_clusters(problem, meat, kind) if problem.data.n_clusters else _by_rows(problem, meat, kind)
    matrix = (found.matrix + found.matrix.T) / 2
    return found._replace(matrix=matrix, df=np.full(len(matrix), np.inf) if kind[2] == "0" else found.df)


def _floor(problem: Problem) -> float:
    mean_weight = problem.summary.weight / problem.summary.n_trials
    return problem.family.firth_floor * mean_weight**2 if problem.guards_separation else 0.0


def _satterthwaite(meat: Meat, variance: Floats, squares: Floats, most: float) -> Floats:
    # A squared residual's square overstates a squared variance threefold. The known noise variance
    # comes from the same residuals, though, so with it the plain ratio is the one that covers.
    ratio = (1.0 if meat.adds_noise else 3.0) * variance**2 / np.maximum(squares, 1e-300)
    return np.maximum(np.minimum(ratio, most), 1.0)


def _by_rows(problem: Problem, meat: Meat, kind: str) -> Covariance:
    summary, bread = problem.summary, meat.fit.bread
    rows, spare = summary.n_rows, summary.n_rows - len(bread)
    power, satterthwaite = max(int(kind[2]) - 1, 0), kind in ("HC2", "HC3")
    dispersion = meat.law.dispersion * (1 + meat.noisy_residuals / meat.gamma**2) if power else 0.0
    rule = RowVariance(rows / spare if kind == "HC1" else 1.0, power, 0.0, _floor(problem), dispersion)
    if meat.law.binary and problem.options.cov == "auto" and not problem.literal and not summary.has_weights:
        # The model's variance is nearly exact for 0/1 outcomes, and far steadier than few residuals.
        trust = rows / (rows + BINARY_ROWS_PER_COLUMN * len(bread))
        rule, satterthwaite, kind = RowVariance(trust, 0, 1 - trust, trust * rule.floor), False, "blend"
    found = problem.data.total(partial(meat.by_rows, rule))
    if found.full_leverage_rows and kind != "blend":
        outcome = (
            "the pilot's variance stands in for theirs"
            if power
            else f"{kind} takes their variance to be zero"
        )
        problem.notes.append(
            f"The model passes through {found.full_leverage_rows} row(s) of leverage 1, so {outcome}. "
            "Do not rely on the interval of a column that rests on one row."
        )
    df = np.full(len(bread), float(spare))
    if satterthwaite:
        df = _satterthwaite(meat, found.contributions, found.squared_contributions, spare)
    return Covariance(bread @ found.meat @ bread, df, bread @ found.of_noise @ bread, kind)


def _known_parts(meat: Meat, floor: float, part: Part) -> tuple[Floats, Floats, Floats]:
    return *meat.noise_loadings(part), meat.pseudo_data(floor, part)


def _by_clusters(problem: Problem, meat: Meat, kind: str) -> Covariance:
    data, bread = problem.data, meat.fit.bread
    rows, clusters, spare = problem.summary.n_rows, data.n_clusters, problem.summary.n_rows - len(bread)
    power = {"CR2": 0.5, "CR3": 1.0}.get(kind, 0.0)
    if data.whole is not None:
        effects, unseen = meat.cluster_effects(power, data.whole)
    elif clusters * bread.size <= _MOST_CLUSTER_MOMENTS:
        effects, unseen = meat.effects_from_moments(power, *data.total(meat.cluster_moments))
    elif power and problem.options.cov != "auto":
        raise InputError(
            f"cov={kind!r} on partitioned data needs a matrix for each cluster, and {clusters:,} clusters "
            "are too many. Use 'CR1'."
        )
    else:
        if power:
            kind = "CR1"
            problem.notes.append(
                "With so many clusters in partitioned data, CR1 stands in for the default CR3."
            )
        effects, unseen = bread @ data.total(meat.cluster_totals), np.zeros(len(bread))
    if kind == "CR1":
        is_cox = isinstance(problem.family, Cox)
        effects = effects * math.sqrt(clusters / (clusters - 1) * (1 if is_cox else (rows - 1) / spare))
    gram, loadings, pseudo_data = data.total(partial(_known_parts, meat, _floor(problem)))
    of_noise = bread @ (gram + loadings @ loadings.T) @ bread
    of_data = effects @ effects.T + bread @ pseudo_data @ bread
    if (alone := unseen > 0.01 * bread.diagonal()).any():
        # The noise's variance estimates the same quantity as the raw part, from the model.
        of_data += np.diag(
            np.where(alone, np.maximum(meat.gamma**2 * of_noise - of_data, 0.0).diagonal(), 0.0)
        )
        problem.notes.append(
            f"Single clusters determine {problem.columns.list_at(meat.fit.positions[alone])}, "
            "so the data cannot show how much they vary between clusters. Do not rely on their intervals."
        )
    matrix, df = of_data + of_noise, np.full(len(bread), clusters - 1.0)
    if kind in ("CR2", "CR3"):
        unit = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
        squares = ((effects / unit[:, None]) ** 4).sum(axis=1)
        df = _satterthwaite(meat, np.ones(len(bread)), squares, spare if meat.adds_noise else clusters - 1)
    return Covariance(matrix, df, of_noise, kind)
