"""The public functions and objects, and the Pyomo plug-ins."""
