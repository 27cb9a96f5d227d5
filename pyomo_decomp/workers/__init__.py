"""Runs calls on objects that stay with a worker: here, in local processes, or on an executor."""
