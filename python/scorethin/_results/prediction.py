"""The linear predictor for new data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scorethin import _core
from scorethin._base.checks import listing
from scorethin._base.errors import InputError
from scorethin._base.types import Floats, Matrix
from scorethin._data.finite import first_non_finite
from scorethin._data.per_row import check_ranges, read_vector
from scorethin._tables.arrays import as_table, check_indexes, describe_row, is_frame

from .model import Model


def linear_predictor(model: Model, estimate: Floats, new: Any, offsets: Mapping[str, Any]) -> Floats:
    matrix, own_offset = _columns(model, new)
    first = int(model.has_intercept)
    center, scale = model.center[first:], model.scale[first:]
    shift = center if isinstance(matrix, np.ndarray) else np.zeros_like(center)
    coef = np.concatenate([[estimate[0] + model.outcome_center if first else 0.0], estimate[first:]])
    eta = _core.Design(matrix, 1).standardized(shift, center, scale).predict(coef, None)
    if own_offset is not None:
        eta += own_offset
    if model.offsets and all(value is None for value in offsets.values()):
        offsets = model.offsets
        for option in (option for option, column in offsets.items() if column is None):
            raise InputError(f"The model was fitted with an {option}, so predict needs {option}= too.")
    for option, value in offsets.items():
        if value is not None:
            eta += _offset(option, value, new, len(eta))
    return eta


def _offset(option: str, value: Any, new: Any, count: int) -> Floats:
    if isinstance(value, str) and (is_frame(new) or isinstance(new, Mapping)):
        if value not in new:
            raise InputError(f"The new data lack the {option} column {value!r}. Add it, or pass {option}=.")
        value = new[value]
    check_indexes({"the new data": new, option: value})
    vector = read_vector(option, value, count)
    if len(vector) != count:
        raise InputError(f"{option} has {len(vector)} rows, but the new data have {count}.")
    check_ranges({option: vector}, describe_row)
    return np.log(vector) if option == "exposure" else vector


def _columns(model: Model, new: Any) -> tuple[Matrix, Floats | None]:
    """New data as the model's columns without the intercept, and the formula's own offset."""
    wanted = model.positions[model.positions > 0] - 1
    if model.encoder is not None:
        from scorethin._tables.formula import Encoder

        encoder = Encoder.from_state(model.encoder)
        return as_table(encoder.transform(new, wanted.tolist())).matrix, encoder.offset(new)
    names = tuple(model.candidates[j] for j in wanted)
    if model.named and is_frame(new):
        matrix = _by_name(new, names)
    else:
        matrix = as_table(new).matrix
        if np.ndim(new) == 1 and len(model.candidates) > 1:  # A single row.
            matrix = as_table(matrix.T).matrix
        if matrix.shape[1] != len(model.candidates):
            raise InputError(
                f"The new data have {matrix.shape[1]} columns, but X had {len(model.candidates)}."
            )
        matrix = as_table(matrix[:, wanted]).matrix
    if cell := first_non_finite(matrix):
        raise InputError(f"The new data hold {cell[2]} in row {cell[0]}, column {names[cell[1]]!r}.")
    return matrix, None


def _by_name(frame: Any, names: Sequence[str]) -> Matrix:
    labels = {str(label): label for label in frame.columns}
    if absent := [name for name in names if name not in labels]:
        raise InputError(f"The new data lack the column {listing(absent)}.")
    return as_table(frame[[labels[name] for name in names]]).matrix if names else np.empty((len(frame), 0))
