"""From text in any encoding to UTF-8 with Unix line ends."""

import codecs
import re

from scorethin._base.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_EXAMPLES = "cp1252 Western, cp1250 Central European, cp1251 Cyrillic, cp932 Japanese, gbk Chinese, mac-roman"


def detect_encoding(data: bytes, declared: str | None, notes: list[str]) -> str:
    if declared is not None:
        return codecs.lookup(declared).name
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 8 and min(even, odd) < max(even, odd) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii() or b"\0" in start:
        return "utf-8"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        offset = error.start
    else:
        return "utf-8"
    if re.search(rb"\xc3[\xa0-\xbf]", data) and not re.search(rb"[\x80-\xff]{4}", data):
        raise InputError(
            f"The file mixes UTF-8 with another encoding: {_describe(data, offset, 'utf-8')}. "
            "Retype that value, or force one code page with --encoding."
        )
    place = _describe(data, offset, "cp1252")
    # Western text has few accents in a row.
    if re.search(rb"[\xc0-\xff]{4}|[\x80-\xbf][\x80-\xff]{2}|[\x81\x8d\x8f\x90\x9d]", data):
        raise InputError(
            f"The text is not UTF-8 and does not look Western European: {place}. "
            f"Name its code page with --encoding ({_EXAMPLES}), or save it as UTF-8."
        )
    notes.append(
        f"The file is not UTF-8, so it was read as Windows-1252: {place}. "
        f"If that is misspelt, pass --encoding ({_EXAMPLES})."
    )
    return "cp1252"


def to_utf8(data: bytes, encoding: str) -> bytes:
    if not (encoding == "utf-8" and data.isascii()):
        try:
            data = data.decode(encoding).replace("\ufeff", "").encode()
        except UnicodeError as error:
            offset = getattr(error, "start", 0)
            line = data[:offset].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"Line {line} is not valid {encoding} (bytes {data[offset : offset + 4].hex(' ')}). "
                f"The file is damaged, or needs another --encoding ({_EXAMPLES})."
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (offset := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, offset) + 1
        raise InputError(
            f"Line {line} holds a zero byte, so this is not plain text. "
            "The file is damaged, or needs --encoding or --input-format."
        )
    return data.removesuffix(b"\x1a")  # the DOS end-of-file mark


def _describe(data: bytes, offset: int, encoding: str) -> str:
    before = re.split(rb"[,;\t|\r\n]", data[max(offset - 30, 0) : offset])[-1]
    after = re.split(rb"[,;\t|\r\n]", data[offset : offset + 30])[0]
    line = len(data[: offset + 1].splitlines())
    return f"line {line} has {(before + after).decode(encoding, 'replace')!r}"
