"""Files and objects in, files out."""

from raybary.formats.columns.names import Matching, find_parameters, match_columns
from raybary.formats.content import PictureFound
from raybary.formats.data import read_data
from raybary.formats.export import TABLE_EXTENSIONS, to_arviz, write_table
from raybary.formats.images import read_image
from raybary.formats.sources import Chains, read_table
from raybary.formats.uses import AsDraws, AsPoints
