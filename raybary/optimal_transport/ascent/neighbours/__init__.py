"""Neighbour search: each sample's few best cells, with a bound on all the others."""
