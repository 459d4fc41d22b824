"""A model known only by the log densities that its sampler stored."""
