"""Smooth maps from the inputs to the barycenter."""

from raybary.optimal_transport.maps.fitting import Maps
from raybary.optimal_transport.maps.scatter import Scatter
