"""Intervals and tests from small matrices alone. Nothing here knows of rows."""
