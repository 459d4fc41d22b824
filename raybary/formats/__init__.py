"""Files and objects in, files out."""

from raybary.formats.names import Matching, find_parameters, match_columns
from raybary.formats.sources import read_table

__all__ = ["Matching", "find_parameters", "match_columns", "read_table"]
