"""Keeps slow results that depend neither on this package nor on the machine's load.

It is off unless the environment variable PYOMO_DECOMP_BENCHMARK_CACHE names a folder. Empty that
folder after changing a model.
"""

import json
import os
from pathlib import Path


def cached(name, compute):
    """What `compute()` returns, which JSON must be able to hold."""
    folder = os.environ.get("PYOMO_DECOMP_BENCHMARK_CACHE")
    if not folder:
        return compute()
    path = Path(folder, f"{name}.json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(compute()), encoding="utf-8")
        partial.replace(path)
    return json.loads(path.read_text(encoding="utf-8"))
