"""Exact solvers: sorting, shortest augmenting paths, and the network simplex method."""
