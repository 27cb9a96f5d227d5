"""What a script with no logging set up shows."""

from tests.support import python

SCRIPT = """
import sys
import pyomo.environ as pyo
import pyomo_decomp as decomp

m = pyo.ConcreteModel()
m.ions, m.solvent = pyo.Set(initialize=["Na", "Cl"]), pyo.Set(initialize=["H2O"])
m.x = pyo.Var(m.ions | m.solvent, initialize=0, bounds=(0, 1))
m.total = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.f = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
assert decomp.solve(m.clone()).converged
options = {"tol": 1e-8, "print_level": 5, "nlp_scaling_method": "user-scaling"}
pyo.assert_optimal_termination(pyo.SolverFactory("decomp").solve(m.clone(), options=options))
print("so far nothing", file=sys.stderr)
decomp.solve(m, max_rounds=0)
"""


def test_only_a_failure_is_heard():
    done = python("-c", SCRIPT)
    assert (done.returncode, done.stdout) == (0, "")
    assert done.stderr.startswith("so far nothing\npyomo_decomp did not converge (round_limit)")
