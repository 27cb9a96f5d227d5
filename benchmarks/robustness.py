"""Default options on varied problems, each forced into 2 and into 4 blocks.

Usage: python -m benchmarks.robustness [METHOD] [--models WORD ...]

These problems were used in development. Two cuts that group the constraints alike count once.
"""

import argparse
from collections import Counter
from functools import partial

import pyomo.environ as pyo

import pyomo_decomp as decomp
from benchmarks import planted
from benchmarks.markdown import print_header, print_row
from benchmarks.others import PYOMO_EXAMPLES
from benchmarks.standard_problems import PROBLEMS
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


def _distinct_decompositions(build):
    """Each with its own copy of the model. No problem gets more blocks than it has rows."""
    distinct = {}
    for count in (2, 4):
        model = build()
        if count <= len(list(model.component_data_objects(pyo.Constraint, active=True))):
            plan = decomp.decompose(model, blocks=count)
            groups = (frozenset(row.name for row in block.constraints) for block in plan.blocks)
            distinct.setdefault(frozenset(filter(None, groups)), (model, plan))
    return list(distinct.values())


def _audit(name, model, plan, method):
    """Prints the run's row, and returns the headings that it is counted under."""
    result = decomp.solve(model, blocks=plan, method=method, compare=True)
    # Pyomo's differentiation rounds more than ours, hence the factor of ten.
    false = result.converged and max(kkt_errors(model)) > 10 * result.tol
    solvable, verdict = result.comparison.status == "converged", result.comparison.verdict
    status = "**falsely converged**" if false else result.status
    constrained = sum(1 for block in plan.blocks if block.constraints)
    print_row(name, len(plan.blocks), constrained, result.method, status, result.rounds, verdict)
    headings = {
        "distinct decompositions": True,
        "with constraints in two blocks or more": constrained > 1,
        "solved by all-in-one Ipopt": solvable,
        "of those, verified": solvable and result.converged and not false,
        "falsely converged": false,
        f"verdict: {verdict}": True,
    }
    return {heading: int(applies) for heading, applies in headings.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("method", nargs="?", default="auto")
    parser.add_argument("--models", nargs="+", default=[""], help="words in the problems' names")
    arguments = parser.parse_args()
    print_header(
        "Each distinct decomposition",
        *("Problem", "Blocks", "With constraints", "Method", "Status", "Rounds"),
        "Against all-in-one Ipopt",
    )
    tally = Counter()
    for name, build in COLLECTION.items():
        if any(word in name for word in arguments.models):
            decompositions = _distinct_decompositions(build)
            tally["problems"] += bool(decompositions)
            for model, plan in decompositions:
                tally.update(_audit(name, model, plan, arguments.method))
    print_header("Totals", "Runs", "Count")
    for heading, count in tally.items():
        print_row(heading, count)


if __name__ == "__main__":
    main()
