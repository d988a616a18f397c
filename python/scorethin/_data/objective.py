"""What a solver may ask of the data: a mean loss and its derivatives, in one pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

from scorethin._base.types import NO_POSITIONS, Floats, Integers

# The core speaks in plain tuples; Query and Evaluation name their fields.
Question: TypeAlias = tuple[Floats, Integers, Integers, bool, Floats | None]
Answer: TypeAlias = tuple[float, Floats, Floats, bool, Floats]


class Query(NamedTuple):
    coef: Floats
    gradient: Integers = NO_POSITIONS
    hessian: Integers = NO_POSITIONS
    exact: bool = True  # Otherwise an approximate Hessian will do.
    inverse: Floats | None = None  # Of the Hessian, to ask for the gradient of its log determinant.


class Evaluation(NamedTuple):
    value: float
    gradient: Floats
    hessian: Floats
    exact: bool
    log_determinant_gradient: Floats


class Objective(Protocol):
    def evaluate(self, query: Question, /) -> Answer: ...


@dataclass(frozen=True)
class Callback:
    """An objective written in Python, with what the solver must know of its costs."""

    answer: Callable[[Query], Answer]
    dimension: int
    quadratic: bool = False
    cheap_width: int = 24  # A Hessian on this many columns adds little to a pass.
    reads_all: bool = False  # Whether a pass reads every column anyway.

    def evaluate(self, query: Question, /) -> Answer:
        return self.answer(Query(*query))


# Answers a query to each of several losses in one read of the data.
Reader: TypeAlias = Callable[[list[tuple[Any, Query]]], list[Answer]]


@dataclass(frozen=True, kw_only=True)
class SharedCallback(Callback):
    """One that shares its reads with all others that have its reader."""

    reader: Reader
    loss: Any  # What the reader knows it by.


class Callbacks(NamedTuple):
    """Objectives of one reader, as the core takes them."""

    members: Sequence[SharedCallback]

    def evaluate_each(self, asked: list[tuple[int, Question]], /) -> list[Answer]:
        return self.members[0].reader([(self.members[k].loss, Query(*query)) for k, query in asked])


Objectives: TypeAlias = Sequence[Objective] | Callbacks


def evaluate(objective: Objective, query: Query) -> Evaluation:
    return Evaluation(*objective.evaluate(query))
