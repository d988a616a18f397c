"""From what a caller passes to checked arrays. Nothing here changes its input."""

from .arrays import Table, as_floats, as_table, as_vector, check_indexes, describe_row, is_frame
from .rows import Rows, Sample, explain_non_finite, read_sample

__all__ = [
    "Rows",
    "Sample",
    "Table",
    "as_floats",
    "as_table",
    "as_vector",
    "check_indexes",
    "describe_row",
    "explain_non_finite",
    "is_frame",
    "read_sample",
]
