"""A large CSV or TSV file, parsed once into a temporary Parquet file that the passes read."""

import os
import pickle
import shutil
import tempfile
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from scorethin._base.errors import InputError
from scorethin._tables.files import ReadOptions, Table, Usage
from scorethin._tables.files.delimited import read_delimited
from scorethin._tables.files.grid import read_grid
from scorethin._tables.files.parquet import Dataset, Decoder, Part
from scorethin._tables.files.read import is_whole
from scorethin._tables.files.source import Source

from .parquet import ParquetTable
from .stored import File


class _Folder:
    """A shelf on disk. It is removed when the last reference to it in this process goes."""

    def __init__(self, parent: str | None) -> None:
        self.path, self._runs = Path(tempfile.mkdtemp(prefix=".scorethin-", dir=parent)), deque[Path]()
        self._n_written = 0
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def append(self, run: Any) -> None:
        self._runs.append(self.path / str(self._n_written))
        self._runs[-1].write_bytes(pickle.dumps(run))
        self._n_written += 1

    def popleft(self) -> Any:
        run = pickle.loads((path := self._runs.popleft()).read_bytes())
        path.unlink()
        return run

    def clear(self) -> None:
        while self._runs:
            self._runs.pop().unlink()

    def __len__(self) -> int:
        return len(self._runs)


@dataclass(frozen=True, kw_only=True)
class _Narrowing(Decoder):
    """Which columns hold whole numbers is known only when all have been written as floats."""

    integers: frozenset[str]
    folder: _Folder

    def read(self, file: Any, groups: Sequence[int], names: Sequence[str]) -> dict[str, Any]:
        columns = super().read(file, groups, names)
        return columns | {name: columns[name].astype(np.int64) for name in self.integers.intersection(names)}


@dataclass(frozen=True)
class _CsvTable(ParquetTable):
    decoder: _Narrowing

    def decoders(self, names: Sequence[str]) -> list[Decoder]:
        return [self.decoder]


@contextmanager
def _blaming_the_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write its parsed copy ({error.strerror or error}). Set TMPDIR to a folder with room."
        ) from None


def stream_delimited(path: str, source: Source, options: ReadOptions, usage: Usage, *, shared: bool) -> Table:
    """`shared` says that other machines read the copy, so it lies beside the file unless TMPDIR is set."""
    notes, original, beside = list[str](), File.at(path), os.path.dirname(os.path.abspath(path))
    grid, writer = read_delimited(source, options, notes), None
    with _blaming_the_disk(), ExitStack() as stack:
        folder = _Folder(
            beside if shared and "TMPDIR" not in os.environ and os.access(beside, os.W_OK) else None
        )
        copy, integers = str(folder.path / "table.parquet"), frozenset(grid.names)
        for run in read_grid(grid, options, usage, notes, folder):
            table = pa.table({name: values for name, values in run.items() if name in usage})
            integers = frozenset(
                name for name in table.column_names if name in integers and is_whole(run[name])
            )
            if writer is None:
                text = [name for name in table.column_names if not isinstance(run[name], np.ndarray)]
                settings = {"use_dictionary": text, "compression": "none", "write_statistics": False}
                writer = stack.enter_context(parquet.ParquetWriter(copy, table.schema, **settings))
            writer.write_table(table)
    original.check_unchanged()
    decoder = _Narrowing(ReadOptions(), integers=integers, folder=folder)
    data = _CsvTable(list(run), 1, Dataset([Part.read(path, copy)], options), [File.at(copy)], decoder)
    return Table(data, tuple(notes), tuple(set(grid.names).difference(run, [""])))
