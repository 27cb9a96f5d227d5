"""How a converged solution moves with the data, from its KKT matrix on the active set."""
