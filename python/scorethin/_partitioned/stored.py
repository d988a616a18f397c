"""What the readers of large files share."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .blocks import Block, Blocks
from .scheduling import has_dask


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


def file_blocks(blocks: Sequence[Block]) -> Blocks:
    return Blocks(blocks, {} if has_dask() else None)


def without_index(column: "pd.Series[Any]") -> Any:
    """A file's rows are matched with other inputs by position."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
