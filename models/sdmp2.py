"""Example 2 of Liu and Tseng (2001): Wood's function in a box, Hock-Schittkowski problem 38."""

import pyomo.environ as pyo

from pyomo_decomp.models import wood

OPTIMUM = 0.0


def build() -> pyo.ConcreteModel:
    m = wood.build(4)
    m.name = "SDMP example 2"
    m.x.setlb(-10)
    m.x.setub(10)
    return m


def blocks() -> dict[str, list[str]]:
    return {f"S{i}": [f"x[{i}]"] for i in range(1, 5)}
