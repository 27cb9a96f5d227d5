"""Models that are built part by part, each on the worker that keeps it."""
