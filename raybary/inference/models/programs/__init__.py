"""Models written in NumPyro or PyMC, as plain functions of one vector. Only here are those libraries imported."""
