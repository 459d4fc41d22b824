"""How kernels are compiled and cached, and what Numba lacks."""
