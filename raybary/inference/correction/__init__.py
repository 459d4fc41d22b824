"""Step 3: correct the placed draws with the subsets' log densities, from the model or from stored values."""
