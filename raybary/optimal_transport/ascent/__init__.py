"""One measure against m points: power cells, the ascents that balance them, and their moments. All Numba is here."""

from raybary.optimal_transport.ascent.choose import SOFT_DIMENSION, Ascended, Hints, ascend, ascend_roughly
from raybary.optimal_transport.ascent.cloud import Cloud, share_out
from raybary.optimal_transport.ascent.compiling.ahead import compile_kernels, kernels_compiled
from raybary.optimal_transport.ascent.grids.continuous import ascend_on_line, ascend_on_picture
from raybary.optimal_transport.ascent.grids.pixels import Picture
from raybary.optimal_transport.ascent.kmeans import cluster
from raybary.optimal_transport.ascent.moments import cell_moments, principal_axes
from raybary.optimal_transport.ascent.momentum import ascend_with_momentum
from raybary.optimal_transport.ascent.neighbours.candidates import find_candidates
from raybary.optimal_transport.ascent.neighbours.cells import c_transform
from raybary.optimal_transport.ascent.starts.choose import coarse_count, cold_start, starting_potentials
from raybary.optimal_transport.ascent.starts.warm import Previous, moved_potentials
