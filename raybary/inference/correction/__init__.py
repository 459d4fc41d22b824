"""Step 3: correct the combined draws with the subsets' log densities, from the model or from stored values."""
