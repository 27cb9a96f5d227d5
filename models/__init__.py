"""Plain Pyomo models, one per file. Each has `build()`; `blocks()` gives its paper's split."""
