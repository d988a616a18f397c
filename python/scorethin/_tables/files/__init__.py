"""Reading the user's table, and writing results.

source gives bytes, and encoding text; delimited and records cut it into cells, as workbook does a sheet;
grid turns cells into values, with evidence, columns and summaries; parquet and labelled read typed files.
Only the modules named here load without pyarrow.
"""

from .options import DATE_ORDERS, FORMATS, MAX_COLUMNS, ReadOptions, Table, Usage, naming, with_keywords
from .output import check_writable, spreadsheet_safe, write_atomically

__all__ = [
    "DATE_ORDERS",
    "FORMATS",
    "MAX_COLUMNS",
    "ReadOptions",
    "Table",
    "Usage",
    "check_writable",
    "naming",
    "spreadsheet_safe",
    "with_keywords",
    "write_atomically",
]
