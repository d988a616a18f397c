"""Reading the user's table and writing results, for the command line."""

from ._delimited import CsvPlan, detect_csv, parse_csv_chunk
from ._options import FORMATS, MAX_COLUMNS, ReadOptions, Table
from ._output import check_writable, spreadsheet_safe, write_atomically
from ._read import read_table

__all__ = [
    "FORMATS",
    "MAX_COLUMNS",
    "CsvPlan",
    "ReadOptions",
    "Table",
    "check_writable",
    "detect_csv",
    "parse_csv_chunk",
    "read_table",
    "spreadsheet_safe",
    "write_atomically",
]
