"""The benchmarks of `pyomo-decomp bench`: the papers' figures beside ours."""
