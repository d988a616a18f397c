"""What a study asks: which columns get an interval, and which model has their coefficients."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scorethin._base.errors import InputError
from scorethin._base.types import Booleans, Floats, Integers
from scorethin._inputs.options import read_options
from scorethin._inputs.per_column import ColumnNames, find_all, read_per_column

from ._outcomes import Sample
from ._targets import full_target, target


class Question(NamedTuple):
    """The masks are over the columns of X."""

    offered: Booleans  # Those of the model with all columns.
    kept: Booleans  # Treatments included.
    asked: Booleans  # Those whose intervals are judged.
    of_full_model: bool
    intercept: bool

    def truth(self, sample: Sample, columns: Integers, rng: np.random.Generator) -> Floats:
        """What the intervals of a fit that reports `columns` should cover."""
        if not len(columns):
            return np.zeros(0)
        if self.of_full_model:
            return full_target(sample, np.flatnonzero(self.offered), rng, intercept=self.intercept)[columns]
        return target(sample, columns, rng, intercept=self.intercept)


def target_name(options: Mapping[str, Any]) -> str:
    return "treatment" if "treatment" in options else str(options.get("target", "selected"))


def in_turn(treatment: Any) -> bool:
    return isinstance(treatment, str) and treatment == "all"


def question_of(sample: Sample, options: Mapping[str, Any]) -> Question:
    """`options` are those of `fit`, and perhaps the treatment of `effects`."""
    names = sample.names or tuple(f"x{j}" for j in range(sample.x.shape[1]))
    checked = read_options({name: options[name] for name in options.keys() - {"treatment"}})[0]
    factors, groups = read_per_column(checked, names, None, checked.intercept)
    origin = sample.x[0] if checked.intercept or sample.law.family == "cox" else 0.0
    offered, kept = np.isfinite(factors[1:]) & (sample.x != origin).any(axis=0), factors[1:] == 0
    asked = np.ones(len(names), dtype=np.bool_)
    if "treatment" in options:
        if not in_turn(wanted := options["treatment"]):
            terms = {label: tuple(j - 1 for j in own) for label, own in groups.items()}
            found = find_all(wanted, "treatment", ColumnNames(names, terms or None, checked.intercept))
            asked = np.isin(np.arange(1, len(factors)), found)
        if not (asked := asked & offered).any():
            raise InputError("treatment must name a column that varies and has a finite penalty factor.")
        kept |= asked
    return Question(offered, kept, asked, target_name(options) != "selected", checked.intercept)
