"""Leave-one-out and prediction. Each owner reduces its own rows, one block at a time."""
