"""One description of each block's subproblem, and the backends that solve it."""
