"""Potentials to start an ascent from."""
