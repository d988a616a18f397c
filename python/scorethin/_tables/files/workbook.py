"""Reading one sheet of a workbook."""

import datetime
import io
from typing import Any

import numpy as np
import pyarrow as pa

from scorethin._base.errors import InputError

from .cells import TYPED, tidy
from .grid import Cells, Grid
from .header import Row, column_names, find_header
from .options import ReadOptions, check_column_count, import_extra, listed
from .source import Source

_HEAD_ROWS = 200


def read_workbook(source: Source, options: ReadOptions, notes: list[str]) -> Grid:
    calamine = import_extra("python_calamine", "excel", "Excel")
    try:
        sheet = _choose_sheet(
            calamine.CalamineWorkbook.from_filelike(io.BytesIO(source.read())), options.sheet, notes
        )
        raw = sheet.to_python()
    except calamine.CalamineError as error:
        raise InputError(
            f"The workbook cannot be opened ({error}). Remove any password and save it again, or export CSV."
        ) from None
    top, left = sheet.start or (0, 0)
    rows = {top + 1 + index: list(map(_cell, [""] * left + row)) for index, row in enumerate(raw)}
    lines = [number for number, row in rows.items() if any(map(tidy, row))]
    candidates = [number for number in lines if number >= (options.header_row or 1)] or lines
    head = [Row(n, [tidy(cell).lstrip(TYPED) for cell in rows[n]]) for n in candidates[:_HEAD_ROWS]]
    header, below = find_header(head, options, "row", notes)
    check_column_count(len(header.cells))
    lines = [number for number in lines if number >= below[0].number]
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
    columns = [pa.array(cells, pa.string()) for cells in zip(*map(rows.get, lines), strict=True)]
    return Grid(column_names(header), lambda: [lambda _: Cells(columns, np.array(lines))], "row")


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


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return TYPED + repr(float(value)).removesuffix(".0")
    if isinstance(value, datetime.timedelta) and value.days > 0:
        hours, rest = divmod(value, datetime.timedelta(hours=1))
        return f"{hours}{str(rest)[1:]}"
    return value.isoformat() if isinstance(value, datetime.date) else str(value)
