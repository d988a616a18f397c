"""Dense columns beside sparse ones, so that numbers are read in runs and a factor takes one entry a row."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from scorethin._base.types import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Mixed:
    dense: list[Floats]  # Each is contiguous, and may be the user's own column.
    at: list[int]  # Which columns those are, ascending.
    sparse: "csr_array[Any]"  # As wide as the whole, with no entry in a dense column.

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    def __getitem__(self, rows: Any) -> "Mixed":
        return Mixed([column[rows] for column in self.dense], self.at, self.sparse[rows])

    def toarray(self) -> Floats:
        whole: Floats = self.sparse.toarray()
        for j, column in zip(self.at, self.dense, strict=True):
            whole[:, j] = column
        return whole
