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
from pathlib import Path
from typing import IO

from scorethin._base.errors import InputError, TooLargeError

_BLOCK = 1 << 24
_MEMORY_SHARE = 4  # parsing holds the bytes and the table at once, and the fit needs room too

_OTHER_FORMATS = {
    rb"\$FL[23]": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "an R data file",
    rb"ARROW1": "an Arrow (Feather) file",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"%PDF-": "a PDF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|table|\?xml)": "an HTML or XML document",
    rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"": "JSON",
}


def load(source: str | Path) -> bytes:
    try:
        if str(source) == "-":
            data = _read_all(sys.stdin.buffer)
        else:
            with open(source, "rb") as file:
                data = _read_all(file)
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror or error}.") from None
    try:
        return _decompress(data)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(
            f"The compressed file is damaged or cut short ({error}). Copy or export it again."
        ) from None


def detect_format(data: bytes) -> str:
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15"):
        return "parquet"
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "excel"
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", data):
        return "stata"
    for magic, description in _OTHER_FORMATS.items():
        if re.match(magic, data):
            raise InputError(
                f"This is {description}, which scorethin does not read. Save it as CSV, Parquet, Excel or "
                "Stata, or pass --input-format csv if it is delimited text after all."
            )
    return "csv"


def _decompress(data: bytes) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        return _read_all(gzip.GzipFile(fileobj=io.BytesIO(data)))
    if re.match(rb"BZh[1-9]1AY&SY", data):
        return _read_all(bz2.BZ2File(io.BytesIO(data)))
    if data.startswith(b"\xfd7zXZ\x00"):
        return _read_all(lzma.LZMAFile(io.BytesIO(data)))
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return data  # a workbook
        if len(names) != 1:
            raise InputError(f"The zip archive holds {len(names)} files. Unpack it and pass one of them.")
        with archive.open(names[0]) as member:
            return _read_all(member)
    return data


def _read_all(file: io.BufferedIOBase | IO[bytes]) -> bytes:
    limit = _size_limit()
    buffer = io.BytesIO()
    while block := file.read(_BLOCK):
        buffer.write(block)
        if buffer.tell() > limit:
            raise TooLargeError(
                f"It holds more than {limit / 1e9:.1f} GB, a quarter of this machine's memory. "
                "Save only the columns that you need, or unpack it and pass --stream."
            )
    return buffer.getvalue()


def _size_limit() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // _MEMORY_SHARE
    except (AttributeError, ValueError):  # Windows has no sysconf
        return sys.maxsize
