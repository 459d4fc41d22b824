"""Step 3: say how far the result can be trusted."""
