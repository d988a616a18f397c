"""How single cells spell numbers, missing values and truth values."""

import re
import unicodedata
from string import ascii_lowercase

# Starts a cell whose value no decimal mark can change: a workbook's number, or an accountant's dash.
TYPED = "\0"

_SPREADSHEET_ERRORS = (
    "n/a na nv n/d n/b n/v i/t н/д null! div/0! value! num! ref! name? spill! calc! wert! zahl! bezug! "
    "valeur! nombre! nom? valor! nome? núm! valore! rif! waarde! ¡div/0! ¡valor! ¡num! ¡ref! ¿nombre?"
)
# Missing in any column, unless --na-values says otherwise.
MISSING = frozenset({"na", "n/a", "n.a.", "nan", "-nan", "null", "<na>", "nat", "\\n"}).union(
    f"#{error}" for error in _SPREADSHEET_ERRORS.split()
)
# Missing among numbers and dates, but possible levels among words. Stata and SAS write .a to .z.
MISSING_AMONG_NUMBERS = MISSING.union(
    {"none", "missing", ".", "..", "-", "--", "\u2013", "\u2014", "?"},
    (f".{letter}" for letter in f"{ascii_lowercase}_"),
)

TRUTH = dict.fromkeys(("yes", "true", "y", "t", "wahr", "vrai", "verdadero"), True) | dict.fromkeys(
    ("no", "false", "n", "f", "falsch", "faux", "falso"), False
)
LEDGER_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
EXACT_INTEGERS = 2**53  # from here on, neighbouring integers share a float

_INVISIBLE = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009\u2007", " ") | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
)
_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,"}
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"} | _FULL_WIDTH)
_CODES = "USD|EUR|GBP|JPY|CNY|INR|BRL|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|ZAR|MXN|KRW|SGD|HKD"
CURRENCY = (
    rf"(?:[A-Z]{{1,3}}\$|[$¢£¥\u20a0-\u20bf฿円元\uffe5]|{_CODES}|Rs\.?|Rp|RM|[Kk]r\.?|Fr\.|zł|Kč|Ft|lei)"
)
_UNIT = re.compile(rf" ?({CURRENCY}|%|^R(?= \d)) ?")


def _number_pattern(decimal: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{separators}])(?:\d{{3}}(?P=group))*\d{{3}}"
    lakhs = r"|[1-9]\d?(?P<lakh>,)(?:\d\d,)+\d{3}" if decimal == "." else ""
    whole = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(
        rf"[+-]?(?:{whole}|(?:{grouped}{lakhs})(?:[{decimal}]\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE
    )


_DIGIT = re.compile(r"\d|inf", re.IGNORECASE)
_NUMBER = {".": _number_pattern(".", ", '"), ",": _number_pattern(",", ". '")}


def tidy(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def split_unit(text: str) -> tuple[str, str]:
    """Split '$5' or '5 %' into the number and its currency or percent sign."""
    found = _UNIT.search(text)
    if found and (text[: found.start()] in ("", "-", "\u2212", "(") or text[found.end() :] in ("", ")")):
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
    if not _DIGIT.search(text):
        return False
    unit = split_unit(text)[1]
    return any(parse_number(text, decimal, unit) is not None for decimal in ".,")


def is_word(text: str) -> bool:
    return bool(text) and text.lower() not in MISSING_AMONG_NUMBERS and not is_number(text)
