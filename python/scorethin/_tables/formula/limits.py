"""The largest request that a formula may make."""

import os

from scorethin._base.errors import TooLargeError

MAX_COLUMNS = 1_000_000
MAX_LEVELS = 100_000
MAX_CONTRAST_LEVELS = 2_000  # Contrasts other than treatment are dense, levels by levels.
MAX_ORDER = 10
MAX_DEGREE = 20
MAX_SPLINE_COLUMNS = 1_000


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise TooLargeError(
            f"The formula expands to {count:,} columns or more; the limit is {MAX_COLUMNS:,}. "
            "Use fewer interactions, or factors with fewer levels."
        )


def check_order(order: int) -> None:
    if order > MAX_ORDER:
        raise TooLargeError(
            f"The formula has an interaction of {order} variables; the limit is {MAX_ORDER}. "
            "Write (a + b + c)^2 for the pairs only."
        )


def check_memory(n_rows: int, n_columns: int, n_bytes: int) -> None:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return  # Windows has no sysconf, but refuses an allocation that it cannot back.
    if 0 < memory < n_bytes:
        raise TooLargeError(
            f"The formula's matrix of {n_rows:,} rows and {n_columns:,} columns needs "
            f"{n_bytes / 1e9:,.1f} GB, and this machine has {memory / 1e9:,.1f} GB. Use fewer terms."
        )
