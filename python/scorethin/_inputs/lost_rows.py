"""Saying how many rows missing values cost, and which columns."""

import re
from collections.abc import Collection, Mapping

from scorethin._base.notes import Note, Rank

_MUCH = 0.1
_MOST_NAMED = 5
_DOT = re.compile(r"~.*(?<![\w.`])\.(?![\w.`])", re.DOTALL)


def missing_note(
    n_missing: int,
    n_used: int,
    missing_in: Mapping[str, int],
    formula: str | None,
    terms: Collection[str] | None,
) -> Note:
    worst = sorted(missing_in, key=lambda name: (-missing_in[name], name))
    where = ", ".join(f"{missing_in[name]:,} in {name!r}" for name in worst[:_MOST_NAMED])
    if len(worst) > _MOST_NAMED:
        where += f", and some in {len(worst) - _MOST_NAMED} more column(s)"
    total = n_missing + n_used
    if n_missing <= _MUCH * total:
        return Note(Rank.CHANGED, f"{n_missing:,} row(s) with missing values were dropped: {where}.")
    remedy = "Leave such columns out, or fill them in."
    if formula and worst and _DOT.search(formula):
        from scorethin._tables.formula import quote

        if {worst[0], quote(worst[0])}.intersection(terms or ()):
            remedy = f"{worst[0]!r} costs the most. Leave it out with . - {quote(worst[0])} or fill it in."
    return Note(
        Rank.LOST_ROWS,
        f"{n_missing:,} of {total:,} rows were dropped for missing values: {where}. "
        f"The result describes the {n_used:,} complete row(s), which may not be typical. {remedy}",
    )
