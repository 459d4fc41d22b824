"""Files and objects in, files out."""

from raybary.storage.formats.columns.names import Matching, find_parameters, match_columns
from raybary.storage.formats.content import PictureFound
from raybary.storage.formats.data_tables import read_data
from raybary.storage.formats.export import TABLE_EXTENSIONS, Metadata, to_arviz, write_table
from raybary.storage.formats.images import is_pillow_image, read_image, read_picture
from raybary.storage.formats.sources import Chains, read_table
from raybary.storage.formats.uses import AsDraws, AsPoints, coordinates_only
