"""Errors, array types, notes, random streams and this machine's limits."""
