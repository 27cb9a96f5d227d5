"""Concurrent subspace optimisation, and its sequential baseline."""
