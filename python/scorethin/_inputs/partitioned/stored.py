"""What the readers of large files share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from scorethin._base.errors import InputError
from scorethin._inputs.source import StoredTable

from .blocks import Blocks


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
    """Offers `columns`, `drop` and `reindex` as a DataFrame does."""

    columns: list[str]
    passes: int  # How often opening it has read the data.

    def reindex(self, *, columns: Sequence[str]) -> Self:
        return replace(self, columns=list(columns))

    def drop(self, *, columns: Collection[str]) -> Self:
        return self.reindex(columns=[name for name in self.columns if name not in columns])

    @abstractmethod
    def blocks(self, names: Sequence[str]) -> Blocks:
        """Each block reads as a mapping from these names to arrays."""
