"""How single cells spell numbers, missing values, truth values and dates."""

import re
import unicodedata

Cell = str | float  # a workbook's numbers arrive as numbers, everything else as text

# Missing in any column, unless --na-values says otherwise.
MISSING = frozenset({"na", "n/a", "n.a.", "nan", "-nan", "null", "<na>", "nat", "\\n"}) | frozenset(
    {"#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?"}
)
# Missing among numbers and dates, but possible levels among words.
MISSING_AMONG_NUMBERS = MISSING | {"none", "missing", ".", "..", "-", "--", "\u2013", "\u2014", "?"}

TRUTH = dict.fromkeys(("yes", "true", "y", "t", "wahr", "vrai", "verdadero"), True) | dict.fromkeys(
    ("no", "false", "n", "f", "falsch", "faux", "falso"), False
)
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?", re.ASCII)
LEDGER_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
EXACT_INTEGERS = 2**53  # from here on, neighbouring integers share a float

_INVISIBLE = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009\u2007", " ") | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
)
_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,"}
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"} | _FULL_WIDTH)
_UNIT = re.compile(r" ?([$€£¥₹%]) ?")


def _number_pattern(decimal: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{separators}])(?:\d{{3}}(?P=group))*\d{{3}}"
    lakhs = r"|[1-9]\d?(?P<lakh>,)(?:\d\d,)+\d{3}" if decimal == "." else ""
    whole = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(
        rf"[+-]?(?:{whole}|(?:{grouped}{lakhs})(?:[{decimal}]\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE
    )


_NUMBER = {".": _number_pattern(".", ", '"), ",": _number_pattern(",", ". '")}


def tidy(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def split_unit(text: str) -> tuple[str, str]:
    """Split '$5' or '5 %' into the number and its currency or percent sign."""
    found = _UNIT.search(text)
    if found and (text[: found.start()] in ("", "-", "\u2212", "(") or found.end() == len(text)):
        return text[: found.start()] + text[found.end() :], found[1]
    return text, ""


def parse_number(text: str, decimal: str, unit: str = "") -> float | None:
    """The nearest float to a tidy cell, or None if it is no number under this decimal mark."""
    if unit:
        text, found = split_unit(text)
        if found != unit:
            return None
    if not text.isascii():
        text = text.translate(_SIGNS)
    if text.endswith((")", "-")) and (negative := LEDGER_NEGATIVE.fullmatch(text)):
        text = "-" + (negative[1] or negative[2])
    match = _NUMBER[decimal].fullmatch(text)
    if match is None:
        return None
    if match.lastgroup:
        text = text.replace(match[match.lastgroup], "")
    text = text.replace(",", ".")
    if unit == "%":
        # Moving the exponent rounds once; dividing by 100 would round twice.
        return float(text + "e-2") if text[-1].isdigit() and "e" not in text.lower() else None
    return float(text)


def is_number(text: str) -> bool:
    unit = split_unit(text)[1]
    return any(parse_number(text, decimal, unit) is not None for decimal in ".,")


def is_word(text: str) -> bool:
    return bool(text) and text.lower() not in MISSING_AMONG_NUMBERS and not is_number(text)
