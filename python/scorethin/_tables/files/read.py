"""Reading a whole table in any supported format."""

import os
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from scorethin._base.errors import InputError

from .cells import EXACT_INTEGERS
from .delimited import read_delimited
from .grid import read_grid
from .labelled import read_labelled
from .options import ReadOptions, Table, Usage, naming
from .parquet import Dataset, Part, from_arrow
from .source import Source
from .workbook import read_workbook

# The options that mean nothing to a format.
_FOREIGN = {"csv": {"sheet"}, "tsv": {"sheet"}, "excel": {"encoding", "delimiter"}}
_UNTYPED = {field.name for field in fields(ReadOptions)} - {"input_format", "na_values"}
_MOST_BLOCKS = 100  # pandas warns of a frame in more.


def open_source(path: str, options: ReadOptions, *, stream: bool = False) -> tuple[Source | None, str]:
    """The bytes and their format. A folder, which has no bytes, is Parquet."""
    source = None if os.path.isdir(path) or "://" in path else Source(path, stream=stream)
    file_format = "parquet" if source is None else options.input_format or source.format()
    for option in sorted(_FOREIGN.get(file_format, _UNTYPED)):
        if getattr(options, option) is not None:
            raise InputError(f"--{option.replace('_', '-')} does not apply to {file_format} input.")
    return source, file_format


def read_whole(path: str, options: ReadOptions, usage: Usage) -> Table:
    """Read a file, a Parquet folder, a pipe, or standard input ("-").

    `usage` does not filter the result: it limits errors and notes to the columns in use.
    """
    label, notes = "standard input" if path == "-" else path, list[str]()
    with naming(label):
        source, file_format = open_source(path, options)
        if source is not None and file_format in ("stata", "spss", "sas"):
            return Table(read_labelled(source.read(), file_format, options, usage, notes), tuple(notes))
        if source is not None and file_format != "parquet":
            is_sheet = file_format == "excel"
            grid = (read_workbook if is_sheet else read_delimited)(source, options, notes)
            frame = _joined(read_grid(grid, options, usage, notes, deque()))
            return Table(frame, tuple(notes), tuple(set(grid.names).difference(frame.columns, [""])))
        parts = [] if source is None else [Part.read(label, pa.py_buffer(source.read()))]
    dataset = Dataset(parts, options) if parts else Dataset.open(path, options)
    names, left_out = dataset.choose(usage, notes)
    return Table(dataset.read(names), tuple(notes), left_out, tuple(dataset.parts[0].index_names))


def is_whole(values: Any) -> bool:
    """Whether floats can be held as integers."""
    if not isinstance(values, np.ndarray) or values.dtype != float or not values[0].is_integer():
        return False
    return bool((values == np.rint(values)).all() and abs(values).max() < EXACT_INTEGERS)


def _joined(runs: Iterable[dict[str, Any]]) -> pd.DataFrame:
    parts = defaultdict(list)
    for run in runs:
        for name, values in run.items():
            parts[name].append(values)
    columns = {}
    for name in list(parts):
        own = parts.pop(name)
        if isinstance(own[0], np.ndarray):
            dtype = np.int64 if all(map(is_whole, own)) else None
            columns[name] = np.concatenate(own, dtype=dtype, casting="unsafe")
        else:
            columns[name] = from_arrow(pa.chunked_array(own))
    return pd.DataFrame(columns, copy=len(columns) > _MOST_BLOCKS)
