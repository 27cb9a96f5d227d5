"""Methods that give each block copies of what it shares: ALC, ADMM and dual ADMM."""
