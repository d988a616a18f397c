"""The step of which all values are whole multiples. It shows counts for what they are, in any unit."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from scorethin._base.types import Floats

_MOST_STEPS = 10**6  # With more, rounding could pass for a step.
_LARGEST_WHOLE = 2.0**40
_ROUNDING = 1e-13
_TRIED_FIRST = 64


class Lattice(NamedTuple):
    step: float  # 0 if all values are; NaN if they have none.
    largest: float

    def merge(self, other: "Lattice") -> "Lattice":
        if self.step == other.step:
            return Lattice(self.step, max(self.largest, other.largest))
        if math.isnan(self.step + other.step):
            return NO_LATTICE
        return _lattice(np.array([self.step, other.step]), max(self.largest, other.largest))


NO_LATTICE, ONES = Lattice(math.nan, math.nan), Lattice(1.0, 1.0)


def lattice_of(values: Floats) -> Lattice:
    return _lattice(values, float(values.max())) if values.min() >= 0 else NO_LATTICE


def _lattice(values: Floats, largest: float) -> Lattice:
    if largest == 0:
        return Lattice(0.0, 0.0)
    samples = (values[:_TRIED_FIRST], values)  # A few values settle most cases.
    if (
        largest < _LARGEST_WHOLE
        and largest.is_integer()
        and ((whole := values.astype(np.int64)) == values).all()
    ):
        step = math.gcd(*whole[:_TRIED_FIRST].tolist())
        return Lattice(float(step if step == 1 else np.gcd.reduce(whole)), largest)
    steps = 1
    for sample in samples:
        while True:
            multiples = sample * (steps / largest)
            stray = np.abs(multiples - np.rint(multiples)) > _ROUNDING * multiples
            if not stray.any():
                break
            finer = Fraction(multiples[stray.argmax()]).limit_denominator(_MOST_STEPS // steps).denominator
            if finer == 1:
                return NO_LATTICE
            steps *= finer
    return Lattice(largest / steps, largest)
