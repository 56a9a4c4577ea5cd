"""Reading a table from a file, as people and their programs save it."""

from jaxclust.data.files.table import read_table

__all__ = ["read_table"]
