"""The two-discipline problem of Sellar, Batill and Renaud (1996), with each discipline a grey box.

    min x^2 + z2 + y1 + exp(-y2)   with   y1 >= 3.16, y2 <= 24,
    y1 = z1^2 + z2 + x - 0.2 y2   and   y2 = sqrt(y1) + z1 + z2

The optimum is 3.18339, at z = (1.9776, 0) and x = 0.
"""

import math
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix

OPTIMUM = 3.18339


class _Discipline(ExternalGreyBoxModel):
    """An analysis with one output. It waits for `delay` seconds, as for another program."""

    def __init__(self, delay: float) -> None:
        self._delay = delay

    def set_input_values(self, input_values: Any) -> None:
        self.inputs = [float(value) for value in input_values]
        if self._delay:
            time.sleep(self._delay)

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Any) -> None:
        (self.multiplier,) = output_con_multiplier_values


class First(_Discipline):
    def input_names(self) -> list[str]:
        return ["z1", "z2", "x", "y2"]

    def output_names(self) -> list[str]:
        return ["y1"]

    def evaluate_outputs(self) -> Any:
        z1, z2, x, y2 = self.inputs
        return np.array([z1**2 + z2 + x - 0.2 * y2])

    def evaluate_jacobian_outputs(self) -> Any:
        return coo_matrix([[2 * self.inputs[0], 1, 1, -0.2]])


class Second(_Discipline):
    def input_names(self) -> list[str]:
        return ["z1", "z2", "y1"]

    def output_names(self) -> list[str]:
        return ["y2"]

    def evaluate_outputs(self) -> Any:
        z1, z2, y1 = self.inputs
        return np.array([math.sqrt(y1) + z1 + z2])

    def evaluate_jacobian_outputs(self) -> Any:
        return coo_matrix([[1, 1, 0.5 / math.sqrt(self.inputs[2])]])


class FirstWithHessian(First):
    def evaluate_hessian_outputs(self) -> Any:
        return coo_matrix(([2 * self.multiplier], ([0], [0])), (4, 4))


class SecondWithHessian(Second):
    def evaluate_hessian_outputs(self) -> Any:
        return coo_matrix(([-0.25 * self.multiplier / self.inputs[2] ** 1.5], ([2], [2])), (3, 3))


def build(hessians: bool = True, delay: float = 0.0) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("Sellar")
    m.z = pyo.Var([1, 2], bounds={1: (-10, 10), 2: (0, 10)}, initialize={1: 5, 2: 2})
    m.x = pyo.Var(bounds=(0, 10), initialize=1)
    m.y = pyo.Var([1, 2], initialize=1)
    first, second = (FirstWithHessian, SecondWithHessian) if hessians else (First, Second)
    m.first, m.second = ExternalGreyBoxBlock(), ExternalGreyBoxBlock()
    m.first.set_external_model(first(delay), [m.z[1], m.z[2], m.x, m.y[2]], [m.y[1]])
    m.second.set_external_model(second(delay), [m.z[1], m.z[2], m.y[1]], [m.y[2]])
    m.least = pyo.Constraint(expr=m.y[1] >= 3.16)
    m.most = pyo.Constraint(expr=m.y[2] <= 24)
    m.cost = pyo.Objective(expr=m.x**2 + m.z[2] + m.y[1] + pyo.exp(-m.y[2]))
    return m


def blocks() -> dict[str, list[str]]:
    return {"first": ["first", "least"], "second": ["second", "most"]}
