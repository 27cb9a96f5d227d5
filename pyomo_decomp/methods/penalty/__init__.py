"""Methods that move the constraints into the objective: SDMP and the penalty family."""
