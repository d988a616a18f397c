"""The classes of a multinomial outcome, and the names of their coefficients."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .types import INTERCEPT, Floats, Integers


class Classes(NamedTuple):
    labels: tuple[Any, ...]  # Of built-in types, in the order that is shown.
    reference: int  # Its place among them.

    @property
    def order(self) -> list[int]:
        """The places of the labels as a fit numbers them: the reference comes first."""
        return [self.reference, *(k for k in range(len(self.labels)) if k != self.reference)]

    @property
    def predictors(self) -> tuple[str, ...]:
        """The names of the classes that have coefficients."""
        return tuple(str(self.labels[k]) for k in self.order[1:]) if self.labels else ()

    def with_reference(self, values: Floats, axis: int) -> Floats:
        """From a value for each predictor to one for each label, where the reference has zero."""
        return np.insert(values, self.reference, 0.0, axis)


NO_CLASSES = Classes((), 0)


def term_names(
    positions: Iterable[int] | Integers, columns: Sequence[str], predictors: Sequence[str] = ()
) -> list[str]:
    """With m predictors, position j * m + c is the intercept (j = 0) or column j - 1 in predictor c."""
    if not predictors:
        return [columns[j - 1] if j else INTERCEPT for j in positions]
    places = (divmod(position, len(predictors)) for position in positions)
    return [f"{predictors[c]}: {columns[j - 1] if j else INTERCEPT}" for j, c in places]


def columns_at(positions: Integers, count: int) -> Integers:
    """The positions with one predictor that hold those with `count`."""
    return positions if count == 1 else np.unique(positions // count)


def stacked(positions: Integers, count: int) -> Integers:
    """The positions with `count` predictors that those with one stand for."""
    return (positions[:, None] * count + np.arange(count)).ravel()
