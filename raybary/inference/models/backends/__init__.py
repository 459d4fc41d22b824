"""One file for each library, which translates a model with its data into a function that JAX can trace."""
