"""What can be averaged: a table, a sampler, a grid, or a deferred call that makes one."""

from raybary.measures.circles import Circle, Circles, unwrapped, wrapped
from raybary.measures.deferred import Deferred, called
from raybary.measures.empirical import Empirical
from raybary.measures.grid import Frame, Grid, Image, Lattice, are_bins, centres_of, frame_of, mean_of, sides_of
from raybary.measures.numbers import as_array, as_floats, as_points
from raybary.measures.sampler import Sampler, is_sampler
from raybary.measures.table import About, Layout, Table, Unreadable, made_up_names
