"""Which columns a formula will use, before the data are read."""

import re
from collections.abc import Collection

from scorethin._base.errors import InputError

from .syntax import columns_used, parse

_NAME = re.compile(r"`((?:[^`]|``)*)`|([^\W\d][\w.]*)")
_ANY_OTHER = "\0"  # Stands for the columns that only `.` can bring in.


def mentions(formula: str, reserved: Collection[str]) -> tuple[set[str] | None, set[str]]:
    """The columns in use (None for any, as with `.`), and those named only to be subtracted."""
    names = dict.fromkeys(quoted.replace("``", "`") or bare for quoted, bare in _NAME.findall(formula))
    try:
        used = set(columns_used(parse(formula, {**names, _ANY_OTHER: None}, reserved).all_variables))
    except InputError:
        return None, set()  # The fit reports it, knowing the real columns.
    used.update(reserved)
    return (None, names.keys() - used) if _ANY_OTHER in used else (used, set())
