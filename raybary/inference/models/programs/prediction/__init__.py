"""Outcomes for new rows, by the library's own forward sampling. The model is built anew for each block."""
