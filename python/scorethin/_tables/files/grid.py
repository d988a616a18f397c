"""From runs of cells to runs of values: one route for sheets and for text, whole or streamed.

Every cell is examined before any column's kind is decided, so where the runs are cut changes nothing.
"""

import re
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from scorethin._base.errors import InputError
from scorethin._base.machine import available_cores

from .cells import parse_number, tidy
from .columns import Kind, convert, decide, remarks, was_presumed_wrongly
from .digest import Digest
from .evidence import Evidence, Rules, examine
from .header import repeated_names
from .options import ReadOptions, Usage, listed
from .summaries import check_summaries

T = TypeVar("T")
_MOST_THREADS = 16
_FLOAT = pa.float64()
_PADDING = " \t\n\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000"


class Cells(NamedTuple):
    """A run of rows as Arrow's text."""

    columns: Sequence[Any]
    lines: NDArray[np.int64]  # Each row's number in the file.
    ragged: Sequence[tuple[int, int, str]] = ()  # The line, width and text of rows that do not fit.
    span: tuple[int, int] | None = None  # The lines of the first row that has several.


class Grid(NamedTuple):
    names: Sequence[str]  # "" where the header has none
    runs: Callable[[], Iterable[Callable[[Collection[int]], Cells]]]  # Each is told which may be floats.
    place: str  # "line" or "row"
    delimiter: str = ""
    quotes_words: bool = False
    padded: bool = False
    points: frozenset[int] = frozenset()  # Columns whose first cell shows a decimal point.


class Shelf(Protocol):
    """Where examined runs wait: in memory, or on disk."""

    def append(self, run: Any, /) -> None: ...
    def popleft(self) -> Any: ...
    def clear(self) -> None: ...
    def __len__(self) -> int: ...


def read_grid(
    grid: Grid, options: ReadOptions, usage: Usage, notes: list[str], shelf: Shelf
) -> Iterator[dict[str, Any]]:
    """Each run's columns. The last refusals and notes come when all have been taken."""
    careful: set[int] = set()
    while True:
        columns, found = _survey(grid, options, shelf, careful)
        kinds = decide(columns, options, grid.delimiter)
        if not (wrong := {p for p, column in enumerate(columns) if was_presumed_wrongly(column, kinds[p])}):
            break
        careful |= wrong
    notes += found
    chosen = _choose_columns(grid, columns, kinds, usage, notes)
    filled = [position for position, kind in enumerate(kinds) if kind.holds != "empty"]
    digest = Digest(grid.names, {position: kinds[position].holds for position in filled})

    def converted(lines: NDArray[np.int64], runs: list[Any]) -> tuple[NDArray[np.int64], dict[int, Any]]:
        return lines, {position: convert(runs[position], kinds[position], options) for position in filled}

    for lines, values in _in_parallel(partial(converted, *shelf.popleft()) for _ in range(len(shelf))):
        digest.add(lines, values)
        yield {name: values[position] for position, name in chosen.items()}
    check_summaries(digest, grid.place, options, notes)


def rows_where(columns: Sequence[Any], texts: Sequence[str]) -> NDArray[np.intp]:
    """The rows in which each column has its text."""
    rows = None
    # Numbers rule rows out far faster than text does.
    for cells, text in sorted(zip(columns, texts, strict=False), key=lambda pair: pair[0].type != _FLOAT):
        cells = cells if rows is None else cells.take(rows)
        if cells.type == _FLOAT:
            same = pc.and_(cells.is_null(), not text)
        else:
            same = pc.equal(pc.utf8_trim(cells, _PADDING), text).fill_null(text == "NA")
        found = np.flatnonzero(same.to_numpy(zero_copy_only=False))
        if not len(rows := found if rows is None else rows[found]):
            break
    return np.empty(0, np.intp) if rows is None else rows


def _last_text(cells: Any) -> str:
    return "" if (cell := cells[-1].as_py()) is None else tidy(str(cell))


def _in_parallel(tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    """The results in order, with few tasks held at once."""
    rest = iter(tasks)
    first, threads = deque(islice(rest, 2)), min(available_cores(), _MOST_THREADS)
    if len(first) < 2:
        yield from (task() for task in first)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[T]] = deque()
        for task in chain((first.popleft() for _ in range(2)), rest):
            try:
                running.append(pool.submit(task))
            except RuntimeError as error:  # A thread cannot start.
                raise MemoryError from error
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _survey(
    grid: Grid, options: ReadOptions, shelf: Shelf, careful: Collection[int]
) -> tuple[list[Evidence], list[str]]:
    """Shelve every run, and return each column's evidence and the notes. `careful` columns stay words."""
    na_values = [tidy(value) for value in options.na_values or () if tidy(value)]
    rules = Rules(na_values, grid.quotes_words and options.na_values is None, grid.padded)
    named, skipped = [position for position, name in enumerate(grid.names) if name], options.skip_rows or ()

    def examined(read: Callable[[], Cells]) -> tuple[Cells, list[tuple[Any, Evidence]], str]:
        columns, lines, ragged, span = read()
        kept = ~np.isin(lines, skipped)
        kept[rows_where(columns, [""] * len(columns))] = False
        if not kept.all():
            mask = pa.array(kept)
            columns, lines = [cells.filter(mask) for cells in columns], lines[kept]
        repeats = rows_where([columns[p] for p in named], [grid.names[p] for p in named])
        if len(named) > 1 and len(repeats):
            raise InputError(
                f"{grid.place.title()} {lines[repeats[0]]} repeats the column names, as when files are "
                f"joined. Delete it, or pass --skip-rows {lines[repeats[0]]}."
            )
        rest = Cells((), lines, [row for row in ragged if row[0] not in skipped], span)
        if not len(lines):
            return rest, [], ""
        last = list(islice(filter(None, (_last_text(cells) for cells in columns)), 2))
        runs = [examine(cells, lines, rules, presume=p not in careful) for p, cells in enumerate(columns)]
        return rest, runs, last[0] if len(last) == 1 < len(columns) else ""

    shelf.clear()
    found: list[Evidence] = []
    ragged: list[tuple[int, int, str]] = []
    last_line, remark, span = 0, "", None
    first = grid.points.difference(careful)
    reads = (
        partial(read, {p for p, column in enumerate(found) if column.has_plain_points} if found else first)
        for read in grid.runs()
    )
    for cells, runs, lone in _in_parallel(partial(examined, read) for read in reads):
        ragged, span = ragged + list(cells.ragged), span or cells.span
        if runs:
            last_line, remark = cells.lines[-1], lone
            shelf.append((cells.lines, [run for run, _ in runs]))
            for column, (_, evidence) in zip(found, runs, strict=False):
                column.add(evidence)
            found = found or [evidence for _, evidence in runs]
        if ragged and last_line > ragged[0][0]:
            break
    if ragged:
        (line, width, text), count = ragged[0], len(ragged) + (options.skip_footer or 0)
        remedy = "Quote any value that holds the delimiter, or check --delimiter and --header-row."
        if last_line < line and width < len(grid.names):
            remedy = f"The file is cut short, or ends with notes that --skip-footer {count} drops."
        raise InputError(
            f"Line {line} has {width} fields where the table has {len(grid.names)}, "
            f"split at {grid.delimiter!r}: {text[:80]!r}. {remedy}"
        )
    if not found:
        raise InputError(f"--skip-footer {options.skip_footer} leaves no rows.")
    is_remark = re.search(r"[^\W\d]{2}[: ]", remark)
    if is_remark and options.skip_footer is None and not options.keep_summaries:
        raise InputError(
            f"The last row, {grid.place} {last_line}, looks like a footnote ({remark[:60]!r}). Pass "
            "--skip-footer with the number of rows to drop from the end (blank ones do not count), "
            "or --skip-footer 0 if it is data."
        )
    note = span and f"A quoted cell runs from line {span[0]} to line {span[1]} and was read as one value."
    return found, [note] if note else []


def _choose_columns(
    grid: Grid, columns: list[Evidence], kinds: list[Kind], usage: Usage, notes: list[str]
) -> dict[int, str]:
    repeated = repeated_names(grid.names, usage)
    remarked: dict[str, list[str]] = defaultdict(list)
    chosen, is_first = {}, True
    if empty := [
        n for n, kind in zip(grid.names, kinds, strict=True) if kind.holds == "empty" and n and n in usage
    ]:
        remarked["Left out, because there are no values"] = empty
    for position, (name, column, kind) in enumerate(zip(grid.names, columns, kinds, strict=True)):
        if kind.holds == "empty":
            continue
        if not name:
            which = "the first column, which has no name, as row names" if is_first else None
            notes.append(
                f"Left out {which or f'column {position + 1}, which has no name'}. Name it to use it."
            )
        elif name not in repeated:
            chosen[position] = name
        is_first = False
        if position not in chosen or name not in usage:
            continue
        if kind.holds == "text" and kind.doubt == "mark" and column.doubt:
            cell, line = column.doubt
            point, comma = (parse_number(cell, mark, kind.reading[1]) for mark in ".,")
            raise InputError(
                f"Column {name!r}, {grid.place} {line}: {cell!r} could be {point:g} or {comma:g}, and the "
                "file does not settle which. Pass --decimal . for the first or --decimal , for the second."
            )
        for remark in remarks(column, kind):
            remarked[remark].append(name)
    notes.extend(f"{remark}: {listed(names)}." for remark, names in remarked.items())
    if not chosen:
        raise InputError("No column has both a name and values. Check --header-row and --delimiter.")
    return chosen
