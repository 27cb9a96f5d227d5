"""Benchmarks of speed and robustness. Run one as `python -m benchmarks.NAME`."""
