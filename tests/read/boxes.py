"""Grey boxes for the tests, made from plain functions."""

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix


class Formula(ExternalGreyBoxModel):
    """Its first functions are equalities. `seen` has every point that it was given."""

    def __init__(self, function, n_inputs, n_outputs=1, n_equalities=0, jacobian=None):
        self.function, self.jacobian = function, jacobian
        self.sizes, self.seen = (n_inputs, n_equalities, n_outputs), []

    def input_names(self):
        return [f"u{i}" for i in range(self.sizes[0])]

    def equality_constraint_names(self):
        return [f"c{i}" for i in range(self.sizes[1])]

    def output_names(self):
        return [f"y{i}" for i in range(self.sizes[2])]

    def set_input_values(self, values):
        self.seen.append(tuple(values))
        self.values = np.atleast_1d(self.function(*values))

    def slopes(self):
        """By complex steps, which are exact."""
        point = np.array(self.seen[-1])
        if self.jacobian:
            return np.array(self.jacobian(*point))
        steps = 1e-30j * np.eye(len(point))
        return np.array([np.atleast_1d(self.function(*point + h)).imag / 1e-30 for h in steps]).T

    def evaluate_equality_constraints(self):
        return self.values[: self.sizes[1]]

    def evaluate_outputs(self):
        return self.values[self.sizes[1] :]

    def evaluate_jacobian_equality_constraints(self):
        return coo_matrix(self.slopes()[: self.sizes[1]])

    def evaluate_jacobian_outputs(self):
        return coo_matrix(self.slopes()[self.sizes[1] :])


def reactor(feed, heat, left):
    """A balance for what is `left` of the feed; then the product and the duty."""
    return feed - left - heat * left**2, heat * left**2, np.exp(heat) * feed / 4


def plant(grey=True, stages=3):
    """Reactors in series, as indexed grey boxes or as the same formulas in algebra."""
    m = pyo.ConcreteModel()
    if grey:
        m.stage = ExternalGreyBoxBlock(
            range(stages), external_model=lambda *_: Formula(reactor, 3, 2, 1)
        )
    else:
        m.stage = pyo.Block(range(stages))
        for stage in m.stage.values():
            stage.inputs, stage.outputs = pyo.Var(["u0", "u1", "u2"]), pyo.Var(["y0", "y1"])
            feed, heat, left = stage.inputs.values()
            stage.rows = pyo.ConstraintList()
            stage.rows.add(feed - left - heat * left**2 == 0)
            stage.rows.add(stage.outputs["y0"] == heat * left**2)
            stage.rows.add(stage.outputs["y1"] == pyo.exp(heat) * feed / 4)
    for stage in m.stage.values():
        for variable in stage.inputs.values():
            variable.bounds, variable.value = (0, 3), 1
        stage.inputs["u1"].setub(0.6)
    m.stage[0].inputs["u0"].fix(2)
    m.price = pyo.Param(initialize=3, mutable=True)
    m.pipe = pyo.Constraint(
        range(1, stages), rule=lambda m, i: m.stage[i].inputs["u0"] == m.stage[i - 1].inputs["u2"]
    )
    margins = (m.price * s.outputs["y0"] - 2 * s.outputs["y1"] for s in m.stage.values())
    m.f = pyo.Objective(expr=sum(margins), sense=pyo.maximize)
    return m


def single(box, start=1.0):
    """Minimises the output of a box with one input."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=start), pyo.Var(initialize=0)
    m.code = ExternalGreyBoxBlock()
    m.code.set_external_model(box, [m.x], [m.y])
    m.f = pyo.Objective(expr=m.y)
    return m
