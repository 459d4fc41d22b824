"""Step 2: combine the subsets' draws, by their barycenter or by another method."""
