"""Finds blocks in the incidence graph. Works on indices, and knows no solver."""
