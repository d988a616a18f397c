"""Containers, files and formulas, as tables with names, types and declared orders."""
