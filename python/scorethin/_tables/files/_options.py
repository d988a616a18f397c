"""What goes into a reader and what comes out."""

import importlib
from collections.abc import Collection
from dataclasses import dataclass
from types import ModuleType

import pandas as pd

from scorethin._base.errors import InputError, TooLargeError

FORMATS = ("csv", "tsv", "parquet", "excel", "stata")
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
    skip_footer: int | None = None  # 0 says that the last row is data, whatever it looks like
    sheet: str | None = None  # a name, or a position counted from 1
    na_values: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.input_format not in (None, *FORMATS):
            raise InputError(f"--input-format must be one of {', '.join(FORMATS)}: {self.input_format!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is not known. Examples: utf-8, utf-16, cp1252, cp1251."
                ) from None
        mark = self.field_separator
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
            raise InputError(f"--delimiter must be one ASCII character, 'tab' or 'space', not {mark!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, ".", ",", " ", "'"):
            raise InputError(f"--thousands must be a point, comma, space or apostrophe: {self.thousands!r}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("--decimal and --thousands must differ.")
        if self.header_row is not None and self.header_row < 1:
            raise InputError(f"--header-row counts from 1, so it cannot be {self.header_row}.")
        if self.skip_footer is not None and self.skip_footer < 0:
            raise InputError(f"--skip-footer is a number of rows, so it cannot be {self.skip_footer}.")
        if isinstance(self.na_values, str):
            raise InputError(f"--na-values must be a list of spellings, such as ({self.na_values!r},).")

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

    data: pd.DataFrame
    notes: tuple[str, ...]
    left_out: tuple[str, ...] = ()  # Names in the file whose columns are empty or repeated.


@dataclass(frozen=True)
class Usage:
    """The columns that the model uses. Trouble in any other column is not worth a message."""

    columns: Collection[str] | None = None
    exclude: Collection[str] = ()

    def __contains__(self, name: str) -> bool:
        return (self.columns is None or name in self.columns) and name not in self.exclude


def check_column_count(count: int) -> None:
    if count > MAX_COLUMNS:
        raise TooLargeError(
            f"The table has {count:,} columns and the limit is {MAX_COLUMNS:,}. "
            "Check that each row is one observation, or save only the columns that you need."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {extra.title()} files needs an extra. "
            f'In the scorethin source folder, run: pip install ".[{extra}]"'
        ) from None


def listed(names: Collection[str], most: int = 6) -> str:
    shown = ", ".join(repr(name) for name in list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
