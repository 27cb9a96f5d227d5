"""Models that each use one feature of Pyomo. All have a unique optimal objective."""

import numpy as np
import pyomo.environ as pyo
from pyomo import dae, network
from pyomo.environ import units

from tests.support import chain

FEATURES = {}


def feature(change):
    def build():
        m = chain()
        return change(m) or m

    FEATURES[change.__name__] = build


@feature
def maximisation(m):
    m.f.expr, m.f.sense = 3 - m.f.expr, pyo.maximize


@feature
def constant_objective(m):
    m.f.expr = 7.0
    m.x.setlb(-5)
    m.x.setub(5)


@feature
def no_objective(m):
    m.del_component(m.f)
    m.x.setlb(-5)
    m.x.setub(5)
    m.level = pyo.Constraint(expr=m.x[0] ** 3 == 2)


@feature
def ranged_and_reversed(m):
    m.ranged = pyo.Constraint(expr=pyo.inequality(1, m.x[0] + m.x[3], 1.5))
    m.reversed = pyo.Constraint(expr=m.x[1] >= m.x[0] + 1.5)
    m.bound_first = pyo.Constraint(expr=0.5 >= m.x[4] - m.x[1])  # noqa: SIM300


@feature
def constant_constraint(m):
    m.p = pyo.Param(initialize=1, mutable=True)
    m.y = pyo.Var(initialize=2)
    m.y.fix()
    m.constant = pyo.Constraint(expr=m.p <= 2)
    m.settled = pyo.Constraint(expr=m.y**2 == 4)


@feature
def domains_as_bounds(m):
    m.x[0].domain = pyo.NonNegativeReals
    m.x[3].domain = pyo.UnitInterval
    m.x[4].domain = pyo.NonPositiveReals


@feature
def equal_bounds(m):
    m.x[2].bounds = 0.5, 0.5
    m.x[0].bounds = 2, 2


@feature
def roots_of_units_that_are_switched_off(m):
    m.closed, m.built = pyo.Var(bounds=(0, 0)), pyo.Var(domain=pyo.Binary)
    m.built.fix(0)
    m.f.expr += pyo.sqrt(m.closed) + m.closed**1.5 + (m.built * m.x[1] / 2) ** 0.6


@feature
def deleted_variable_still_in_use(m):
    del m.x[2], m.x[3]


@feature
def variable_of_another_model(m):
    m.others = [chain()]
    m.f.expr += (m.others[0].x[2] - m.x[2] - 1) ** 2


@feature
def scaling_factor_as_a_param(m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.size = pyo.Param(initialize=4, mutable=True)
    m.scaling_factor[m.left] = 1 / m.size


@feature
def fixed_and_unused(m):
    m.x[3].fix(1.2)
    m.switch = pyo.Var(domain=pyo.Binary, initialize=1)
    m.switch.fix()
    m.unused = pyo.Var(domain=pyo.Integers)
    m.f.expr = m.switch * m.f.expr


@feature
def no_values(m):
    for variable in m.x.values():
        variable.value = None


@feature
def start_outside_bounds(m):
    m.x[0].setlb(3)
    m.x[4].setub(-2)


@feature
def log_at_zero(m):
    m.y = pyo.Var(bounds=(0, None), initialize=0)
    m.f.expr += m.y - pyo.log(m.y) + (m.y - m.x[0]) ** 2


@feature
def mutable_params(m):
    m.p = pyo.Param([1, 2, 3], initialize={1: 2.0, 2: 0.0, 3: 0.5}, mutable=True)
    m.x[4].setub(m.p[3])
    m.c = pyo.Constraint(expr=m.p[1] * m.x[0] + m.p[2] * m.x[4] ** 2 >= m.p[1] ** 2 - 3)
    m.f.expr += m.x[1] ** m.p[1] / m.p[3]


@feature
def zero_coefficients(m):
    m.c = pyo.Constraint(expr=0 * m.x[4] + m.x[0] + 0.0 * m.x[1] ** 0 + m.x[3] - m.x[3] >= 0)


@feature
def numpy_scalars(m):
    m.x[0].setlb(np.float32(0.25))
    m.c = pyo.Constraint(expr=np.int64(2) * m.x[1] + m.x[3] ** np.int32(2) <= np.float64(1.5))


@feature
def named_expressions(m):
    m.inner = pyo.Expression(expr=m.x[0] - 2 * m.x[1])
    m.outer = pyo.Expression(expr=m.inner**2 + 3 * m.inner)
    m.c = pyo.Constraint(expr=m.outer + m.inner <= 1)
    m.f.expr = 2 * (m.f.expr + m.outer / 4)


@feature
def nested_and_deactivated_blocks(m):
    m.a = pyo.Block()
    m.a.b = pyo.Block([1, 2])
    m.a.b[1].c = pyo.Constraint(expr=m.x[0] >= 0.5)
    m.a.b[2].c = pyo.Constraint(expr=m.x[0] >= 50)
    m.a.b[2].f = pyo.Objective(expr=m.x[0])
    m.a.b[2].y = pyo.Var(bounds=(0, 0.3), initialize=0.1)
    m.a.b[2].deactivate()
    m.reaches_in = pyo.Constraint(expr=m.x[4] <= m.a.b[2].y)


@feature
def references(m):
    m.b = pyo.Block([1, 2])
    for i, b in m.b.items():
        b.y = pyo.Var(initialize=0)
        b.c = pyo.Constraint(expr=b.y >= m.x[i] + 1)
    m.ys, m.cs, m.fs = pyo.Reference(m.b[:].y), pyo.Reference(m.b[:].c), pyo.Reference(m.f)
    m.f.expr += sum(y**2 for y in m.ys.values())


@feature
def awkward_indices(m):
    keys = [("Zürich, Nord", 1), ("a b", 2), ("São Paulo", 1), ("x[1]", 2), ("1", 3), ("*", 4)]
    m.y = pyo.Var(keys, initialize=0)
    m.c = pyo.Constraint(keys, rule=lambda m, city, i: m.y[city, i] >= m.x[i] + len(city) / 10)
    m.f.expr += sum(y**2 for y in m.y.values())


@feature
def with_units(m):
    m.length = pyo.Var(units=units.m, initialize=1)
    m.limit = pyo.Param(initialize=150, units=units.cm, mutable=True)
    m.c = pyo.Constraint(expr=m.length >= units.convert(m.limit, units.m) + m.x[0] * units.m)
    m.f.expr += (m.length / units.m) ** 2


@feature
def dae_with_integral(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t, initialize=0)
    m.dy = dae.DerivativeVar(m.y)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.x[0] - m.y[t])
    m.y[0].fix(2)
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.y[t] ** 2)
    m.f.expr += m.area
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2, ncp=2)


@feature
def expanded_arcs(m):
    m.inlet, m.outlet = network.Port(), network.Port()
    m.inlet.add(m.x[0], "flow")
    m.outlet.add(m.x[4], "flow")
    m.pipe = network.Arc(source=m.outlet, destination=m.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)


@feature
def conditional_and_abs(m):
    x = m.x[1]
    m.f.expr += pyo.Expr_if(x >= 0, x**2, 3 * x**2) + abs(m.x[4] + 10)


@feature
def intrinsic_functions(m):
    m.y = pyo.Var(bounds=(0.1, 0.9), initialize=0.5)
    every = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh"
    m.f.expr += 50 * (m.y - 0.6) ** 2 + (m.y - m.x[0]) ** 2 + pyo.acosh(1 + m.y)
    m.f.expr += sum(getattr(pyo, name)(m.y) for name in every.split())


@feature
def scaling_suffixes(m):
    m.b = pyo.Block()
    m.b.y = pyo.Var(initialize=2e5)
    m.b.c = pyo.Constraint(expr=m.b.y == 1e5 * m.x[0] + 3e5)
    m.f.expr += (m.b.y / 1e5) ** 2
    m.scaling_factor, m.b.scaling_factor = pyo.Suffix(), pyo.Suffix()
    m.scaling_factor[m.f] = 2
    m.b.scaling_factor.update([(m.b.y, 1e-5), (m.b.c, 1e-5)])


@feature
def bounds_only(m):
    m.left.deactivate()
    m.right.deactivate()
    m.x[0].setlb(0)
    m.x[4].bounds = 1, 1
    m.x[3].value = None
    m.f.expr = -(m.f.expr + sum((m.x[i] - m.x[i + 1]) ** 2 for i in range(4)))
    m.f.sense = pyo.maximize
