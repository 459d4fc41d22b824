"""What the readers of text share: lines, delimiters, headers and numbers."""
