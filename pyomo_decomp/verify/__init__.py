"""Judges a point on the original model, whatever method produced it."""
