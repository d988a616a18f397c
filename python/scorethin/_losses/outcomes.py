"""The kinds of outcome, and how each is read and checked. Every loss inherits one of them."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scorethin._base.checks import listing
from scorethin._base.errors import InputError
from scorethin._base.types import Booleans, Floats
from scorethin._tables.arrays import as_floats, as_vector, is_frame

Locate: TypeAlias = Callable[[int], str]


Outcome: TypeAlias = Mapping[str, NDArray[Any]]


class Encoded(NamedTuple):
    y: Floats
    event: Booleans | None = None
    event_label: Any = None


def require(valid: Booleans, values: Floats, rule: str, locate: Locate, remedy: str = "") -> None:
    if not valid.all():
        row = int(valid.argmin())
        raise InputError(f"{rule}, but is {values[row]:g} in {locate(row)}.{remedy and ' '}{remedy}")


@dataclass(frozen=True)
class RealOutcome:
    any_real: bool = False  # Whether y may be a noised outcome.

    name: ClassVar[str]

    def outcome_columns(self, y: Any) -> dict[str, NDArray[Any]]:
        return {"y": as_vector(y, "y")}

    def encode(self, outcome: Outcome, original: Any, trials: Floats | None, locate: Locate) -> Encoded:
        y = as_floats(
            outcome["y"], "y", 'Convert it to numbers, or use family="binomial" for two labels.', locate
        )
        require(np.isfinite(y), y, "y must be finite", locate)
        if not self.any_real:
            self.check_outcome(y, locate)
        return Encoded(y)

    def check_outcome(self, y: Floats, locate: Locate) -> None:
        """Refuse values outside the family's range."""


class BinaryOutcome(RealOutcome):
    def encode(self, outcome: Outcome, original: Any, trials: Floats | None, locate: Locate) -> Encoded:
        if trials is None and (labelled := encode_labels(outcome["y"], original, self.any_real)):
            return labelled
        y = super().encode(outcome, original, trials, locate).y
        if not self.any_real:
            most = 1.0 if trials is None else trials
            rule, remedy = "y must lie between 0 and 1", "For counts of successes, pass trials."
            if trials is not None:
                rule, remedy = "y must lie between 0 and its trials", ""
            require((y >= 0) & (y <= most), y, rule, locate, remedy)
        if trials is not None and not self.any_real and y.max(initial=0) <= 1 and trials.max(initial=0) > 1:
            require(
                y == np.round(y),
                y,
                "With trials, y must count successes",
                locate,
                "Multiply shares by trials.",
            )
        return Encoded(y if trials is None else y / trials)


class CountOutcome(RealOutcome):
    def check_outcome(self, y: Floats, locate: Locate) -> None:
        require(y >= 0, y, f"A count y for family={self.name!r} must not be negative", locate)


class PositiveOutcome(RealOutcome):
    def encode(self, outcome: Outcome, original: Any, trials: Floats | None, locate: Locate) -> Encoded:
        encoded = super().encode(outcome, original, trials, locate)
        require(encoded.y > 0, encoded.y, "y for family='gamma' must be positive", locate)
        return encoded


class SurvivalOutcome(RealOutcome):
    def outcome_columns(self, y: Any) -> dict[str, NDArray[Any]]:
        fields = list(y.columns) if is_frame(y) else getattr(getattr(y, "dtype", None), "names", None)
        if fields is not None and {"time", "event"} <= set(fields):
            time, event = y["time"], y["event"]
        elif fields is not None and len(fields) == 2:
            time, event = y[fields[0]], y[fields[1]]
        elif isinstance(y, tuple) and len(y) == 2:
            time, event = y
        elif fields is None and np.ndim(y) == 2 and np.shape(y)[1] == 2:
            time, event = np.asarray(y).T
        else:
            raise InputError(
                'For family="cox", y needs two columns, time and event (in a formula: "time + event ~ ...").'
            )
        time, event = as_vector(time, "time"), as_vector(event, "event")
        # scikit-survival's arrays put the event first, as a boolean.
        return {"time": event, "event": time} if time.dtype.kind == "b" else {"time": time, "event": event}

    def encode(self, outcome: Outcome, original: Any, trials: Floats | None, locate: Locate) -> Encoded:
        time = as_floats(outcome["time"], "time", locate=locate)
        event = as_floats(outcome["event"], "event", "Code it 1 for an event and 0 for censoring.", locate)
        require(np.isfinite(time) & (time >= 0), time, "time must be finite and not negative", locate)
        remedy = "The first column of y is the time, and the second the event."
        require((event == 0) | (event == 1), event, "event must be 1, or 0 for censoring", locate, remedy)
        return Encoded(time, event == 1)


class Decided(NamedTuple):
    """In place of the original y, when its values are only some of the rows."""

    event: Any  # None if y holds numbers.


def declared_order(original: Any) -> list[Any] | None:
    dtype = getattr(original, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype.categories.tolist()
    if type(dtype).__name__ == "Enum":
        return list(dtype.categories)  # type: ignore[union-attr]
    return None


def encode_labels(values: NDArray[Any], original: Any, any_real: bool = False) -> Encoded | None:
    """The later of two labels is the event, as in R. None if the values are to be read as numbers."""
    if isinstance(original, Decided):
        if original.event is None:
            return None
        return Encoded((values == original.event).astype(np.float64), event_label=original.event)
    if values.dtype.kind == "b":
        return Encoded(values.astype(np.float64), event_label=True)
    declared = declared_order(original)
    if values.dtype.kind in "iuf":
        low, high = (values.min(), values.max()) if len(values) else (0, 0)
        if low >= 0 and high <= 1:
            return None
        # Two whole numbers, such as 1 and 2 or -1 and 1, are codes.
        is_code = np.isfinite([low, high]).all() and low == round(low) and high == round(high)
        if not (is_code and ((values == low) | (values == high)).all()) or (any_real and low == high):
            return None
    labels = pd.unique(values).tolist()
    if values.dtype.kind == "O" and len(labels) > 2 and all(isinstance(v, numbers.Real) for v in labels):
        return None
    if len(labels) == 1:
        raise InputError(f"y has only one class, {labels[0]!r}. Both outcomes are needed.")
    if len(labels) != 2:
        raise InputError(f"A binary y needs two labels, but it has {len(labels)}: {listing(labels)}.")
    numeric = all(isinstance(label, numbers.Real) for label in labels)
    if declared is not None and not numeric:
        event = max(labels, key=declared.index)
    else:
        event = max(labels) if numeric else max(labels, key=lambda label: (str(label).casefold(), str(label)))
    return Encoded((values == event).astype(np.float64), event_label=event)
