"""Functions as sums of repeated expression shapes, evaluated in bulk. Knows no models."""
