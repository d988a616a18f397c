"""Finding columns that are linear combinations of others, and saying of which."""

from functools import partial

import numpy as np

from scorethin import _core
from scorethin._base.errors import RankDeficientError
from scorethin._base.types import Floats, Integers
from scorethin._data.objective import Query, evaluate
from scorethin._data.store import Part
from scorethin._losses import Cox

from .problem import Problem

_EXPLAINED = 5  # Aliased columns whose partners a message names.


def _weighted_gram(positions: Integers, part: Part) -> Floats:
    return part.gram(part.rows.weights, positions)


def _gram(problem: Problem, positions: Integers) -> Floats:
    if problem.family.quadratic or isinstance(problem.family, Cox):
        return evaluate(problem.objective, Query(problem.start.coef, hessian=positions)).hessian
    return problem.data.total(partial(_weighted_gram, positions))


def independent(problem: Problem, positions: Integers) -> tuple[Integers, str]:
    """The positions without the aliased ones, and a description of those (empty if there are none).

    Kept columns have priority, then earlier ones. A kept column that is aliased is an error.
    """
    order = np.argsort(~problem.penalty.kept[positions], kind="stable")
    gram, ordered = _gram(problem, positions)[np.ix_(order, order)], positions[order]
    aliased = np.array(_core.aliased(gram), dtype=np.int64)
    if not len(aliased):
        return positions, ""
    if len(kept := aliased[problem.penalty.kept[ordered[aliased]]]):
        described = _describe(problem, gram, ordered, aliased, kept)
        raise RankDeficientError(f"Kept columns are collinear: {described}. Keep fewer of them.")
    return np.setdiff1d(positions, ordered[aliased]), _describe(problem, gram, ordered, aliased, aliased)


def _describe(
    problem: Problem, gram: Floats, positions: Integers, aliased: Integers, wanted: Integers
) -> str:
    others = np.setdiff1d(np.arange(len(positions)), aliased)
    shown, columns = wanted[:_EXPLAINED], problem.columns
    weights = np.linalg.solve(gram[np.ix_(others, others)], gram[np.ix_(others, shown)])
    clauses = []
    for place, weight in zip(shown, weights.T, strict=True):
        partners = np.sort(positions[others[np.abs(weight) > 1e-6]])
        relation = (
            f"is aliased with {columns.list_at(partners)}" if len(partners) else "carries no information"
        )
        clauses.append(f"{columns.list_at([positions[place]])} {relation}")
    if len(wanted) > len(shown):
        clauses.append(f"so are {columns.list_at(positions[wanted[len(shown) :]])}")
    return "; ".join(clauses)
