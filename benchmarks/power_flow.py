"""Default options on Egret's AC power flow models, beside all-in-one Ipopt.

Usage: python -m benchmarks.power_flow
"""

import pyomo_decomp as decomp
from benchmarks.baseline import ipopt_alone
from benchmarks.others import CASES, power_flow
from pyomo_decomp.report.tables import Table, brief


def _imbalance(plan):
    sizes = [len(block.variables) + len(block.constraints) for block in plan.blocks]
    return max(sizes) * len(sizes) / sum(sizes)


def main():
    rows = []
    for buses, (_, count) in CASES.items():
        ipopt = ipopt_alone(power_flow(buses))
        for blocks in (count, None):
            result = decomp.solve(power_flow(buses), blocks=blocks)
            plan, error = result.decomposition, abs(result.objective / ipopt.objective - 1)
            rows.append(
                (
                    buses,
                    f"{len(plan.blocks)}{' found' * (blocks is None)}",
                    len(plan.shared_variables),
                    brief(_imbalance(plan)),
                    result.status,
                    result.rounds,
                    ipopt.iterations,
                    brief(error),
                    brief(result.max_violation),
                )
            )
    header = (
        "buses",
        "blocks",
        "shared",
        "largest / mean",
        "status",
        "rounds",
        "Ipopt",
        "error",
        "violation",
    )
    print(Table("", header, rows))


if __name__ == "__main__":
    main()
