"""Opening the input: whole, or in partitions if it is large."""

import importlib.util
import os
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from scorethin._base.errors import InputError
from scorethin._inputs.from_file import open_table
from scorethin._tables.files import ReadOptions, Table, Usage, naming


def files_of(path: str) -> list[str]:
    """What no output may replace."""
    if not os.path.isdir(path):
        return [path]
    from scorethin._tables.files.parquet import files_in

    with naming(path):
        return list(map(str, files_in(Path(path), hidden=True)))


def _require_dask(purpose: str, *modules: str) -> None:
    if not all(map(importlib.util.find_spec, ("dask", *modules))):
        raise InputError(f'{purpose} needs Dask. In the scorethin source folder, run: pip install ".[dask]"')


def connection(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    _require_dask("--scheduler", "distributed")
    from scorethin._data.scheduling import connect

    return connect(address)


def open_data(path: str, options: ReadOptions, usage: Usage, *, stream: bool, shared: bool = False) -> Table:
    if stream:
        _require_dask("Streaming a folder or a large file")
    return open_table(path, options, usage, stream=stream, shared=shared)


def check_excluded(table: Table, names: Collection[str]) -> None:
    from scorethin._tables.formula.names import suggest

    for name in names:
        if name not in table.data.columns and name not in table.left_out:
            hint = "Put spaces between names." if "," in name else suggest(name, table.data.columns)
            raise InputError(f"--exclude names {name!r}, which is not a column. {hint}")
