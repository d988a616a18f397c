"""Random numbers that depend on the seed and the row's number alone, however rows are partitioned."""

import enum
import math
from collections.abc import Sequence

import numpy as np

from scorethin import _core

from .types import Floats, Integers

_BLOCK = 32_768
# Keeps these streams apart from default_rng(seed) and its first children, which made the user's data.
_OWN_KEY = 0x5C07E7


class Stream(enum.IntEnum):
    """Changing a value changes the results of recorded seeds."""

    ROW_NOISE = 0
    RESIDUAL_NOISE = 1
    CLUSTER_NOISE = 2
    FOLDS = 3
    OUTCOME_SEEDS = 4
    SIMULTANEOUS = 5
    JOINT_TESTS = 6
    STABILITY = 7
    CROSSED_NOISE = 12
    COUNT_FOLDS = 13
    COUNT_NOISE = 14


def _sequence(seed: int, stream: Stream, block: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(_OWN_KEY, int(stream), block))


def generator(seed: int, stream: Stream, block: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(_sequence(seed, stream, block)))


def normals(seed: int, stream: Stream, first: int, count: int, threads: int = 1) -> Floats:
    """The standard normal draws of rows `first` to `first + count`."""
    return normals_each([seed], stream, first, count, threads)[0]


def normals_each(seeds: Sequence[int], stream: Stream, first: int, count: int, threads: int) -> list[Floats]:
    skipped, blocks = first % _BLOCK, range(first // _BLOCK, math.ceil((first + count) / _BLOCK))
    sequences = (_sequence(seed, stream, block) for seed in seeds for block in blocks)
    draws = [np.empty(skipped + count) for _ in seeds]
    _core.fill_normals(
        draws, _BLOCK, [own.generate_state(3, np.uint64).tolist() for own in sequences], threads
    )
    return [own[skipped:] for own in draws]


def folds(seed: int, first: int, count: int, n_folds: int) -> Integers:
    """Each run of `n_folds` rows is dealt out at random, so that the folds are of equal size."""
    skipped = first % n_folds
    runs = -(-(skipped + count) // n_folds)
    draws = normals(seed, Stream.FOLDS, first - skipped, runs * n_folds)
    return draws.reshape(runs, n_folds).argsort(axis=1).ravel()[skipped : skipped + count].astype(np.int64)
