"""Egret's AC power flow models: linked periods, and default options beside all-in-one Ipopt.

Usage: python -m benchmarks.power_flow [BUSES ...]
"""

import math
import sys

import pyomo.environ as pyo

import pyomo_decomp as decomp
from benchmarks.baseline import ipopt_alone
from benchmarks.markdown import print_header, print_row
from benchmarks.others import CASES, power_flow

# The night's load, as a share of the case's own, which is the evening peak.
LOWEST_LOAD = 0.85
PEAK_HOUR = 18
# The share of its capacity by which a generator may move in an hour. Marginal ones need more.
RAMP = 0.1


def load_factor(hour):
    night = (1 - math.cos(2 * math.pi * (hour - PEAK_HOUR) / 24)) / 2
    return 1 - (1 - LOWEST_LOAD) * night


def period(buses, hour):
    """One hour alone: Egret's model, with the generators' outputs `pg` and the cost `obj`."""
    model = power_flow(buses)
    for load in (*model.pl.values(), *model.ql.values()):
        load.fix(load.value * load_factor(hour))
    return model


def ramp_limits(model):
    """By generator of one period, leaving out those whose output cannot vary."""
    return {name: RAMP * pg.ub for name, pg in model.pg.items() if pg.ub > max(pg.lb, 0)}


def periods(buses, hours=24):
    """A Block `hour[t]` for each period from 0, and the rows `ramp[t, generator]` between them."""
    m = pyo.ConcreteModel(f"{hours} periods of {buses} buses")
    m.hour = pyo.Block(range(hours))
    for t, block in m.hour.items():
        block.transfer_attributes_from(period(buses, t))
        block.obj.deactivate()
    limits = ramp_limits(m.hour[0])

    @m.Constraint(range(1, hours), list(limits))
    def ramp(m, t, name):
        return -limits[name], m.hour[t].pg[name] - m.hour[t - 1].pg[name], limits[name]

    m.cost = pyo.Objective(expr=sum(block.obj.expr for block in m.hour.values()))
    return m


def _imbalance(plan):
    sizes = [len(block.variables) + len(block.constraints) for block in plan.blocks]
    return max(sizes) * len(sizes) / sum(sizes)


def main(*sizes):
    print_header(
        "Power flow with default options",
        *("Buses", "Blocks", "Shared variables", "Largest block over mean", "Status", "Rounds"),
        *("Ipopt's iterations", "Objective error", "Violation"),
    )
    for buses in map(int, sizes or CASES):
        ipopt = ipopt_alone(power_flow(buses))
        for blocks in (CASES[buses][1], None):
            result = decomp.solve(power_flow(buses), blocks=blocks)
            plan = result.decomposition
            print_row(
                str(buses),
                len(plan.blocks) if blocks else f"{len(plan.blocks)}, found",
                len(plan.shared_variables),
                _imbalance(plan),
                result.status,
                result.rounds,
                ipopt.iterations,
                abs(result.objective / ipopt.objective - 1),
                result.max_violation,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
