"""Sellar's problem with two grey boxes that each take 50 ms a call, on one worker and on two.

Usage: python -m benchmarks.grey_boxes

The target is a speed-up of 1.6.
"""

import pyomo_decomp as decomp
from benchmarks.baseline import timed
from pyomo_decomp.models import sellar
from pyomo_decomp.report.tables import Table, brief

DELAY = 0.05


def main():
    decomp.solve(sellar.build())  # imports are not part of a solve
    rows = []
    for method in ("auto", "alc"):
        (alone, one), (together, two) = (
            timed(decomp.solve, sellar.build(delay=DELAY), method=method, workers=workers)
            for workers in (1, 2)
        )
        for result in (one, two):
            if not (result.converged and abs(result.objective - sellar.OPTIMUM) < 1e-5):
                raise RuntimeError(f"'{method}' did not reach the optimum: {result.message}")
        calls = [sum(use.calls for use in result.grey_boxes.values()) for result in (one, two)]
        rows.append((method, *calls, *map(brief, (alone, together, alone / together))))
    header = "method", "calls, 1 worker", "calls, 2", "seconds, 1", "seconds, 2", "speed-up"
    print(Table("", header, rows))


if __name__ == "__main__":
    main()
