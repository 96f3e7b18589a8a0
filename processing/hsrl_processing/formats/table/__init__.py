"""The one reader for tables of numbers, however they were typed or saved."""

from hsrl_processing.formats.table.columns import Table, TableColumn
from hsrl_processing.formats.table.reader import parse_table, read_table, read_table_start

__all__ = ["Table", "TableColumn", "parse_table", "read_table", "read_table_start"]
