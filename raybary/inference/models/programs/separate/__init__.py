"""Parts that never meet. Each owner runs the model on its own rows, and checks that other rows would change nothing."""
