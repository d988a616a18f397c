"""What goes into a reader and what comes out."""

import importlib
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from types import ModuleType
from typing import Any

from scorethin._base.errors import InputError, TooLargeError

FORMATS = ("csv", "tsv", "parquet", "excel", "stata", "spss", "sas")
DATE_ORDERS = ("dmy", "mdy", "ymd")
MAX_COLUMNS = 100_000

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """One field per command-line flag. None means: detect it."""

    input_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None  # counted from 1, as an editor or a spreadsheet shows it
    skip_footer: int | None = None  # 0 says that every row is data, whatever it looks like
    sheet: str | None = None  # a name, or a position counted from 1
    na_values: tuple[str, ...] | None = None
    skip_rows: tuple[int, ...] | None = None  # counted as header_row is
    keep_summaries: bool | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.input_format not in (None, *FORMATS):
            raise InputError(f"--input-format must be one of {', '.join(FORMATS)}: {self.input_format!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is not known. Examples: utf-8, utf-16, cp1252, cp1251."
                ) from None
        mark = self.field_separator
        if mark is not None and not (
            isinstance(mark, str) and re.fullmatch(r'[^"\r\n\0\x80-\U0010ffff]', mark)
        ):
            raise InputError(f"--delimiter must be one ASCII character, 'tab' or 'space', not {mark!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, ".", ",", " ", "'"):
            raise InputError(f"--thousands must be a point, comma, space or apostrophe: {self.thousands!r}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("--decimal and --thousands must differ.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"--date-order must be one of {', '.join(DATE_ORDERS)}: {self.date_order!r}.")
        counts = [("--header-row", self.header_row, 1), ("--skip-footer", self.skip_footer, 0)]
        for flag, count, least in counts + [("--skip-rows", row, 1) for row in self.skip_rows or ()]:
            if count is not None and not (hasattr(count, "__index__") and count >= least):
                raise InputError(f"{flag} counts rows from {least}, so it cannot be {count!r}.")

    @property
    def field_separator(self) -> str | None:
        if self.delimiter is None:
            return "\t" if self.input_format == "tsv" else None
        return _DELIMITER_NAMES.get(self.delimiter, self.delimiter)

    @property
    def decimal_mark(self) -> str | None:
        return self.decimal or {".": ",", ",": "."}.get(self.thousands or "")


@dataclass(frozen=True, eq=False)
class Table:
    """The data, and what the reader decided that the user should know."""

    data: Any  # A DataFrame, or a table in partitions that has its `columns` and `drop`.
    notes: tuple[str, ...]
    left_out: tuple[str, ...] = ()  # Names in the file whose columns are empty, repeated or an index.
    index: tuple[str, ...] = ()

    def prepared(self, unused: Collection[str], dropped: Collection[str] = ()) -> Any:
        """The data for a formula, which may subtract a column that was left out."""
        data = self.data
        if absent := [name for name in self.left_out if name in unused]:
            data = data.reindex(columns=[*data.columns, *absent])
        return data.drop(columns=list(dropped)) if dropped else data


@dataclass(frozen=True)
class Usage:
    """The columns that the model uses. Trouble in any other column is not worth a message."""

    columns: Collection[str] | None = None
    exclude: Collection[str] = ()
    spelled: str | None = ""  # The formula and the columns that have a role. None names every column.

    def names(self, name: str) -> bool:
        """Whether the column is asked for by name, and not just by a formula's dot."""
        pattern = rf"(?<![\w.]){re.escape(name)}(?![\w.])"
        named = self.columns is not None or self.spelled is None or re.search(pattern, self.spelled)
        return name in self and bool(named)

    def __contains__(self, name: str) -> bool:
        return (self.columns is None or name in self.columns) and name not in self.exclude


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Start each message with the file's name."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{label}: {error}") from None
    except OSError as error:
        raise InputError(f"{label}: Cannot read it: {error.strerror or error}.") from None
    except MemoryError:
        raise TooLargeError(
            f"{label}: It does not fit in memory. Save fewer columns, or pass --stream to scorethin fit."
        ) from None


def check_column_count(count: int) -> None:
    if count > MAX_COLUMNS:
        raise TooLargeError(
            f"The table has {count:,} columns and the limit is {MAX_COLUMNS:,}. "
            "Check that each row is one observation, or save only the columns that you need."
        )


def import_extra(module: str, extra: str, files: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {files} files needs an extra. "
            f'In the scorethin source folder, run: pip install ".[{extra}]"'
        ) from None


def with_keywords(message: str) -> str:
    """A reader's message in Python's terms."""
    flags = "|".join(field.name.replace("_", "-") for field in fields(ReadOptions))

    def keyword(found: re.Match[str]) -> str:
        name, value = found[1].replace("-", "_"), found[2] or ""
        if name == "keep_summaries":
            value = "True"
        elif name == "skip_rows" and value:
            value = f"[{value.replace(' ', ', ')}]"
        elif value in (".", ",", *DATE_ORDERS, *FORMATS):
            value = repr(value)
        return f"{name}={value}"

    value = rf"\d+(?: \d+)*|'[^']*'|[.,](?= )|{'|'.join(DATE_ORDERS + FORMATS)}"
    return re.sub(rf"--({flags}|exclude)\b(?: ({value}))?", keyword, message)


def listed(names: Collection[str], most: int = 6) -> str:
    shown = ", ".join(repr(name) for name in list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
