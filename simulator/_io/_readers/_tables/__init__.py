"""Tables in text files and workbooks."""

from ._delimited import read_delimited
from ._excel import read_xlsx
from ._table import read_table

__all__ = ["read_delimited", "read_table", "read_xlsx"]
