"""Single repetitions, and the summary of many."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scorethin._base.errors import InputError, ScorethinError
from scorethin._base.types import NO_POSITIONS, Booleans, Floats, Integers

from ._methods import METHODS
from ._outcomes import Sample
from ._own_design import OwnDesign
from ._questions import question_of
from ._scenarios import Scenario

_PROBES = 10


class Trial(NamedTuple):
    """One method on one data set. The arrays have an entry for each interval that is judged."""

    columns: Integers = NO_POSITIONS
    covers: Booleans = np.zeros(0, dtype=np.bool_)
    width: Floats = np.zeros(0)
    signal: Booleans = np.zeros(0, dtype=np.bool_)
    power: float = math.nan
    failure: tuple[str, str] | None = None  # The kind of error, and its message.


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario | OwnDesign
    methods: tuple[str, ...]
    options: Mapping[str, Any]
    seed: int

    def _generator(self, n: int, rep: int, purpose: int) -> np.random.Generator:
        """A stream for each repetition, so that nothing depends on which worker runs it, or what else."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(n, rep, purpose)))

    def prepare(self, n: int, rep: int) -> tuple[Sample, dict[str, Any]]:
        """A repetition's data, and the options that every method gets for them."""
        rng = self._generator(n, rep, 0)
        options = {**self.scenario.options, "n_threads": 1, **self.options, "seed": int(rng.integers(2**48))}
        return self.scenario.draw(rng, n), options

    def run(self, n: int, reps: range) -> list[list[Trial]]:
        """For each repetition, the trial of each method."""
        return [self._repeat(n, rep, self.methods) for rep in reps]

    def probe(self, n: int) -> None:
        """Raise at once where a method or an option does not apply, rather than count endless failures."""
        for method in self.methods:
            for rep in range(_PROBES):
                failure = self._repeat(n, rep, (method,))[0].failure
                if failure is None or failure[0] != InputError.__name__:
                    break
            else:
                raise InputError(f"The method {method!r} cannot run here. {failure and failure[1]}")

    def _repeat(self, n: int, rep: int, methods: Sequence[str]) -> list[Trial]:
        sample, options = self.prepare(n, rep)
        return [_judge(method, sample, options, self._generator(n, rep, 1)) for method in methods]


def _judge(method: str, sample: Sample, options: Mapping[str, Any], rng: np.random.Generator) -> Trial:
    try:
        columns, limits, judged_on = METHODS[method](sample, options, rng)
        question = question_of(judged_on, options)
        truth = question.truth(judged_on, columns, rng)
    except (ScorethinError, np.linalg.LinAlgError) as error:
        return Trial(failure=(type(error).__name__, str(error)))
    asked = question.asked[columns]
    columns, limits, truth = columns[asked], limits[asked], truth[asked]
    if np.isnan(limits).any():
        return Trial(failure=("NoInterval", "A limit is not a number."))
    (low, high), signal = limits.T, sample.signal[columns]
    detected = np.count_nonzero(signal & ((low > 0) | (high < 0)))
    present = np.count_nonzero(sample.signal & question.asked)
    power = detected / present if present else math.nan
    return Trial(columns, (low <= truth) & (truth <= high), high - low, signal, float(power))


def share_with_error(outcomes: Sequence[Booleans]) -> tuple[float, float]:
    """The share of all intervals that cover. Its error treats repetitions, not intervals, as independent."""
    hits, counts = np.array([own.sum() for own in outcomes]), np.array([len(own) for own in outcomes])
    if not counts.sum():
        return math.nan, math.nan
    share, reps = hits.sum() / counts.sum(), len(counts)
    if np.count_nonzero(counts) < 2:
        return float(share), math.nan
    return float(share), math.sqrt(np.square(hits - share * counts).sum() * reps / (reps - 1)) / counts.sum()


def _mean(values: Any) -> float:
    return float(np.mean(values)) if len(values) else math.nan


def summarize(trials: Sequence[Trial]) -> dict[str, Any]:
    done, failures = [t for t in trials if t.failure is None], [t.failure for t in trials if t.failure]
    widths = np.concatenate([np.zeros(0), *(t.width for t in done)])
    coverage, error = share_with_error([t.covers for t in done])
    examples = dict(reversed(failures))
    reasons = [
        f"{count} x {kind}: {examples[kind]}" for kind, count in Counter(k for k, _ in failures).items()
    ]
    return {
        "coverage": coverage,
        "coverage_se": error,
        "null_coverage": share_with_error([t.covers[~t.signal] for t in done])[0],
        "mean_width": _mean(widths),
        "median_width": float(np.median(widths)) if len(widths) else math.nan,
        "model_size": _mean([len(t.columns) for t in done]),
        "power": _mean([t.power for t in done if not math.isnan(t.power)]),
        "fdr": _mean([np.count_nonzero(~t.signal) / max(len(t.columns), 1) for t in done]),
        "reps": len(trials),
        "failures": len(failures),
        "failure_reasons": " | ".join(reasons),
    }
