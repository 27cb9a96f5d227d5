"""The portal frame, with its structural analysis as a grey box. The optimum is the same.

The box takes each beam's area and second moment, solves K u = F, and gives the end forces.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix

from . import portal_frame
from .portal_frame import BEAMS, FORCES, JOINTS, OPTIMUM, Data, blocks

__all__ = ["OPTIMUM", "Analysis", "AnalysisWithHessian", "blocks", "build"]

PROPERTIES = ("A", "I")


class Analysis(ExternalGreyBoxModel):
    """The forces are B(p) u, where E B(p) u = F, and B is linear in the section properties p."""

    def __init__(self, data: Data) -> None:
        def imbalance(forces: Any) -> Any:
            by_beam = dict(zip(BEAMS, forces.reshape(len(BEAMS), -1), strict=True))
            return np.array(portal_frame.imbalance(data, by_beam))

        def forces(properties: Any, u: Any) -> Any:
            motion = dict(zip(JOINTS, u.reshape(len(JOINTS), -1), strict=True))
            sections = zip(BEAMS, properties.reshape(len(BEAMS), -1), strict=True)
            return np.ravel(
                [portal_frame.end_forces(data, i, a, b, motion) for i, (a, b) in sections]
            )

        # Inputs and outputs are in the model's scaled units.
        unit_inputs = np.diag([data.ranges[name].scale for _ in BEAMS for name in PROPERTIES])
        units = np.array([data.ranges[name].scale for _ in BEAMS for name in FORCES])
        self._load = -imbalance(np.zeros(len(units)))
        self._equilibrium = np.array([imbalance(unit) + self._load for unit in np.diag(units)]).T
        motions = np.eye(len(self._load))
        self._per_input = np.array([[forces(p, u) / units for u in motions] for p in unit_inputs])

    def input_names(self) -> list[str]:
        return [f"{name}{beam}" for beam in BEAMS for name in PROPERTIES]

    def output_names(self) -> list[str]:
        return [f"{name}{beam}" for beam in BEAMS for name in FORCES]

    def set_input_values(self, input_values: Any) -> None:
        self._response = np.tensordot(input_values, self._per_input, 1).T
        self._stiffness = self._equilibrium @ self._response
        self._motion = np.linalg.solve(self._stiffness, self._load)
        # By each input: the forces' slopes at fixed motion, and the motion's slopes.
        self._direct = (self._motion @ self._per_input).T
        self._slopes = -np.linalg.solve(self._stiffness, self._equilibrium @ self._direct)

    def evaluate_outputs(self) -> Any:
        return self._response @ self._motion

    def evaluate_jacobian_outputs(self) -> Any:
        return coo_matrix(self._direct + self._response @ self._slopes)


class AnalysisWithHessian(Analysis):
    def set_output_constraint_multipliers(self, output_con_multiplier_values: Any) -> None:
        self._weights = np.array(output_con_multiplier_values)

    def evaluate_hessian_outputs(self) -> Any:
        adjoint = np.linalg.solve(self._stiffness.T, self._response.T @ self._weights)
        half = self._per_input @ (self._weights - self._equilibrium.T @ adjoint) @ self._slopes
        return coo_matrix(np.tril(half + half.T))


def build(hessians: bool = True, data: Data | None = None) -> pyo.ConcreteModel:
    m = portal_frame.build(data=data)
    inputs, outputs = (
        [m.beam[beam].component(name) for beam in BEAMS for name in names]
        for names in (PROPERTIES, FORCES)
    )
    m.del_component(m.frame)
    m.frame = ExternalGreyBoxBlock()
    analysis = (AnalysisWithHessian if hessians else Analysis)(data or Data())
    m.frame.set_external_model(analysis, inputs, outputs)
    return m
