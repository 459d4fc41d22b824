"""Owners of measures, and the two hosts that run them: a thread pool, and Ray actors."""
