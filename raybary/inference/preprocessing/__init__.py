"""Step 1: ask the owners about their draws, and choose the coordinates in which to combine them."""
