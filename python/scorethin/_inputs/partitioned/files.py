"""Opening a large table for the command line."""

import os
import re
from collections.abc import Collection

from scorethin._base.errors import InputError
from scorethin._tables.files import ReadOptions
from scorethin._tables.files._source import detect_format

from .delimited import HEAD_BYTES, CsvTable
from .parquet import ParquetTable
from .stored import FileTable

_COMPRESSED = re.compile(rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ\x00|PK\x03\x04")
_TEXT_OPTIONS = ("decimal", "delimiter", "encoding", "header_row", "skip_footer", "thousands")


def open_table(
    path: str | os.PathLike[str],
    read_options: ReadOptions,
    *,
    columns: Collection[str] | None = None,
    exclude: Collection[str] = (),
) -> tuple[FileTable, tuple[str, ...]]:
    """A Parquet file or folder or a CSV file as data for `fit_formula`, and the reader's notes.

    `columns` and `exclude` say which columns the model uses. No others of a CSV file can be read.
    """
    try:
        head = b"PAR1PAR1" if os.path.isdir(path) else _head(path)
        file_format = read_options.input_format or detect_format(head)
        if _COMPRESSED.match(head) or file_format not in ("parquet", "csv", "tsv"):
            raise InputError("Only Parquet and uncompressed CSV are read in pieces. Unpack or convert it.")
        for option in ("sheet", *(_TEXT_OPTIONS if file_format == "parquet" else ())):
            if getattr(read_options, option) is not None:
                raise InputError(f"--{option.replace('_', '-')} does not apply to {file_format} input.")
        if file_format != "parquet":
            table = CsvTable.open(os.fspath(path), head, read_options, columns, exclude)
            return table, table.plan.notes
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    return ParquetTable.open(path, read_options), ()


def _head(path: str | os.PathLike[str]) -> bytes:
    if str(path) == "-" or (os.path.exists(path) and not os.path.isfile(path)):
        raise InputError("A pipe cannot be read more than once. Save it to a file.")
    try:
        with open(path, "rb") as stream:
            return stream.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror or error}.") from None
