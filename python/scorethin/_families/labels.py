"""Binary outcomes that come as booleans or as two labels."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import InputError
from .._options import listing
from .base import Encoded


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
