"""The one coordination loop, with its limits, history and checkpoints."""
