"""Reading a table in any supported format."""

from collections.abc import Collection
from pathlib import Path

from scorethin._base.errors import InputError, TooLargeError

from ._delimited import read_delimited
from ._options import ReadOptions, Table, Usage
from ._source import detect_format, load
from ._typed import read_parquet, read_stata
from ._workbook import read_workbook

_CELL_OPTIONS = {"decimal", "thousands", "header_row", "skip_footer"}
_TEXT_OPTIONS = _CELL_OPTIONS | {"encoding", "delimiter"}
# Each format's reader, and the options that mean something to it.
_READERS = {
    "csv": (read_delimited, _TEXT_OPTIONS),
    "tsv": (read_delimited, _TEXT_OPTIONS),
    "excel": (read_workbook, _CELL_OPTIONS | {"sheet"}),
    "parquet": (read_parquet, set()),
    "stata": (read_stata, set()),
}


def read_table(
    source: str | Path,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    *,
    columns: Collection[str] | None = None,
    exclude: Collection[str] = (),
) -> Table:
    """Read a file, a pipe, or standard input ("-").

    `columns` and `exclude` say which columns the model uses. They do not filter the result: they limit
    errors and notes to those columns, and an ambiguous column that is not in use stays text.
    """
    label = "standard input" if str(source) == "-" else str(source)
    notes: list[str] = []
    try:
        data = load(source)
        file_format = options.input_format or detect_format(data)
        reader, relevant = _READERS[file_format]
        for option in sorted((_TEXT_OPTIONS | {"sheet"}) - relevant):
            if getattr(options, option) is not None:
                raise InputError(f"--{option.replace('_', '-')} does not apply to {file_format} input.")
        frame = reader(data, options, Usage(columns, exclude), notes)
    except InputError as error:
        raise type(error)(f"{label}: {error}") from None
    except MemoryError:
        raise TooLargeError(f"{label}: It does not fit in memory. Save only the columns you need.") from None
    return Table(frame, tuple(notes), frame.attrs.pop("left_out", ()))
