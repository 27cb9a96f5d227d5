"""Batches of blocks that own their share of the model, and what the coordinator sees of them."""
