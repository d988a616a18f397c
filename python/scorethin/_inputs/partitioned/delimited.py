"""A large CSV or TSV file, parsed a chunk of records at a time."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from scorethin._base.errors import InputError
from scorethin._tables.files import CsvPlan, ReadOptions, detect_csv, parse_csv_chunk

from .blocks import Block, Blocks
from .stored import File, FileTable, file_blocks, without_index

HEAD_BYTES = 1 << 22
CHUNK_BYTES = 1 << 25


class _Chunk(NamedTuple):
    start: int
    size: int
    first_line: int
    last: bool = False


def _whole_records(text: bytes, delimiter: str, line_end: bytes) -> int:
    """How many bytes of `text` are whole records. A quoted cell may hold line ends."""
    if b'"' not in text:
        return text.rfind(line_end) + 1
    mark, padding = re.escape(delimiter.encode()), b"" if delimiter == " " else b" *"
    # A quote opens a cell only at its start: 5" is a length.
    cell = rb'(?:%b"(?:[^"]++|"")*+"|(?!%b"))[^%b%b]*+' % (padding, padding, mark, line_end)
    found = re.match(rb"(?:%b(?:%b%b)*+%b)*+" % (cell, mark, cell, line_end), text)
    return found.end() if found else 0


def _chunks(file: File, plan: CsvPlan, line_end: bytes) -> Iterator[_Chunk]:
    start, line = plan.data_offset, plan.layout.first_line
    with open(file.path, "rb") as stream:
        # The last chunk is kept long enough to hold any footer.
        while file.size - start > 1.25 * CHUNK_BYTES:
            stream.seek(start)
            text = stream.read(CHUNK_BYTES)
            if not (size := _whole_records(text, plan.layout.delimiter, line_end)):
                raise InputError(f"Line {line} never ends, or opens a quote that never closes. Correct it.")
            yield _Chunk(start, size, line)
            start, line = start + size, line + text.count(line_end, 0, size)
    yield _Chunk(start, file.size - start, line, last=True)


class _Cells(dict[str, Any]):
    """Columns by name. The shape tells their length, which len() does not."""

    shape: tuple[int, int]


def _parse(file: File, plan: CsvPlan, chunk: _Chunk) -> _Cells:
    file.check_unchanged()
    with open(file.path, "rb") as stream:
        stream.seek(chunk.start)
        frame = parse_csv_chunk(stream.read(chunk.size), plan, first_line=chunk.first_line, last=chunk.last)
    cells = _Cells({str(name): without_index(column) for name, column in frame.items()})
    cells.shape = frame.shape
    return cells


@dataclass(frozen=True)
class CsvTable(FileTable):
    label: str
    file: File
    plan: CsvPlan
    chunks: list[_Chunk]

    @classmethod
    def open(
        cls,
        path: str,
        head: bytes,
        options: ReadOptions,
        columns: Collection[str] | None,
        exclude: Collection[str],
    ) -> "CsvTable":
        file, line_end = File.at(path), b"\n" if b"\n" in head else b"\r"
        head += line_end if len(head) == file.size and not head.endswith(line_end) else b""
        plan = detect_csv(head, options, columns=columns, exclude=exclude)
        return cls(path, file, plan, list(_chunks(file, plan, line_end)))

    @property
    def passes(self) -> int:
        """Finding where the records end reads the file once."""
        return int(len(self.chunks) > 1)

    def _names(self) -> list[str]:
        names = self.plan.layout.names
        empty = {names[at] for at, kind in self.plan.kinds.items() if kind.holds == "empty"}
        return [name for name in dict.fromkeys(names) if name and name not in empty]

    def blocks(self, names: Sequence[str]) -> Blocks:
        wanted, all_names = set(names), self.plan.layout.names
        kinds = {
            at: kind
            for at, kind in self.plan.kinds.items()
            if all_names[at] in wanted or kind.holds == "empty"
        }
        parse = partial(_parse, self.file, replace(self.plan, kinds=kinds))
        return file_blocks([Block(partial(parse, chunk), None, self.label) for chunk in self.chunks])
