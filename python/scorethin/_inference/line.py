"""Following a lasso's solution while its score moves along a line, to see where columns are left out."""

import math
from typing import NamedTuple

import numpy as np

from scorethin._base.errors import ConvergenceError
from scorethin._base.types import Floats, Integers, positions_of

_STEPS_PER_COLUMN = 50


class Lasso(NamedTuple):
    """A lasso at its solution, with the loss taken as quadratic about it."""

    coef: Floats  # Exactly zero where a column is left out.
    pull: Floats  # The score there, with any noise.
    limit: Floats  # The penalty's weights; zero for a kept column.
    hessian: Floats


class Line:
    def __init__(self, lasso: Lasso) -> None:
        self._lasso = lasso
        self._active = positions_of((lasso.coef != 0) | (lasso.limit == 0))
        self._inverse: Floats = np.asarray(np.linalg.inv(lasso.hessian[np.ix_(self._active, self._active)]))

    def gaps(self, direction: Floats, wanted: Integers, far: float, margin: float) -> Floats:
        """The stretches of t at which the score plus t * direction leaves out any of the `wanted` columns.

        They are in order, a row for each. The search covers 0 and `far`, and goes on until all of `wanted`
        have stayed in for the length of `margin`.
        """
        if not len(wanted):
            return np.zeros((0, 2))
        above = self._ahead(direction, wanted, max(far, 0.0), margin)
        below = self._ahead(-direction, wanted, max(-far, 0.0), margin)
        return np.concatenate([-below[::-1], above]).reshape(-1, 2)

    def _ahead(self, direction: Floats, wanted: Integers, far: float, margin: float) -> Floats:
        """The values of t > 0 at which gaps begin and end. The solution is linear between changes."""
        coef, pull, limit, hessian = self._lasso
        coef, pull, active, inverse = coef.copy(), pull.copy(), self._active, self._inverse
        signs, t, ends = np.sign(coef * limit), 0.0, list[float]()  # A kept column never leaves.
        for _ in range(_STEPS_PER_COLUMN * len(coef)):
            of_coef = inverse @ direction[active]
            of_pull = direction - of_coef @ hessian[active]
            room, speed = limit - np.sign(of_pull) * pull, np.abs(of_pull)
            room[active], speed[active] = np.abs(coef[active]), -signs[active] * of_coef
            waits = np.divide(room, speed, np.full(len(room), np.inf), where=speed > 0)
            j = int(waits.argmin())
            wait, in_gap = max(float(waits[j]), 0.0), len(ends) % 2 == 1
            if in_gap and wait == math.inf:
                return np.array([*ends, math.inf])
            if not in_gap and t + wait > max([far, *ends[-1:]]) + margin:
                return np.array(ends)
            t += wait
            coef[active] += wait * of_coef
            pull += wait * of_pull
            if signs[j]:
                coef[j] = signs[j] = 0.0
                active, inverse = _without(active, inverse, j)
            else:
                signs[j] = np.sign(of_pull[j])
                active, inverse = _with(active, inverse, j, hessian[j])
            if signs[wanted].all() == in_gap:
                ends.append(t)
        raise ConvergenceError("The lasso's path could not be followed. Look for nearly collinear columns.")


def _without(active: Integers, inverse: Floats, j: int) -> tuple[Integers, Floats]:
    stays, place = active != j, int((active == j).argmax())
    column = inverse[stays, place]
    return active[stays], inverse[stays][:, stays] - np.outer(column, column / inverse[place, place])


def _with(active: Integers, inverse: Floats, j: int, row: Floats) -> tuple[Integers, Floats]:
    fitted = inverse @ row[active]
    border = np.append(-fitted, 1.0)
    larger = np.outer(border, border / (row[j] - row[active] @ fitted))
    larger[:-1, :-1] += inverse
    return np.append(active, j), larger
