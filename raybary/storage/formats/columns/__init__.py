"""Columns in any format: their names, what each is for, and the joining of chains."""
