"""From a barycenter's points to smooth things: a density on a grid, and a map from an input."""

from raybary.smoothing.maps import Map, fit_map
from raybary.smoothing.raster import common_frame, frame_around, rasterised
