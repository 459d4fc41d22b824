"""From the parts of a data set to the posterior given all of it."""
