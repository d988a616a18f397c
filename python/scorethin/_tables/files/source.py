"""From a path or a pipe to uncompressed bytes and their format."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from scorethin._base.errors import InputError, TooLargeError
from scorethin._base.machine import memory_bytes

_MEMORY_SHARE = 4  # the fit needs room too
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_FORMATS = {
    rb"PAR1[\x15\x19]": "parquet",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "excel",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "stata",
    rb"\$FL[23]|(?s:.{0,600})SPSS PORT FILE": "spss",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "sas",
}
_OTHER_FORMATS = {
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "an R data file",
    rb"ARROW1": "an Arrow (Feather) file",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"%PDF-": "a PDF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|table|\?xml)": "an HTML or XML document",
    rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"": "JSON",
}
# What file managers add to an archive.
_CLUTTER = re.compile(r"(?i)(^|/)(\.[^/.]|__MACOSX/|thumbs\.db$|desktop\.ini$)|/$")


class Source:
    """Uncompressed bytes that can be read again. Unless they are streamed, their size is limited."""

    def __init__(self, path: str, *, stream: bool = False) -> None:
        self._open: Callable[[], Any] = partial(open, path, "rb")
        self._unpack: Callable[[Any], Any] | None = None
        if path == "-" or (os.path.exists(path) and not os.path.isfile(path)):
            if stream:
                raise InputError("A pipe cannot be read more than once. Save it to a file.")
            self._open = partial(io.BytesIO, _read_all(sys.stdin.buffer) if path == "-" else self.read())
        with self.open() as file:
            self._unpack = _unpacker(file)
            if not stream and self._unpack is None:
                _check_size(file.seek(0, os.SEEK_END))
        self.is_packed = self._unpack is not None
        if self.is_packed and not stream:
            self._open, self._unpack = partial(io.BytesIO, self.read()), None
        with self.open() as file:
            self.start: bytes = file.read(4096)

    @contextmanager
    def open(self) -> Iterator[Any]:
        try:
            with self._open() as file:
                yield file if self._unpack is None else self._unpack(file)
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
            if reason := getattr(error, "strerror", None):
                raise InputError(f"Cannot read it: {reason}.") from None
            raise InputError(
                f"The compressed file is damaged or cut short ({error}). Copy or export it again."
            ) from None

    def read(self) -> bytes:
        with self.open() as file:
            return _read_all(file)

    def format(self) -> str:
        for magic, name in _FORMATS.items():
            if re.match(magic, self.start):
                return name
        for magic, description in _OTHER_FORMATS.items():
            if re.match(magic, self.start):
                raise InputError(
                    f"This is {description}, which scorethin does not read. Save it as CSV or Parquet, "
                    "or pass --input-format csv if it is delimited text after all."
                )
        return "csv"


def _unpacker(file: Any) -> Callable[[Any], Any] | None:
    start = file.read(10)
    if not start.startswith(b"PK\x03\x04"):
        return next((unpack for magic, unpack in _COMPRESSIONS.items() if re.match(magic, start)), None)
    names = [name for name in zipfile.ZipFile(file).namelist() if not _CLUTTER.search(name)]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return None  # a workbook
    if len(names) != 1:
        raise InputError(f"The zip archive holds {len(names)} files. Unpack it and pass one of them.")
    return lambda file: zipfile.ZipFile(file).open(names[0])


def _read_all(file: Any) -> bytes:
    buffer = io.BytesIO()
    while block := file.read(1 << 24):
        _check_size(buffer.tell() + len(block))
        buffer.write(block)
    return buffer.getvalue()


def _check_size(size: int) -> None:
    if size > (limit := memory_bytes() // _MEMORY_SHARE):
        raise TooLargeError(
            f"It holds more than {limit / 1e9:.1f} GB, a quarter of this machine's memory. "
            "Save only the columns that you need, or pass --stream to scorethin fit."
        )
