"""Choosing lam by cross-validation that sees only the outcomes plus noise."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from scorethin import _core
from scorethin._base.errors import InputError, NoSolutionError
from scorethin._base.streams import folds
from scorethin._base.types import Floats, Integers
from scorethin._data.objective import Objective, Query, evaluate
from scorethin._data.store import Part
from scorethin._losses import Cox, Family
from scorethin._losses.base import weighted

from .noise import NoiseLaw
from .path import descending_lams, empty_model
from .problem import Problem

_GRID_SIZE = 46
_PATIENCE = 8  # Values of lam tried beyond the best so far.
_TOLERANCE = 1e-6  # The curve is compared at a few digits only.


class Curve(NamedTuple):
    lam: Floats
    loss: Floats  # Held-out mean loss, less that of the first lam.
    std_error: Floats
    n_selected: Floats  # On average over the folds.

    def choose(self, *, one_standard_error: bool) -> float:
        best = int(self.loss.argmin())
        if one_standard_error:
            best = int(np.argmax(self.loss <= self.loss[best] + self.std_error[best]))
        return float(self.lam[best])


@dataclass(frozen=True)
class _Folds:
    """Whole clusters go to one fold."""

    seed: int
    count: int

    def of(self, part: Part) -> Integers:
        if part.rows.clusters is None:
            return part.remember(self, lambda: folds(self.seed, part.rows.first_row, len(part), self.count))
        return part.remember(
            self, lambda: folds(self.seed, 0, part.n_clusters, self.count)[part.rows.clusters]
        )

    def sums(self, law: NoiseLaw, part: Part) -> tuple[Floats, Floats]:
        fold = self.of(part)
        noise = np.array([part.cross(law.draw(part, fold == k)) for k in range(self.count)])
        return noise, np.bincount(fold, part.rows.weights, self.count).astype(np.float64)

    def objective(
        self, family: Family, fold: int, inside: bool, total_weight: float, part: Part
    ) -> Objective:
        weights = weighted(((self.of(part) == fold) == inside).astype(np.float64), part.rows.weights)
        return family.objective(part, total_weight, weights)


@dataclass
class _Fold:
    problem: Problem
    objective: Objective
    held_out: Objective | None  # None where it is taken as all rows less the training rows.
    share: float  # Of the total weight, held out.
    training_noise: Floats
    held_out_noise: Floats
    point: _core.Point

    def score(self, lam: float) -> tuple[float, int]:
        """Move along the path, and return the held-out mean loss and the size of the model."""
        problem = self.problem
        ridge, centring = problem.ridge(problem.stabilized)
        penalty = (problem.penalty.at(lam), ridge, centring - self.training_noise)
        solution = problem.solver.minimize(
            "cross-validation", self.objective, penalty, self.point, tolerance=_TOLERANCE
        )
        self.point, coef = solution.point, solution.coef
        if self.held_out is None:
            training = evaluate(self.objective, Query(coef)).value
            held_out = evaluate(problem.objective, Query(coef)).value - (1 - self.share) * training
        else:
            held_out = evaluate(self.held_out, Query(coef)).value
        loss = (held_out - float(self.held_out_noise @ coef)) / self.share
        return loss, int(np.count_nonzero(problem.support(solution.coef)[1:]))


def cross_validate(problem: Problem, law: NoiseLaw) -> Curve:
    data, summary, family = problem.data, problem.summary, problem.family
    units = data.n_clusters or summary.n_rows
    plan = _Folds(problem.options.seed, min(problem.options.cv_folds, units))
    if units < 3:
        raise InputError(
            f"Cross-validation needs at least 3 rows or clusters, not {units}. Give lam as a number."
        )
    noise, weights = data.total(partial(plan.sums, law))
    noise, shares = problem.options.gamma * noise / summary.weight, weights / summary.weight
    ridge, centring = problem.ridge(problem.stabilized)
    start, largest = empty_model(problem, ridge, centring - noise.sum(axis=0))

    def make_fold(k: int) -> _Fold:
        def rows(inside: bool, total_weight: float) -> Objective:
            return data.objective(partial(plan.objective, family, k, inside, total_weight), family.quadratic)

        training = problem.tabulated(rows(False, summary.weight - weights[k]), for_path=True)
        # Cox's rows are not separable, and a difference of tabulated losses needs no pass.
        by_difference = isinstance(family, Cox) or isinstance(training, _core.Quadratic)
        held_out = None if by_difference else rows(True, summary.weight)
        training_noise = (noise.sum(axis=0) - noise[k]) / (1 - shares[k])
        return _Fold(
            problem, training, held_out, shares[k], training_noise, noise[k], _core.Point(start.coef)
        )

    each = data.together([partial(make_fold, k) for k in range(plan.count)])
    lams, scores = descending_lams(problem, largest, _GRID_SIZE), list[list[tuple[float, int]]]()
    for lam in lams:
        try:
            scores.append(data.together([partial(fold.score, lam) for fold in each]))
        except NoSolutionError:
            if not scores:
                raise
            break  # A smaller lam has no solution either.
        losses, sizes = np.array(scores).T
        past_best = len(scores) - 1 - int((shares @ losses).argmin())
        if past_best >= _PATIENCE or sizes[:, -1].mean() >= summary.n_rows / 2:
            break
    losses, sizes = np.array(scores).T
    # Differences from the first lam shed what the folds' own outcomes add to every loss alike.
    losses = losses - losses[:, :1]
    mean = shares @ losses
    std_error = np.sqrt(shares @ (losses - mean) ** 2 / (plan.count - 1))
    return Curve(lams[: len(scores)], mean, std_error, sizes.mean(axis=0))
