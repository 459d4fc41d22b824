"""A model's computation as a graph of JAX's primitives, which can be cut into parts and sent to their owners."""
