"""How to read a binary outcome, decided once from what all partitions hold."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scorethin._base.checks import listing
from scorethin._base.errors import InputError
from scorethin._inputs.sample import Usable
from scorethin._losses import Family
from scorethin._losses.outcomes import Decided, Encoded, declared_order, encode_labels

_MOST_LABELS = 1_000


def join_labels(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Both arrays in one, without turning numbers into text or long integers into floats."""
    return np.concatenate([first, second], dtype=None if first.dtype.kind == second.dtype.kind else object)


def _distinct(values: NDArray[Any]) -> NDArray[Any]:
    """Values that `encode_labels` judges as it would all of them."""
    if values.dtype.kind not in "iuf":
        return np.asarray(pd.unique(values))[: _MOST_LABELS + 1]
    low, high = values.min(), values.max()
    between = values[((values != low) & (values != high)).argmax()]
    return np.array([low, between, high], dtype=values.dtype)


class Coding(NamedTuple):
    event: Any = None  # None if y holds numbers.
    above_one: tuple[bool, bool] | None = None  # With trials: whether some y is, and some count of trials.

    def encode(self, family: Family, usable: Usable) -> Encoded:
        y, trials = usable.outcome["y"], usable.vectors.get("trials")
        if self.above_one is None or trials is None:
            return family.encode(usable.outcome, Decided(self.event), trials, usable.locate)
        # The family tells counts from shares by the largest values. A valid extra row stands for the rest.
        y = join_labels(y, np.array([2 * self.above_one[0]], dtype=y.dtype if y.dtype.kind in "iuf" else int))
        trials = np.append(trials, 1.0 + any(self.above_one))
        return Encoded(family.encode({"y": y}, None, trials, usable.locate).y[:-1])


class Evidence(NamedTuple):
    """What some rows say about the coding."""

    values: NDArray[Any]
    declared: list[Any] | None
    above_one: tuple[bool, bool] | None

    @classmethod
    def of(cls, family: Family, usable: Usable, original: Any) -> "Evidence | None":
        if family.name not in ("binomial", "probit"):
            return None
        y, trials = usable.outcome["y"], usable.vectors.get("trials")
        if trials is None:
            return cls(_distinct(y), declared_order(original), None)
        counts = pd.to_numeric(y, errors="coerce")
        return cls(np.zeros(1), None, (bool((counts > 1).any()), bool((trials > 1).any())))

    def merge(self, other: "Evidence") -> "Evidence":
        if (ours := self.above_one) and (theirs := other.above_one):
            return self._replace(above_one=(ours[0] or theirs[0], ours[1] or theirs[1]))
        both = (self.values, other.values)
        numeric = all(values.dtype.kind in "biuf" for values in both)
        values = _distinct(np.concatenate(both) if numeric else join_labels(*both))
        return Evidence(values, self.declared if self.declared == other.declared else None, None)


def decide(family: Family, evidence: Evidence | None) -> Coding:
    if evidence is None or evidence.above_one:
        return Coding(None, evidence.above_one if evidence else None)
    values, declared = evidence.values, evidence.declared
    original = None if declared is None else pd.Categorical([], categories=declared)
    try:
        encoded = encode_labels(values, original, family.any_real)
    except InputError:
        if len(values) <= _MOST_LABELS:
            raise
        shown = listing(values[:8].tolist())
        raise InputError(f"A binary y needs two labels, but it has over {_MOST_LABELS:,}: {shown}.") from None
    return Coding(None if encoded is None else encoded.event_label)
