"""What the readers of large files share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from scorethin._base.errors import InputError
from scorethin._data.scheduling import has_dask
from scorethin._inputs.source import StoredTable

from .blocks import Block, Blocks


class File(NamedTuple):
    """A file as it was when the fit began."""

    path: str  # Absolute, since a worker has its own working folder.
    size: int
    modified: int

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> "File":
        try:
            status = os.stat(path)
        except OSError as error:
            raise InputError(f"Cannot read it: {error.strerror or error}.") from None
        return cls(os.path.abspath(path), status.st_size, status.st_mtime_ns)

    def check_unchanged(self) -> None:
        if not os.path.exists(self.path):
            raise InputError("The file is gone, or a worker cannot see it. Every worker needs the same path.")
        if File.at(self.path) != self:
            raise InputError("The file changed during the fit. Fit again once nothing writes to it.")


@dataclass(frozen=True)
class FileTable(StoredTable, ABC):
    """Offers `columns` and `drop` as a DataFrame does."""

    dropped: frozenset[str] = field(default=frozenset(), kw_only=True)

    @property
    def columns(self) -> list[str]:
        return [name for name in self._names() if name not in self.dropped]

    def drop(self, *, columns: Collection[str]) -> Self:
        return replace(self, dropped=self.dropped.union(columns))

    @property
    def passes(self) -> int:
        """How often opening it has read the data."""
        return 0

    @abstractmethod
    def _names(self) -> list[str]: ...

    @abstractmethod
    def blocks(self, names: Sequence[str]) -> Blocks:
        """Each block reads as a mapping from these names to arrays."""


def file_blocks(blocks: Sequence[Block]) -> Blocks:
    return Blocks(blocks, {} if has_dask() else None)


def without_index(column: "pd.Series[Any]") -> Any:
    """A file's rows are matched with other inputs by position."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
