"""Statistics of draws, which know nothing of models or owners."""
