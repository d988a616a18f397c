"""Data larger than memory, read a partition at a time.

blocks, parquet and delimited cut the inputs into pieces; arrays and formula turn a piece into rows;
census learns what all rows must agree on; dataset sums tasks over the pieces, in passes that Dask runs.
"""

from .files import open_table

__all__ = ["open_table"]
