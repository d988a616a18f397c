"""Choose how each factor is coded in each term, and name the resulting columns."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from scorethin._base.errors import InputError, TooLargeError
from scorethin._tables.columns import Array

from .levels import Level, to_level
from .limits import MAX_CONTRAST_LEVELS, check_columns
from .names import in_backticks
from .syntax import Formula
from .terms import Term

# Variables whose columns are multiplied together, each with whether it has a column for every level.
Block = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class Coding:
    """The columns of one variable. All fields are builtins."""

    suffixes: Sequence[str] = ("",)
    levels: Sequence[Level] | None = None  # None for numbers.
    reference: int = 0
    contrasts: Sequence[Sequence[float]] | None = None  # Levels by columns; None for treatment coding.

    def width(self, full: bool) -> int:
        return len(self.levels if full and self.levels else self.suffixes)

    def names(self, label: str, full: bool) -> list[str]:
        if full and self.levels:
            return [f"{label}[{level}]" for level in self.levels]
        return [label + suffix for suffix in self.suffixes]


def code_factor(label: str, found: list[Level], contrasts: Any = None, *, levels: Any = None) -> Coding:
    """The coding of the levels `found`. The other arguments are those of C()."""
    if levels is not None:
        listed, seen = dict.fromkeys(map(to_level, levels)), set(found)
        if unlisted := [level for level in found if level not in listed]:
            raise InputError(f"The data has the level {unlisted[0]!r}, which {label!r} does not list.")
        found = [level for level in listed if level in seen]
    if callable(contrasts := TreatmentContrasts if contrasts is None else contrasts):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    if len(found) == 1:
        return Coding((), found)
    is_treatment = isinstance(contrasts, TreatmentContrasts)
    if not is_treatment and len(found) > MAX_CONTRAST_LEVELS:
        raise TooLargeError(
            f"{label!r} has {len(found):,} levels; the limit is {MAX_CONTRAST_LEVELS:,} for contrasts "
            "other than Treatment."
        )
    fields, pattern = contrasts.get_coding_column_names(found), contrasts.get_factor_format(found)
    suffixes = [pattern.format(name="", field=field) for field in fields]
    if is_treatment:
        return Coding(suffixes, found, found.index(set(found).difference(fields).pop()))
    matrix = np.asarray(contrasts.get_coding_matrix(found), dtype=np.float64)
    return Coding(suffixes, found, contrasts=matrix.tolist())


def block_width(block: Block, codings: Mapping[int, Coding]) -> int:
    return math.prod(codings[variable].width(full) for variable, full in block)


def plan_blocks(formula: Formula, codings: Mapping[int, Coding]) -> list[list[Block]]:
    """For each term, the blocks that add what earlier terms do not already span."""
    spanned: set[frozenset[int]] = {frozenset()} if formula.intercept else set()
    plan, n_columns = [], 0
    for term in formula.terms:
        blocks: list[dict[int, bool]] = []
        for margin in sorted(_margins(term, codings), key=len):
            if frozenset(margin) not in spanned:
                spanned.add(frozenset(margin))
                _absorb(blocks, dict.fromkeys(margin, False), codings)
        plan.append([tuple(block.items()) for block in blocks])
        n_columns += sum(block_width(block, codings) for block in plan[-1])
        check_columns(n_columns)
    return plan


def _margins(term: Term, codings: Mapping[int, Coding]) -> Iterator[Term]:
    """The term with every choice of its factors left out."""
    choices = [[(v,)] if codings[v].levels is None else [(v,), ()] for v in term]
    return (sum(choice, ()) for choice in itertools.product(*choices))


def _absorb(blocks: list[dict[int, bool]], new: dict[int, bool], codings: Mapping[int, Coding]) -> None:
    """Add a block. A, together with A times g's contrasts, is A times all the levels of g."""
    for block in blocks:
        if len(block) + 1 == len(new) and block.items() <= new.items():
            (extra,) = new.keys() - block.keys()
            if not new[extra] and codings[extra].levels is not None:
                blocks.remove(block)
                _absorb(blocks, new | {extra: True}, codings)
                return
    blocks.append(new)


def spanned_columns(
    blocks: Sequence[Block],
    codings: Mapping[int, Coding],
    bases: Collection[int],
    kept: Array,
    constant: bool,
) -> list[int]:
    """The columns of kept blocks that earlier ones span. `bases` add up to 1, as a factor's levels do."""
    spanned: set[frozenset[int]] = {frozenset()} if constant else set()
    found, stop = [], 0
    for block in blocks:
        start, stop = stop, stop + block_width(block, codings)
        if not kept[start:stop].all():
            continue
        # A variable's first column stands for the sum of all, which leaves it out of the product.
        choices = [
            [() if i == 0 and (full or v in bases) else (v,) for i in range(codings[v].width(full))]
            for v, full in reversed(block)
        ]
        margins = [frozenset(sum(choice, ())) for choice in itertools.product(*choices)]
        found += [column for column, margin in enumerate(margins, start) if margin in spanned]
        spanned.update(margins)
    return found


def name_columns(
    formula: Formula, plan: list[list[Block]], codings: Mapping[int, Coding]
) -> tuple[tuple[str, ...], dict[str, tuple[int, ...]]]:
    """The columns' names and each term's positions.

    A column of the data keeps its plain name, unless that would be mistaken for another (a column
    called "a:b" beside the interaction, or one called "Intercept"). Then it gets backticks.
    """
    labels = {position: variable.label for position, variable in formula.variables.items()}
    for last_try in (False, True):
        term_labels = [":".join(labels[v] for v in term) for term in formula.terms]
        groups = [[name for block in blocks for name in _names(block, labels, codings)] for blocks in plan]
        own = [Counter(group) | Counter([label]) for label, group in zip(term_labels, groups, strict=True)]
        uses = Counter(itertools.chain(["Intercept"], *(names.elements() for names in own)))
        clashing = [i for i, names in enumerate(own) if any(uses[name] > 1 for name in names)]
        if not clashing:
            break
        if last_try:
            raise InputError(
                f"Two of the model's columns would be named {uses.most_common(1)[0][0]!r}. "
                "Rename the column or the level behind one of them."
            )
        for position in {v for i in clashing for v in formula.terms[i]}:
            label = labels[position]
            if formula.variables[position].is_column and (label == "Intercept" or not label.isidentifier()):
                labels[position] = in_backticks(label)
    ends = list(itertools.accumulate(map(len, groups), initial=0))
    terms = {label: tuple(range(ends[i], ends[i + 1])) for i, label in enumerate(term_labels)}
    return tuple(itertools.chain(*groups)), terms


def _names(block: Block, labels: Mapping[int, str], codings: Mapping[int, Coding]) -> list[str]:
    # The first variable varies fastest, as in R.
    parts = [codings[variable].names(labels[variable], full) for variable, full in reversed(block)]
    return [":".join(reversed(names)) for names in itertools.product(*parts)]
