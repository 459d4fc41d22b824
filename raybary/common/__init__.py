"""What every part uses: array types, limits, checks of arguments, and the run options."""
