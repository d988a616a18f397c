"""Write the names of columns and terms, and find them again."""

import difflib
import keyword
import re
from collections.abc import Iterable, Mapping, Sequence

from scorethin._base.errors import InputError

_FACTOR_CALL = re.compile(r"C\(([^,()]+)(?:,.*)?\)")


def quote(name: str) -> str:
    """Formula text that refers to this column, whatever characters its name has."""
    name = str(name)
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return in_backticks(name)


def in_backticks(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the known names that are close to `name`, or else the first few."""
    by_lower = {other.lower(): other for other in known}
    if close := difflib.get_close_matches(name.lower(), by_lower):
        return f"Did you mean {' or '.join(repr(by_lower[match]) for match in close)}?"
    first = ", ".join(map(repr, list(by_lower.values())[:8])) or "none"
    return f"The choices are: {first}{', ...' if len(by_lower) > 8 else '.'}"


def columns_of(name: str, names: Sequence[str], terms: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The positions of a column, a term in any spacing and order, or `g` for the term `C(g)`."""
    if name in terms:
        return terms[name]
    if name in names:
        return (names.index(name),)
    candidates = {column: (position,) for position, column in enumerate(names)} | dict(terms)
    for spelling in (_parts, _bare_parts):
        wanted = spelling(name)
        found = [other for other in candidates if spelling(other) == wanted]
        if len(found) == 1:
            return candidates[found[0]]
        if found:
            raise InputError(f"{name!r} could mean {' or '.join(map(repr, found))}. Write one of them.")
    raise InputError(f"{name!r} is not a column or a term of the model. {suggest(name, candidates)}")


def _parts(term: str) -> list[str]:
    return sorted(re.sub(r"[\s`]", "", term).replace("^", "**").replace('"', "'").split(":"))


def _bare_parts(term: str) -> list[str]:
    return sorted(call[1] if (call := _FACTOR_CALL.fullmatch(part)) else part for part in _parts(term))
