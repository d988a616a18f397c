"""From X and y to a source, in memory or in partitions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scorethin._losses import Family
from scorethin._tables.lazy import any_dask

from .options import Options
from .source import Source, from_sample, read_arrays


def from_arrays(x: Any, y: Any, per_row: Mapping[str, Any], family: Family, options: Options) -> Source:
    # A copy of a memory map keeps its class, but has no file.
    if (isinstance(x, np.memmap) and x.filename) or any_dask({"X": x, "y": y, **per_row}):
        from .partitioned.arrays import partitioned_arrays

        return partitioned_arrays(x, y, per_row, family, options)
    return from_sample(*read_arrays(x, y, per_row, family, options), per_row, family, options)
