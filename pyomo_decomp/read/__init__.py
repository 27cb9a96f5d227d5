"""Reads a Pyomo model. The only stage that walks Pyomo expressions."""
