"""Files and objects in, files out."""

from raybary.formats.export import TABLE_EXTENSIONS, to_arviz, write_table
from raybary.formats.images import read_image
from raybary.formats.names import Matching, find_parameters, match_columns
from raybary.formats.sources import read_table

__all__ = [
    "TABLE_EXTENSIONS",
    "Matching",
    "find_parameters",
    "match_columns",
    "read_image",
    "read_table",
    "to_arviz",
    "write_table",
]
