"""Sending a command to a Ray cluster as a job, with all that it needs there."""
