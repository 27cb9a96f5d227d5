"""Default options on varied problems, each forced into 2 and into 4 blocks.

Usage: python -m benchmarks.robustness [METHOD]
"""

import sys
from collections import Counter
from functools import partial

import pyomo.environ as pyo

import pyomo_decomp as decomp
from benchmarks import planted
from benchmarks.others import PYOMO_EXAMPLES
from benchmarks.standard_problems import PROBLEMS
from pyomo_decomp.report.tables import Table
from tests.independent import kkt_errors


def _planted(seed):
    return planted.build(
        seed, 4 + seed % 3, 6 + seed % 5, bend=1.0, spread=2.0, scale_decades=seed % 4 * 2
    )[0]


COLLECTION = {
    **PYOMO_EXAMPLES,
    **PROBLEMS,
    **{f"planted {s}": partial(_planted, s) for s in range(12)},
}


def main(method="auto"):
    rows, tally, failures = [], Counter(), []
    for name, build in COLLECTION.items():
        n_rows = len(list(build().component_data_objects(pyo.Constraint, active=True)))
        for count in (c for c in (2, 4) if c <= n_rows):
            model = build()
            result = decomp.solve(model, blocks=count, method=method, compare=True)
            # Pyomo's differentiation rounds more than ours, hence the factor of ten.
            false = bool(result.converged and max(kkt_errors(model)) > 10 * result.tol)
            solvable = result.comparison.status == "converged"
            verified = solvable and result.converged and not false
            tally.update(runs=1, solvable=solvable, verified=verified, false=false)
            tally.update([result.comparison.verdict])
            rows.append(
                (
                    name,
                    count,
                    result.method,
                    result.status,
                    result.rounds,
                    result.comparison.verdict,
                )
            )
            if false or not result.converged:
                kind = "FALSELY CONVERGED" if false else result.status
                failures.append(
                    f"{name} in {count} blocks: {kind} (Ipopt: {result.comparison.status})"
                )
    print(
        Table(
            "",
            ("problem", "blocks", "method", "status", "rounds", "against all-in-one Ipopt"),
            rows,
        )
    )
    print(f"\n{len({row[0] for row in rows})} problems:", dict(tally))
    print(f"Verified {tally['verified'] / tally['solvable']:.1%} of the runs that Ipopt solves.")
    print("Failures:", *failures or ["none"], sep="\n  ")


if __name__ == "__main__":
    main(*sys.argv[1:])
