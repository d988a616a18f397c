"""Parquet files, read a row group and a column at a time."""

import functools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from scorethin._base.checks import listing
from scorethin._base.errors import InputError
from scorethin._tables.files._options import ReadOptions, import_extra
from scorethin._tables.files._typed import _without_declared_missing

from .blocks import BLOCK_CELLS, Block, Blocks
from .stored import File, FileTable, file_blocks, without_index

_NO_OPTIONS = ReadOptions()
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@contextmanager
def _blaming_damage() -> Iterator[Any]:
    arrow = import_extra("pyarrow", "parquet")
    try:
        yield import_extra("pyarrow.parquet", "parquet")
    except MemoryError:
        raise
    except (arrow.ArrowException, OSError) as error:
        raise InputError(
            f"The file is damaged, cut short or not Parquet ({str(error).strip()}). Export it again."
        ) from None


@functools.lru_cache(maxsize=4)
def _footer(file: File) -> Any:
    with _blaming_damage() as parquet:
        return parquet.read_metadata(file.path)


def _kind(arrow_type: Any) -> str | None:
    types = import_extra("pyarrow.types", "parquet")
    if types.is_dictionary(arrow_type):
        return _kind(arrow_type.value_type)
    if any(
        test(arrow_type) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    ):
        return "numbers"
    return None if types.is_null(arrow_type) else "dates" if types.is_temporal(arrow_type) else "text"


def _from_arrow(column: Any) -> Any:
    types = import_extra("pyarrow.types", "parquet")
    if types.is_decimal(column.type):
        return column.to_pandas().to_numpy(np.float64, na_value=np.nan)
    if types.is_floating(column.type) or (types.is_integer(column.type) and not column.null_count):
        return column.to_numpy()
    if types.is_integer(column.type):  # As floats, long identifiers could merge.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return without_index(column.to_pandas(date_as_object=False))


class _RowGroups(Mapping[str, Any]):
    """Some row groups of a file. A column is read when it is asked for, and not kept."""

    def __init__(
        self,
        file: File,
        groups: Sequence[int],
        names: Sequence[str],
        constants: Mapping[str, "pd.Categorical[Any]"],
        options: ReadOptions,
    ) -> None:
        file.check_unchanged()
        self._groups, self._names, self._constants, self._options = groups, names, constants, options
        footer = _footer(file)
        self._length = sum(footer.row_group(group).num_rows for group in groups)
        with _blaming_damage() as parquet:
            self._file = parquet.ParquetFile(
                file.path, metadata=footer, pre_buffer=False, page_checksum_verification=True
            )
        self._first = self._read(names[0])  # Every table asks for it, to learn its length.

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, name: str) -> Any:
        return self._first if name == self._names[0] else self._read(name)

    def _read(self, name: str) -> Any:
        if name in self._constants:
            return self._constants[name].repeat(self._length)
        with _blaming_damage():
            values = _from_arrow(self._file.read_row_groups(self._groups, [name], use_threads=False)[name])
        if len(values) != self._length:
            raise InputError(f"The file is damaged: column {name!r} has lost rows. Export it again.")
        if not self._options.na_values:
            return values
        return without_index(_without_declared_missing(pd.DataFrame({name: values}), self._options)[name])


class _Entry(NamedTuple):
    label: str  # The path as the caller would write it.
    file: File
    kinds: list[tuple[str, str | None]]
    group_sizes: list[int]
    folder_values: dict[str, str]  # From folders named column=value.

    @classmethod
    def read(cls, path: Path, folders: Sequence[str]) -> "_Entry":
        try:
            footer = _footer(file := File.at(path))
            with _blaming_damage():
                schema = footer.schema.to_arrow_schema()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        # pandas stores an index without a name under this prefix.
        kinds = [(f.name, _kind(f.type)) for f in schema if not f.name.startswith("__index_level_")]
        pairs = [map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder]
        values = {name: value for name, value in pairs if name not in schema.names}
        sizes = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
        return cls(str(path), file, kinds, sizes, values)

    @property
    def names(self) -> list[str]:
        return [*(name for name, _ in self.kinds), *self.folder_values]

    def runs(self, most_rows: int) -> Iterator[tuple[list[int], int]]:
        """Row groups and their total length, small ones taken together."""
        run, length = list[int](), 0
        for group, size in enumerate(self.group_sizes):
            if run and length + size > most_rows:
                yield run, length
                run, length = [], 0
            if size:
                run, length = [*run, group], length + size
        if run:
            yield run, length


def _natural(path: Path) -> list[Any]:
    """Puts part.2 before part.10, as Dask does."""
    return [int(text) if k % 2 else text for k, text in enumerate(re.split("([0-9]+)", path.as_posix()))]


def _is_data(path: Path) -> bool:
    return not any(part.startswith((".", "_")) and "=" not in part for part in path.parts)


@dataclass(frozen=True)
class ParquetTable(FileTable):
    entries: list[_Entry]
    options: ReadOptions

    @classmethod
    def open(cls, path: str | os.PathLike[str], options: ReadOptions = _NO_OPTIONS) -> "ParquetTable":
        if "://" in str(path):
            raise InputError(
                f"{path}: Only local paths are read. Pass dask.dataframe.read_parquet(...) of it."
            )
        if not (root := Path(path)).is_dir():
            return cls([_Entry.read(root, ())], options)
        inside = sorted(
            (found.relative_to(root) for found in root.rglob("*") if not found.is_dir()), key=_natural
        )
        entries = [_Entry.read(root / found, found.parts[:-1]) for found in inside if _is_data(found)]
        if not entries:
            raise InputError(f"{root}: The folder holds no Parquet files.")
        for entry in entries:
            if differing := sorted(set(entry.names) ^ set(entries[0].names)):
                raise InputError(
                    f"{entry.label}: Its columns differ from those of {entries[0].label} in "
                    f"{listing(differing)}. Every file of a folder must have the same columns."
                )
        return cls(entries, options)

    def _names(self) -> list[str]:
        return self.entries[0].names

    def _check_kinds(self, names: set[str]) -> None:
        first: dict[str, tuple[str, str]] = {}
        for entry in self.entries:
            for name, kind in entry.kinds if any(entry.group_sizes) else ():
                if kind and name in names and first.setdefault(name, (kind, entry.label))[0] != kind:
                    raise InputError(
                        f"{entry.label}: Column {name!r} holds {kind}, but in {first[name][1]} it holds "
                        f"{first[name][0]}. Give it one type."
                    )

    def _folder_column(self, name: str) -> "pd.Categorical[Any]":
        """A factor, with a value for each file."""
        texts = [entry.folder_values.get(name, _HIVE_NULL) for entry in self.entries]
        whole = all(text == _HIVE_NULL or re.fullmatch("0|-?[1-9][0-9]*", text) for text in texts)
        return pd.Categorical(
            [None if text == _HIVE_NULL else int(text) if whole else text for text in texts]
        )

    def blocks(self, names: Sequence[str]) -> Blocks:
        self._check_kinds(set(names))
        in_folders = {name for entry in self.entries for name in entry.folder_values}.intersection(names)
        factors = {name: self._folder_column(name) for name in in_folders}
        blocks, start = [], 0
        for k, entry in enumerate(self.entries):
            origin = f"{entry.label} (which starts at row {start})" if start else entry.label
            constants = {name: factors[name][k : k + 1] for name in factors if name in entry.folder_values}
            for groups, length in entry.runs(BLOCK_CELLS // max(len(names), 16)):
                read = functools.partial(_RowGroups, entry.file, groups, names, constants, self.options)
                blocks.append(Block(read, length, origin))
                start += length
        return file_blocks(blocks)
