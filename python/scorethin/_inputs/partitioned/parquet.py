"""Parquet files, read a row group and a column at a time."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyarrow import parquet

from scorethin._data.scheduling import has_dask
from scorethin._tables.files import ReadOptions, Table, Usage, naming
from scorethin._tables.files.parquet import Dataset, Decoder, blaming_damage, open_file

from .blocks import BLOCK_CELLS, Block, Blocks
from .stored import File, FileTable


@functools.lru_cache(maxsize=4)
def _footer(file: File) -> Any:
    with blaming_damage():
        return parquet.read_metadata(file.path)


class _RowGroups(Mapping[str, Any]):
    """Some row groups of a file. A column is read when it is asked for, and not kept."""

    def __init__(self, file: File, groups: Sequence[int], names: Sequence[str], decoder: Decoder) -> None:
        file.check_unchanged()
        self._file, self._names = open_file(file.path, _footer(file)), names
        self._groups, self._decoder = groups, decoder
        self._first = self._read(names[0])  # Every table asks for it, to learn its length.

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, name: str) -> Any:
        return self._first if name == self._names[0] else self._read(name)

    def _read(self, name: str) -> Any:
        return self._decoder.read(self._file, self._groups, [name])[name]


def _runs(group_sizes: Sequence[int], most_rows: int) -> Iterator[tuple[list[int], int]]:
    """Row groups and their total length, small ones taken together."""
    run, length = list[int](), 0
    for group, size in enumerate(group_sizes):
        if run and length + size > most_rows:
            yield run, length
            run, length = [], 0
        if size:
            run, length = [*run, group], length + size
    if run:
        yield run, length


@dataclass(frozen=True)
class ParquetTable(FileTable):
    dataset: Dataset
    files: list[File]

    def decoders(self, names: Sequence[str]) -> list[Decoder]:
        return self.dataset.decoders(names)

    def blocks(self, names: Sequence[str]) -> Blocks:
        blocks, start = [], 0
        for part, file, decoder in zip(self.dataset.parts, self.files, self.decoders(names), strict=True):
            origin = f"{part.label} (which starts at row {start})" if start else part.label
            for groups, length in _runs(part.group_sizes, BLOCK_CELLS // max(len(names), 16)):
                blocks.append(
                    Block(functools.partial(_RowGroups, file, groups, names, decoder), length, origin)
                )
                start += length
        return Blocks(blocks, {} if has_dask() else None)


def stream_parquet(path: str, options: ReadOptions, usage: Usage) -> Table:
    dataset, notes = Dataset.open(path, options), list[str]()
    names, left_out = dataset.choose(usage, notes)
    with naming(path):
        files = [File.at(part.source) for part in dataset.parts]
    return Table(ParquetTable(names, 0, dataset, files), tuple(notes), left_out)
