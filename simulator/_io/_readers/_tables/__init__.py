"""Tables in text files and workbooks."""

from ._cells import CellRows, Kind, Numbers, Row, bare, filled, kind_of, suffix_of
from ._delimited import delimited_rows
from ._excel import sheet_rows
from ._headers import unit_of, units_above
from ._table import read_table

__all__ = [
    "CellRows",
    "Kind",
    "Numbers",
    "Row",
    "bare",
    "delimited_rows",
    "filled",
    "kind_of",
    "read_table",
    "sheet_rows",
    "suffix_of",
    "unit_of",
    "units_above",
]
