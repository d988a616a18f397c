"""Parquet files and folders: their columns, as the library that wrote them meant them."""

import base64
import json
import os
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
from pyarrow import parquet, types

from scorethin._base.errors import InputError

from .header import repeated_names
from .labelled import without_declared_missing
from .options import ReadOptions, Usage, check_column_count, listed, naming

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@contextmanager
def blaming_damage() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"The file is damaged, cut short or not Parquet ({str(error).strip()}). Export it again."
        ) from None


def files_in(root: Path, *, hidden: bool = False) -> list[Path]:
    """Through links too, but no folder twice. part.2 comes before part.10, as in Dask."""
    found, seen, folders = [], set(), deque([root])
    while folders:
        if (real := (folder := folders.popleft()).resolve()) not in seen:
            seen.add(real)
            for path in sorted(folder.iterdir()):
                if path.name.startswith((".", "_")) and "=" not in path.name and not hidden:
                    continue
                if not path.is_dir():
                    found.append(path)
                else:
                    (folders.append if path.is_symlink() else folders.appendleft)(path)
    return sorted(
        found,
        key=lambda p: [int(t) if k % 2 else t for k, t in enumerate(re.split("([0-9]+)", p.as_posix()))],
    )


def _holds(arrow_type: Any) -> str | None:
    if types.is_dictionary(arrow_type):
        return _holds(arrow_type.value_type)
    if any(
        is_a(arrow_type) for is_a in (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    ):
        return "numbers"
    return None if types.is_null(arrow_type) else "dates" if types.is_temporal(arrow_type) else "text"


class Part(NamedTuple):
    """One file."""

    label: str  # The path as the caller would write it.
    source: Any  # What pyarrow opens.
    group_sizes: list[int]
    holds: list[tuple[str, str | None]]
    factors: dict[str, list[Any] | None]  # With their levels, unless the file's dictionary has them.
    index_names: list[str]
    folder_values: dict[str, str]  # From folders named column=value.

    @classmethod
    def read(cls, label: str, source: Any, folders: Sequence[str] = ()) -> "Part":
        with blaming_damage():
            footer = parquet.read_metadata(source)
            schema, about = footer.schema.to_arrow_schema(), footer.metadata or {}
            # Parquet hands back only dictionaries of text. The writer's own schema lists all.
            stored = about.get(b"ARROW:schema")
            written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored))) if stored else schema
        index, factors = [], dict[str, list[Any] | None]()
        with suppress(KeyError, TypeError, ValueError):
            frame = json.loads(about[b"pandas"])
            index = [name for name in frame["index_columns"] if isinstance(name, str)]
            factors = {c["field_name"]: None for c in frame["columns"] if c["pandas_type"] == "categorical"}
        by_polars = "polars" in (footer.created_by or "").lower()
        for column in written:
            marks = column.metadata or {}
            if b"_PL_ENUM_VALUES2" in marks:
                factors[column.name] = list(_enum_levels(marks[b"_PL_ENUM_VALUES2"]))
            # polars' Categorical lists labels as they come, which is no order.
            elif types.is_dictionary(column.type) and (
                column.type.ordered or not (by_polars or b"_PL_CATEGORICAL2" in marks)
            ):
                factors[column.name] = None
        pairs = [map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder]
        return cls(
            label,
            source,
            [footer.row_group(group).num_rows for group in range(footer.num_row_groups)],
            [(f.name, _holds(f.type)) for f in schema if not _UNNAMED_INDEX.fullmatch(f.name)],
            factors,
            [name for name in index if not _UNNAMED_INDEX.fullmatch(name)],
            {name: value for name, value in pairs if name not in schema.names},
        )

    @property
    def names(self) -> list[str]:
        return [*(name for name, _ in self.holds), *self.folder_values]


def _enum_levels(packed: bytes) -> Iterator[str]:
    """polars writes each as its length, a semicolon and its text."""
    while packed:
        length, _, rest = packed.partition(b";")
        yield rest[: int(length)].decode()
        packed = rest[int(length) :]


@dataclass(frozen=True)
class Decoder:
    """From the columns of one file to NumPy's or pandas' arrays."""

    options: ReadOptions
    factors: Mapping[str, list[Any] | None] = field(default_factory=dict)
    constants: Mapping[str, "pd.Categorical[Any]"] = field(default_factory=dict)

    def read(self, file: Any, groups: Sequence[int], names: Sequence[str]) -> dict[str, Any]:
        length = sum(file.metadata.row_group(group).num_rows for group in groups)
        stored = [name for name in names if name not in self.constants]
        with blaming_damage():
            table = file.read_row_groups(groups, stored, use_threads=len(stored) > 1)
            columns = {name: self._decode(name, table[name]) for name in stored}
        if stored and len(table) != length:
            raise InputError(f"The file is damaged: column {stored[0]!r} has lost rows. Export it again.")
        for name in stored if self.options.na_values else ():
            columns[name] = without_index(without_declared_missing(pd.Series(columns[name]), self.options))
        return {
            name: columns[name] if name in columns else self.constants[name].repeat(length) for name in names
        }

    def _decode(self, name: str, column: Any) -> Any:
        if types.is_dictionary(column.type) and self.factors.get(name, ()) is not None:
            column = column.cast(column.type.value_type)
        if (levels := self.factors.get(name)) is not None:
            places = pd.Index(levels).get_indexer(pd.Index(from_arrow(column)))
            return pd.Categorical.from_codes(places, pd.Index(levels))
        return from_arrow(column)


def without_index(column: "pd.Series[Any]") -> Any:
    """A file's rows are matched with other inputs by position."""
    return column.array if pd.api.types.is_extension_array_dtype(column) else column.to_numpy()


def from_arrow(column: Any) -> Any:
    if types.is_decimal(column.type):
        return column.to_pandas().to_numpy(float, na_value=float("nan"))
    if types.is_floating(column.type) or (types.is_integer(column.type) and not column.null_count):
        return column.to_numpy()
    if column.null_count and types.is_boolean(column.type):
        return pd.BooleanDtype().__from_arrow__(column)  # type: ignore[attr-defined]
    if types.is_integer(column.type):  # As floats, long identifiers could merge.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return without_index(column.to_pandas(date_as_object=False))


@dataclass(frozen=True)
class Dataset:
    parts: list[Part]
    options: ReadOptions

    @classmethod
    def open(cls, path: str, options: ReadOptions) -> "Dataset":
        if "://" in path:
            raise InputError(
                f"{path}: Only local paths are read. Pass dask.dataframe.read_parquet(...) of it."
            )
        parts = []
        for file in files_in(Path(path)) if os.path.isdir(path) else [Path(path)]:
            with naming(str(file)):
                file.stat()
                parts.append(Part.read(str(file), os.path.abspath(file), file.relative_to(path).parts[:-1]))
                if differing := sorted(set(parts[-1].names) ^ set(parts[0].names)):
                    raise InputError(
                        f"Its columns differ from those of {parts[0].label} in {listed(differing)}. "
                        "Every file of a folder must have the same columns."
                    )
        if not parts:
            raise InputError(f"{path}: The folder holds no Parquet files.")
        return cls(parts, options)

    def choose(self, usage: Usage, notes: list[str]) -> tuple[list[str], tuple[str, ...]]:
        """The names of the columns, and of those left out. An index is a column only if it is named."""
        names, index = self.parts[0].names, self.parts[0].index_names
        with naming(self.parts[0].label):
            check_column_count(len(names))
            left_out = repeated_names(names, usage) | {name for name in index if not usage.names(name)}
        if unasked := [name for name in index if name in left_out and name in usage]:
            notes.append(f"{listed(unasked)} is the table's index, so . leaves it out. Name it to use it.")
        return [name for name in names if name not in left_out], tuple(sorted(left_out))

    def decoders(self, names: Sequence[str]) -> list[Decoder]:
        """One for each part. They agree on each column's type and levels."""
        wanted, first = set(names), dict[str, tuple[str, str]]()
        for part in self.parts:
            for name, kind in part.holds if any(part.group_sizes) else ():
                if kind and name in wanted and first.setdefault(name, (kind, part.label))[0] != kind:
                    raise InputError(
                        f"{part.label}: Column {name!r} holds {kind}, but in {first[name][1]} it holds "
                        f"{first[name][0]}. Give it one type."
                    )
        declared = {name for part in self.parts for name in part.factors if name in first}
        coded = {name: self._levels(name) for name in declared if first[name][0] != "text"}
        in_folders = {name for part in self.parts for name in part.folder_values} & wanted
        folders = {name: self._folder_column(name) for name in in_folders}
        return [
            Decoder(
                self.options,
                part.factors | coded,
                {name: values[k : k + 1] for name, values in folders.items() if name in part.folder_values},
            )
            for k, part in enumerate(self.parts)
        ]

    def _levels(self, name: str) -> list[Any]:
        levels: set[Any] = set()
        for part in self.parts:
            with naming(part.label), blaming_damage(), parquet.ParquetFile(part.source) as file:
                for batch in file.iter_batches(columns=[name]):
                    levels.update(batch[name].unique().drop_null().to_pylist())
        return sorted(levels)

    def _folder_column(self, name: str) -> "pd.Categorical[Any]":
        """A factor, with a value for each file."""
        texts = [part.folder_values.get(name, _HIVE_NULL) for part in self.parts]
        whole = all(text == _HIVE_NULL or re.fullmatch("0|-?[1-9][0-9]*", text) for text in texts)
        return pd.Categorical(
            [None if text == _HIVE_NULL else int(text) if whole else text for text in texts]
        )

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        frames = []
        for part, decoder in zip(self.parts, self.decoders(names), strict=True):
            if groups := [group for group, size in enumerate(part.group_sizes) if size]:
                with naming(part.label), open_file(part.source) as file:
                    frames.append(pd.DataFrame(decoder.read(file, groups, names)))
        if not (frames and names):
            raise InputError(f"{self.parts[0].label}: It has no rows or no columns.")
        return pd.concat(frames, ignore_index=True)


def open_file(source: Any, footer: Any = None) -> Any:
    with blaming_damage():
        return parquet.ParquetFile(source, metadata=footer, pre_buffer=False, page_checksum_verification=True)
