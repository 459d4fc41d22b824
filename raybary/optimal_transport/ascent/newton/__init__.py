"""Newton's method on the smoothed dual."""
