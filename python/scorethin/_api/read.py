"""`read_table`."""

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from scorethin._base.checks import suggestion
from scorethin._base.errors import InputError
from scorethin._inputs.from_file import open_table
from scorethin._tables.files import ReadOptions, Usage, with_keywords


def read_table(
    path: str | os.PathLike[str],
    *,
    input_format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    date_order: str | None = None,
    header_row: int | None = None,
    skip_rows: int | Iterable[int] | None = None,
    skip_footer: int | None = None,
    keep_summaries: bool = False,
    sheet: str | int | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    exclude: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SPSS or SAS as the command line does.

    What is not given is detected, and what is ambiguous is refused. `.attrs["notes"]` lists the decisions
    that you should know of.

    Parameters
    ----------
    path
        A file, which may be compressed, or a Parquet folder.
    input_format
        "csv", "tsv", "excel", "parquet", "stata", "spss" or "sas".
    encoding, delimiter, decimal, thousands
        Such as "cp1251"; one character, "tab" or "space"; "." or ","; ".", ",", " " or "'".
    date_order
        "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
    header_row, skip_rows
        The row of names, and rows to leave out, counted from 1 as an editor shows them.
    skip_footer
        The number of rows to drop from the end.
    keep_summaries
        Whether rows that look like totals or averages are data.
    sheet
        A workbook's sheet, by name or by position from 1.
    na_values
        Spellings of missing, such as -99.
    exclude
        Columns to leave out, whatever they hold.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be text or a Path, not {type(path).__name__}.")
    excluded = _several(exclude)
    try:
        options = ReadOptions(
            input_format=input_format,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            thousands=thousands,
            date_order=date_order,
            header_row=header_row,
            skip_rows=None if skip_rows is None else _several(skip_rows),
            skip_footer=skip_footer,
            keep_summaries=keep_summaries or None,
            sheet=None if sheet is None else str(sheet),
            na_values=None if na_values is None else tuple(map(str, _several(na_values))),
        )
        table = open_table(os.fspath(path), options, Usage(exclude=excluded, spelled=None), stream=False)
    except InputError as error:
        raise type(error)(with_keywords(str(error))) from None
    frame: pd.DataFrame = table.data
    for name in excluded:
        if name not in frame.columns and name not in table.left_out:
            raise InputError(
                f"exclude names {name!r}, which is not a column.{suggestion(name, frame.columns)}"
            )
    if excluded:
        frame = frame.drop(columns=list(excluded), errors="ignore")
    if index := [name for name in table.index if name in frame.columns]:
        frame = frame.set_index(index)
    frame.attrs["notes"] = list(map(with_keywords, table.notes))
    return frame


def _several(values: Any) -> tuple[Any, ...]:
    return tuple(values) if isinstance(values, Iterable) and not isinstance(values, str) else (values,)
