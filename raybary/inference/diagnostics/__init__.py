"""Step 4: say how far the result can be trusted."""
