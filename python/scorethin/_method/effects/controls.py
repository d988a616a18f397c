"""A model's controls: those of the outcome, and those of each of its treatments."""

from typing import NamedTuple

import numpy as np

from scorethin._base.batches import together
from scorethin._base.types import NO_POSITIONS, Booleans, Floats, Integers, positions_of
from scorethin._losses import Family

from ..penalty import Penalty
from ..solver import Solver
from .curvature import Regression, with_level
from .rounds import OfOutcome, determined, select_for_treatment


class Controlled(NamedTuple):
    treatments: Integers
    positions: Integers  # Of the whole model, which has full rank.
    explained: Floats  # The share of each treatment's variation that the controls explain.


async def choose_controls(
    family: Family, solver: Solver, outcome: OfOutcome, treatments: Integers
) -> Controlled:
    penalty, curvature = solver.penalty, outcome.curvature
    is_kept = penalty.kept.copy()
    is_kept[treatments] = False
    kept = positions_of(is_kept)

    def in_order(*sets: Integers) -> Integers:
        return with_level(curvature.data, family, np.concatenate(sets))

    selections = await together(
        select_for_treatment(solver, curvature, j, in_order(kept, treatments[treatments != j]))
        for j in treatments.tolist()
    )
    chosen = _with_groups(penalty, np.concatenate([outcome.positions, *selections]))
    chosen[kept] = chosen[treatments] = False
    controls = await curvature.regress_on(in_order(kept, positions_of(chosen)))
    whole = await curvature.regress_on(in_order(controls.positions, treatments))
    for j in treatments.tolist():
        if j not in whole.positions:
            raise determined(curvature, whole, j, treatments)

    products = (await curvature.rows(treatments))[:, treatments]
    level = await curvature.regress_on(in_order(NO_POSITIONS))
    explained = 1 - _variances(products, level, treatments) / _variances(products, controls, treatments)
    positions = np.union1d(kept, whole.positions[whole.positions > 0])
    penalty.check_rows_suffice(len(positions), solver.n_rows)
    return Controlled(treatments, positions, explained)


def _variances(products: Floats, beside: Regression, treatments: Integers) -> Floats:
    """Of the treatments' coefficients, if the errors' variance is 1."""
    left = products - beside.products[:, treatments].T @ beside.coef[:, treatments]
    return np.asarray(np.linalg.inv(left).diagonal())


def _with_groups(penalty: Penalty, positions: Integers) -> Booleans:
    chosen = np.zeros(len(penalty.weights), dtype=np.bool_)
    chosen[positions] = True
    for members in penalty.groups.values():
        chosen[members] = chosen[members].any()
    return chosen
