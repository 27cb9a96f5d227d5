"""A portal frame of three I-beams, sized for least volume.

This is a reconstruction, not the published instance. Xu, Fadel, Wiecek and Guarneri describe the
problem but not its constants; docs/models.md says which of ours are recalled and which chosen.
Their optimum, 0.1661, does not apply. The best volume known here is 0.129665 m^3.

Units are m, kN and rad. Each Var holds its quantity divided by its entry in `Data.ranges`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

OPTIMUM = 0.129665
DIMENSIONS = ("h", "w_t", "w_b", "t_t", "t_b", "d")
FORCES = ("N_a", "V_a", "M_a", "N_b", "V_b", "M_b")
MOTIONS = ("u", "v", "theta")
FIXED_START = ((0.4, 0.2, 0.1, 0.02, 0.018, 0.012),) * 3
BEAMS = (1, 2, 3)
JOINTS = (2, 3)


class Range(NamedTuple):
    lower: float
    upper: float
    scale: float


def _ranges() -> dict[str, Range]:
    return {
        "h": Range(0.1, 1, 0.1),
        **dict.fromkeys(("w_t", "w_b"), Range(0.02, 0.5, 0.1)),
        **dict.fromkeys(("t_t", "t_b", "d"), Range(0.002, 0.04, 0.01)),
        "A": Range(1e-4, 0.08, 1e-2),
        "I": Range(1e-7, 0.02, 1e-4),
        **dict.fromkeys(("N_a", "V_a", "N_b", "V_b"), Range(-200, 200, 100)),
        **dict.fromkeys(("M_a", "M_b"), Range(-500, 500, 100)),
        **dict.fromkeys(("u", "v"), Range(-1, 1, 0.01)),
        "theta": Range(-0.5, 0.5, 0.01),
    }


@dataclass(frozen=True)
class Data:
    """Every constant. Beam i runs from node i to node i + 1; nodes 1 and 4 are clamped."""

    nodes: tuple[tuple[float, float], ...] = ((0, 5), (0, 10), (10, 10), (10, 0))
    load: tuple[float, float, float] = (50, 0, -200)  # at node 3: along X, along Y, moment
    modulus: float = 70.6e6
    normal_stress: float = 200e3
    shear_stress: float = 116e3
    web_slenderness: float = 35
    flange_slenderness: float = 20
    flange_share: float = 0.2
    flange_ratio: float = 2
    force_scale: float = 100
    ranges: dict[str, Range] = field(default_factory=_ranges)

    def axis(self, beam: int) -> tuple[float, float, float]:
        """A beam's length, and the cosine and sine of its direction."""
        (xa, ya), (xb, yb) = self.nodes[beam - 1 : beam + 1]
        length = math.hypot(xb - xa, yb - ya)
        return length, (xb - xa) / length, (yb - ya) / length


class Section(NamedTuple):
    area: Any
    inertia: Any
    centroid: Any
    first_moment: Any


def section(h: Any, w_t: Any, w_b: Any, t_t: Any, t_b: Any, d: Any) -> Section:
    """An I-section's properties, from numbers or Pyomo expressions."""
    web = h - t_t - t_b
    # Area, thickness and centre height of each plate.
    plates = (
        (w_t * t_t, t_t, h - t_t / 2),
        (w_b * t_b, t_b, t_b / 2),
        (d * web, web, t_b + web / 2),
    )
    area = sum(a for a, _, _ in plates)
    centroid = sum(a * y for a, _, y in plates) / area
    inertia = sum(a * (t**2 / 12 + (y - centroid) ** 2) for a, t, y in plates)
    above = w_t * t_t * (h - t_t / 2 - centroid) + d * (h - t_t - centroid) ** 2 / 2
    return Section(area, inertia, centroid, above)


def end_forces(data: Data, beam: int, area: Any, inertia: Any, motion: Any) -> list[Any]:
    """Euler-Bernoulli end forces, in the order of `FORCES`. `motion` is (u, v, theta) by node."""
    length, cos, sin = data.axis(beam)
    (ua, va, ta), (ub, vb, tb) = (motion.get(node, (0, 0, 0)) for node in (beam, beam + 1))
    along, across = cos * (ua - ub) + sin * (va - vb), -sin * (ua - ub) + cos * (va - vb)
    bending = data.modulus * inertia / length
    axial = data.modulus * area / length * along
    shear = bending * (12 * across / length**2 + 6 * (ta + tb) / length)
    m_a = bending * (6 * across / length + 4 * ta + 2 * tb)
    m_b = bending * (6 * across / length + 2 * ta + 4 * tb)
    return [axial, shear, m_a, -axial, -shear, m_b]


def imbalance(data: Data, forces: Any) -> list[Any]:
    """What is left of each joint's equilibrium along X, along Y and in rotation."""
    left = []
    for joint in JOINTS:
        total = [-load if joint == 3 else 0 for load in data.load]
        for beam, end in ((joint - 1, slice(3, 6)), (joint, slice(0, 3))):
            _, cos, sin = data.axis(beam)
            n, v, moment = forces[beam][end]
            parts = (cos * n - sin * v, sin * n + cos * v, moment)
            total = [so_far + part for so_far, part in zip(total, parts, strict=True)]
        left += total
    return left


def _analyse(data: Data, sections: dict[int, Section]) -> tuple[Any, Any]:
    """Solve K U = F for the motions and end forces."""

    def respond(u: Any) -> tuple[Any, Any]:
        motion = dict(zip(JOINTS, u.reshape(2, 3), strict=True))
        return motion, {i: end_forces(data, i, *sections[i][:2], motion) for i in BEAMS}

    unloaded = np.array(imbalance(data, respond(np.zeros(6))[1]))
    stiffness = np.array([imbalance(data, respond(u)[1]) - unloaded for u in np.eye(6)]).T
    return respond(np.linalg.solve(stiffness, -unloaded))


def _declare(block: Any, data: Data, names: Sequence[str], values: Sequence[float]) -> list[Any]:
    """Add scaled Vars to `block`, and return them in physical units."""
    physical = []
    for name, value in zip(names, values, strict=True):
        lower, upper, scale = data.ranges[name]
        start = min(max(value, lower), upper) / scale
        block.add_component(name, pyo.Var(bounds=(lower / scale, upper / scale), initialize=start))
        physical.append(scale * block.component(name))
    return physical


def _limit_beam(b: Any, data: Data, size: list[Any], s: Section, forces: list[Any]) -> None:
    h, w_t, w_b, t_t, t_b, d = size
    n_a, v_a, m_a, n_b, v_b, m_b = forces
    b.stress = pyo.Constraint(["a", "b"], ["top", "bottom", "shear"])
    for end, (n, v, moment) in {"a": (-n_a, v_a, -m_a), "b": (n_b, v_b, m_b)}.items():
        for face, height in (("top", h - s.centroid), ("bottom", -s.centroid)):
            stress = n / s.area - moment * height / s.inertia
            b.stress[end, face] = (-1, stress / data.normal_stress, 1)
        b.stress[end, "shear"] = (-1, v * s.first_moment / (s.inertia * d * data.shear_stress), 1)
    b.web = pyo.Constraint(expr=(h - t_t - t_b) / (data.web_slenderness * d) <= 1)
    b.flange, b.share = pyo.Constraint(["top", "bottom"]), pyo.Constraint(["top", "bottom"])
    for face, (w, t) in {"top": (w_t, t_t), "bottom": (w_b, t_b)}.items():
        b.flange[face] = w / (data.flange_slenderness * t) <= 1
        b.share[face] = w * t / s.area >= data.flange_share
    # Smooth form of "one flange has at least flange_ratio times the area of the other".
    ratio = (w_t * t_t) / (w_b * t_b)
    b.flange_rule = pyo.Constraint(
        expr=ratio + 1 / ratio >= data.flange_ratio + 1 / data.flange_ratio
    )


def build(
    start: Sequence[Sequence[float]] = FIXED_START, data: Data | None = None
) -> pyo.ConcreteModel:
    """The frame, from each beam's six dimensions; a frame analysis starts the other variables."""
    data = data or Data()
    initial = {i: section(*start[i - 1]) for i in BEAMS}
    initial_motion, initial_forces = _analyse(data, initial)

    m = pyo.ConcreteModel("portal frame")
    m.frame = pyo.Block()
    m.frame.joint = pyo.Block(JOINTS)
    m.frame.element = pyo.Constraint(BEAMS, FORCES)
    m.beam = pyo.Block(BEAMS)
    motion = {j: _declare(m.frame.joint[j], data, MOTIONS, initial_motion[j]) for j in JOINTS}
    forces, volume = {}, 0
    for i, b in m.beam.items():
        size = _declare(b, data, DIMENSIONS, start[i - 1])
        area, inertia = _declare(b, data, ("A", "I"), initial[i][:2])
        forces[i] = _declare(b, data, FORCES, initial_forces[i])
        s = section(*size)
        b.area = pyo.Constraint(expr=(area - s.area) / data.ranges["A"].scale == 0)
        b.inertia = pyo.Constraint(expr=(inertia - s.inertia) / data.ranges["I"].scale == 0)
        _limit_beam(b, data, size, s, forces[i])
        elastic = end_forces(data, i, area, inertia, motion)
        for name, force, response in zip(FORCES, forces[i], elastic, strict=True):
            m.frame.element[i, name] = (force - response) / data.force_scale == 0
        volume += data.axis(i)[0] * s.area
    m.frame.equilibrium = pyo.Constraint(JOINTS, ["x", "y", "moment"])
    for index, left in zip(m.frame.equilibrium.index_set(), imbalance(data, forces), strict=True):
        m.frame.equilibrium[index] = left / data.force_scale == 0
    m.volume = pyo.Objective(expr=volume)
    return m


def blocks() -> dict[str, list[str]]:
    """The frame and its three beams, which share 24 variables."""
    return {"frame": ["frame"], **{f"beam {i}": [f"beam[{i}]"] for i in BEAMS}}


def random_start(seed: int, data: Data | None = None) -> list[list[float]]:
    """Dimensions drawn uniformly within their bounds."""
    lower, upper, _ = np.array([(data or Data()).ranges[name] for name in DIMENSIONS]).T
    return np.random.default_rng(seed).uniform(lower, upper, (3, 6)).tolist()


def dimensions(model: Any, beam: int, data: Data | None = None) -> list[float]:
    """A beam's current dimensions in metres, in the order of `DIMENSIONS`."""
    ranges = (data or Data()).ranges
    return [ranges[name].scale * model.beam[beam].component(name).value for name in DIMENSIONS]
