"""Step 2: place the combined draws, from the barycenter or by another method."""
