"""One reader for each format, from bytes or an object to a table."""
