"""Reading one sheet of a workbook."""

import datetime
import io
from typing import Any

import numpy as np
import pandas as pd

from scorethin._base.errors import InputError

from ._cells import Cell, as_text, tidy
from ._clean import Grid, clean
from ._header import Row, column_names, find_header
from ._options import ReadOptions, Usage, import_extra, listed

_HEAD_ROWS = 200


def read_workbook(data: bytes, options: ReadOptions, usage: Usage, notes: list[str]) -> pd.DataFrame:
    calamine = import_extra("python_calamine", "excel")
    try:
        sheet = _choose_sheet(calamine.CalamineWorkbook.from_filelike(io.BytesIO(data)), options.sheet, notes)
        raw = sheet.to_python()
    except calamine.CalamineError as error:
        raise InputError(
            f"The workbook cannot be opened ({error}). Remove any password and save it again, or export CSV."
        ) from None
    top, left = sheet.start or (0, 0)
    rows = {top + 1 + index: list(map(_cell, [""] * left + row)) for index, row in enumerate(raw)}
    lines = [number for number, row in rows.items() if any(cell != "" for cell in row)]
    candidates = [number for number in lines if number >= (options.header_row or 1)] or lines
    head = [Row(number, [as_text(cell) for cell in rows[number]]) for number in candidates[:_HEAD_ROWS]]
    header = head[find_header(head, options.header_row, "row", notes)]
    lines = [number for number in lines if number > header.number]
    lines = lines[: max(len(lines) - (options.skip_footer or 0), 0)]
    if not lines:
        raise InputError(f"--skip-footer {options.skip_footer} leaves no rows.")
    for (first, _), (last, _) in sheet.merged_cell_ranges or ():
        if header.number <= first < lines[-1]:
            notes.append(
                f"Rows {first + 1} to {last + 1} have merged cells. Only the first cell of a merged range "
                "has its value, and the others are missing. Unmerge and fill them to use those rows."
            )
            break
    cells = np.array([rows[number] for number in lines], dtype=object)
    return clean(Grid(column_names(header), list(cells.T), np.array(lines), "row"), options, usage, notes)


def _choose_sheet(book: Any, wanted: str | None, notes: list[str]) -> Any:
    names = book.sheet_names
    if wanted is not None:
        positions = {str(number): name for number, name in enumerate(names, 1)}
        name = wanted if wanted in names else positions.get(str(wanted))
        if name is None:
            raise InputError(f"--sheet {wanted!r} is not in the workbook, which has {listed(names, 20)}.")
        return book.get_sheet_by_name(name)
    sheets = {name: sheet for name in names if (sheet := book.get_sheet_by_name(name)).start is not None}
    hidden = {meta.name for meta in book.sheets_metadata if meta.visible != type(meta.visible).Visible}
    visible = [name for name in sheets if name not in hidden] or list(sheets)
    if not visible:
        raise InputError("It is empty.")
    tables = [name for name in visible if sheets[name].width > 1] or visible
    if len(tables) > 1:
        raise InputError(f"The workbook has several sheets: {listed(visible, 20)}. Choose one with --sheet.")
    if len(sheets) > 1:
        notes.append(
            f"Read sheet {tables[0]!r}, the only visible table among {listed(sheets)} (see --sheet)."
        )
    return sheets[tables[0]]


def _cell(value: object) -> Cell:
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return tidy(str(value))
