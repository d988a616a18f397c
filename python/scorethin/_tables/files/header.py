"""Finding the row of column names among the first rows of a file or a sheet."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from scorethin._base.errors import InputError

from .cells import is_number, is_word
from .options import ReadOptions, Usage, listed

_ROWS_COMPARED = 20
_COLUMNS_COMPARED = 200


@dataclass(frozen=True)
class Row:
    number: int  # as the user's editor or spreadsheet shows it
    cells: list[str]

    @cached_property
    def filled(self) -> set[int]:
        return {position for position, cell in enumerate(self.cells) if cell}

    def __str__(self) -> str:
        return listed([cell[:40] for cell in self.cells if cell], most=4)


def find_header(
    rows: Sequence[Row], options: ReadOptions, place: str, notes: list[str]
) -> tuple[Row, Sequence[Row]]:
    """The header among `rows`, none of which is blank, and the data below it. `place` is "line" or "row"."""
    declared, skipped = options.header_row, set(options.skip_rows or ())
    rows = [row for row in rows if row.number not in skipped]
    if not rows:
        raise InputError("It is empty.")
    if declared is not None:
        numbers = [row.number for row in rows]
        if declared not in numbers:
            raise InputError(f"--header-row {declared} points to a {place} that is blank or past the end.")
        index = numbers.index(declared)
    else:
        index = _first_row_after_titles(rows)
    header, below = rows[index], rows[index + 1 :]
    if count := _survey_rows(header, below):
        which = " and ".join(str(row.number) for row in below[:count])
        notes.append(f"Skipped {place} {which}, where Qualtrics describes the questions.")
        below = below[count:]
    if declared is None:
        _check_is_header(header, below[:_ROWS_COMPARED], place)
        if index:
            notes.append(
                f"Took the column names from {place} {header.number} and skipped the text above it "
                f"({rows[0]}). --header-row picks another {place}."
            )
    if not below:
        raise InputError(f"There is no data below the column names in {place} {header.number}.")
    return header, below


def _survey_rows(header: Row, below: Sequence[Row]) -> int:
    for count, row in enumerate(below[:2], 1):
        if any(cell.startswith('{"ImportId"') for cell in row.cells):
            return count
    return int(
        bool(below) and ("ResponseId", "Response ID") in zip(header.cells, below[0].cells, strict=False)
    )


def column_names(header: Row) -> list[str]:
    return [" ".join(cell.split()) for cell in header.cells]


def repeated_names(names: Sequence[str], usage: Usage) -> set[str]:
    """Names that occur twice. It is an error to use one."""
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    for name in repeated:
        if name in usage:
            first = names.index(name)
            raise InputError(
                f"Columns {first + 1} and {names.index(name, first + 1) + 1} are both named {name!r}. "
                "Rename one in the file, or leave both out with --exclude."
            )
    return set(repeated)


def _first_row_after_titles(rows: Sequence[Row]) -> int:
    uses = Counter(position for row in rows[len(rows) // 2 :] for position in row.filled)
    used = set(uses)
    if len(used) < 2 and max(len(row.filled) for row in rows) < 2:
        return 0
    # R and pandas leave the first column without a name.
    needs_name = used - {min(used)}

    def is_title(row: Row) -> bool:
        return len(row.filled) == 1 and not (needs_name and needs_name <= row.filled)

    first = next((index for index, row in enumerate(rows) if not is_title(row)), 0)
    # A longer preamble ("Exported:", "2024") ends at the first full row, if that is words above numbers.
    for index in range(first, len(rows)):
        row = rows[index]
        is_comment = row.cells[0].startswith("# ") and len(row.filled) < len(used)
        if needs_name <= row.filled and not is_comment:
            below = rows[index + 1 : index + 1 + _ROWS_COMPARED]
            numeric = _numeric_positions(below)
            if numeric and all(is_word(row.cells[position]) for position in needs_name):
                between = rows[first:index]
                if len(between) < 2 or all(len(above.filled) < len(needs_name) for above in between):
                    return index
            break
    return first


def _numeric_positions(rows: Sequence[Row]) -> set[int]:
    numeric: set[int] = set()
    worded: set[int] = set()
    for row in rows:
        for position, cell in enumerate(row.cells[:_COLUMNS_COMPARED]):
            if position not in worded:
                if is_number(cell):
                    numeric.add(position)
                elif is_word(cell):
                    worded.add(position)
    return numeric - worded


def _check_is_header(header: Row, below: Sequence[Row], place: str) -> None:
    numeric = _numeric_positions(below[1:] or below) & header.filled
    names = [header.cells[position] for position in numeric]
    if any(map(is_number, names)) and not any(map(is_word, names)):
        raise InputError(
            f"{place.title()} {header.number} ({header}) looks like data, not column names. Add a row of "
            f"names, or pass --header-row with the {place} that holds them ({header.number} if these are "
            "the names). For one column with decimal commas, pass --delimiter ';'."
        )
    if len(below) > 2 and len(numeric) > 1:
        second = [below[0].cells[position] for position in numeric & below[0].filled]
        if len(second) > 1 and all(map(is_word, second)):
            raise InputError(
                f"{place.title()}s {header.number} ({header}) and {below[0].number} ({below[0]}) both look "
                f"like column names. Pass --header-row {below[0].number} to use the second, or "
                f"--skip-rows {below[0].number} to use the first."
            )
