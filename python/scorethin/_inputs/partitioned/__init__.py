"""Data larger than memory, read a partition at a time.

blocks and parquet cut the inputs into pieces, and delimited turns text into Parquet; arrays and formula
turn a piece into rows; census learns what all rows must agree on.
"""
