"""The selected model in the user's units: its terms, and their relation to the standardised ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scorethin._base.checks import suggestion
from scorethin._base.errors import InputError
from scorethin._base.types import INTERCEPT, Floats, Integers


@dataclass(frozen=True)
class Model:
    """Plain data only, since it is stored in pickles."""

    candidates: tuple[str, ...]
    named: bool  # Whether the caller named the columns.
    terms: dict[str, tuple[int, ...]] | None
    encoder: dict[str, Any] | None  # A formula's, as its state.
    positions: Integers
    center: Floats  # On the positions, like the scale.
    scale: Floats
    outcome_center: float
    offsets: dict[str, str | None]  # "offset" or "exposure" if the fit had one, with its column if named.

    @property
    def has_intercept(self) -> bool:
        return bool(len(self.positions) and self.positions[0] == 0)

    @property
    def names(self) -> list[str]:
        return [self.candidates[j - 1] if j else INTERCEPT for j in self.positions.tolist()]

    def to_user_units(self, weights: Floats) -> tuple[Floats, Floats]:
        """Rows of weights on the user's coefficients, as contrasts of the standardised ones plus shifts."""
        if not self.has_intercept:
            return weights / self.scale, np.zeros(len(weights))
        return (weights - weights[:, :1] * self.center) / self.scale, weights[:, 0] * self.outcome_center

    def places(self, name: object, *, whole_terms: bool = False) -> list[int]:
        """Where a column, or the selected columns of a formula's term, stand in the model, if anywhere."""
        names = self.names
        if str(name) in names:
            return [names.index(str(name))]
        if str(name) not in self.candidates:
            if not (whole_terms and self.terms is not None):
                raise InputError(f"{name!r} is not a column.{suggestion(name, self.candidates)}")
            from scorethin._tables.formula import columns_of

            columns = np.array(columns_of(str(name), self.candidates, self.terms))
            return list(np.flatnonzero(np.isin(self.positions - 1, columns)).tolist())
        return []
