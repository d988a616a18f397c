"""From text in any encoding to UTF-8 with Unix line ends."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain, islice

from scorethin._base.errors import InputError

from .source import Source

BLOCK_BYTES = 1 << 22

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_HIGH = rb"[\x80-\xff]{1,8}"
_EXAMPLES = "cp1252 Western, cp1250 Central European, cp1251 Cyrillic, cp932 Japanese, gbk Chinese, mac-roman"


def detect_encoding(source: Source, declared: str | None, notes: list[str]) -> str:
    """The encoding, in which the whole text is valid."""
    start = source.start
    encoding = declared or next((name for mark, name in _MARKS if start.startswith(mark)), None)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if encoding is None and max(even, odd) > len(start) // 8 and min(even, odd) < max(even, odd) // 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    name = codecs.lookup(encoding or "utf-8").name
    if (error := _first_error(source, name)) is None:
        return name
    line, data, offset = error
    if encoding is not None or b"\0" in start:
        raise InputError(
            f"Line {line} is not valid {name} (bytes {data[offset : offset + 4].hex(' ')}). "
            f"The file is damaged, or needs another --encoding ({_EXAMPLES})."
        )
    before = re.split(rb"[,;\t|\r\n]", data[max(offset - 30, 0) : offset])[-1]
    cell = before + re.split(rb"[,;\t|\r\n]", data[offset : offset + 30])[0]
    runs = {run for block in _blocks(source) if not block.isascii() for run in re.findall(_HIGH, block)}
    accents = b" ".join(runs)
    if re.search(rb"\xc3[\xa0-\xbf]", accents) and max(map(len, runs)) < 4:
        raise InputError(
            f"The file mixes UTF-8 with another encoding: line {line} has {cell.decode(errors='replace')!r}. "
            "Retype that value, or force one code page with --encoding."
        )
    place = f"line {line} has {cell.decode('cp1252', 'replace')!r}"
    # Western text has few accents in a row.
    if re.search(rb"[\xc0-\xff]{4}|[\x80-\xbf][\x80-\xff]{2}|[\x81\x8d\x8f\x90\x9d]", accents):
        raise InputError(
            f"The text is not UTF-8 and does not look Western European: {place}. "
            f"Name its code page with --encoding ({_EXAMPLES}), or save it as UTF-8."
        )
    _first_error(source, "cp1252")  # A zero byte may lie further on.
    notes.append(
        f"The file is not UTF-8, so it was read as Windows-1252: {place}. "
        f"If that is misspelt, pass --encoding ({_EXAMPLES})."
    )
    return "cp1252"


def text_blocks(source: Source, encoding: str, size: int = 0) -> Iterator[bytes]:
    """Whole lines in UTF-8, each ended by a line feed."""
    decoder, rest = codecs.getincrementaldecoder(encoding)("replace"), b""
    for block in _blocks(source, size or BLOCK_BYTES):
        text = rest + (block if encoding == "utf-8" else decoder.decode(block).encode(errors="replace"))
        end = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1
        rest = text[end:]
        if end:
            yield _plain_lines(text[:end])
    if rest := rest.removesuffix(b"\x1a"):  # the DOS end-of-file mark
        yield _plain_lines(rest + b"\n")


def _plain_lines(text: bytes) -> bytes:
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.replace(codecs.BOM_UTF8, b"") if b"\xef" in text else text


def _blocks(source: Source, size: int = 1 << 18) -> Iterator[bytes]:
    with source.open() as stream:
        while block := stream.read(size):
            yield block + stream.readline(1 << 20)


def _first_error(source: Source, encoding: str) -> tuple[int, bytes, int] | None:
    """The line, bytes and offset of what does not decode. A zero byte is refused."""
    decoder = codecs.getincrementaldecoder(encoding)()

    def line_after(done: int, text: str) -> int:
        again = codecs.getincrementaldecoder(encoding)("replace")
        texts = chain(map(again.decode, islice(_blocks(source), done)), [text])
        return 1 + sum(text.count("\n") or text.count("\r") for text in texts)

    for done, block in enumerate(chain(_blocks(source), [b""])):
        if encoding == "utf-8" and block.isascii() and b"\0" not in block and not decoder.getstate()[0]:
            continue
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError as error:
            data, offset = getattr(error, "object", block), getattr(error, "start", 0)
            return line_after(done, data[:offset].decode(encoding, "replace")), data, offset
        if "\0" in text:
            line = line_after(done, text[: text.index("\0")])
            raise InputError(
                f"Line {line} holds a zero byte, so this is not plain text. "
                "The file is damaged, or needs --encoding or --input-format."
            )
    return None
