"""What this machine offers: cores and memory."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

_ASSUMED_MEMORY = 16 * 2**30
# The solver, the sandwich and the result hold up to about this many Hessians at once.
_HESSIAN_COPIES = 12

T = TypeVar("T")


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_bytes() -> int:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return _ASSUMED_MEMORY
    try:
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory


@functools.cache
def widest_hessian() -> int:
    return math.isqrt(memory_bytes() // (8 * _HESSIAN_COPIES))


def across(threads: int, work: Callable[..., T], jobs: Sequence[tuple[object, ...]]) -> list[T]:
    """`work(*job)` for each job. NumPy lets go of the interpreter, so threads share out long vectors."""
    if min(threads, len(jobs)) < 2:
        return [work(*job) for job in jobs]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda job: work(*job), jobs))
