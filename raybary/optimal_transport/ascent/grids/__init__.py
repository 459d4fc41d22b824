"""Ascents that integrate a histogram or a picture over the cells, with no draws."""
