"""Rows in partitions, and standardised columns. A store sums a task over its partitions."""
