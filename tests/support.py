"""Small models and observations that several test files need."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pyomo.environ as pyo

from pyomo_decomp.methods.base import Iterate, Method, Run

COORDINATING = "newton", "alc", "admm", "dual-admm", "sdmp"
# Keeps MPI to shared memory and the loopback interface.
LOCAL_MPI = {
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "UCX_TLS": "sm,self",
}


def printed(model):
    text = io.StringIO()
    model.pprint(ostream=text)
    return text.getvalue()


def names(components):
    return sorted(component.name for component in components)


def values(model):
    return [variable.value for variable in model.component_data_objects(pyo.Var)]


def chain(objective=True):
    """A convex model in two halves that share x[2]."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize=1.0)
    m.left = pyo.Constraint(expr=m.x[0] + m.x[1] + m.x[2] >= 2)
    m.right = pyo.Constraint(expr=m.x[2] ** 2 + m.x[3] ** 2 + m.x[4] <= 4)
    if objective:
        m.f = pyo.Objective(expr=sum((m.x[i] - i + 1) ** 2 for i in m.x))
    return m


def replaying(points, **attributes):
    """A method that offers these points, one a round, from a run with these attributes."""

    class Replay(Run):
        def rounds(self, resources):
            for point in points:
                yield Iterate(np.array(point, float), None, 0.0, 0.0, 0.0)
            return "No more points."

    class Scripted(Method):
        name = "scripted"

        def begin(self, setting):
            run = Replay()
            vars(run).update(attributes)
            return run

    return Scripted()


def python(*arguments, **keywords):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=240,
        **keywords,
    )


def under_mpi(script):
    """Three ranks, started by MPICH's one-machine mpiexec, and talking through shared memory."""
    environment = {**os.environ, **LOCAL_MPI, "PYTHONPATH": str(Path(__file__).parents[1])}
    mpiexec = Path(sys.executable).with_name("mpiexec.gforker")
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", script]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, env=environment)


def forks(parent=None):
    """The children that are copies of the process, and any that nobody has waited for."""
    process = psutil.Process(parent)
    return [
        child
        for child in process.children()
        if child.status() == "zombie" or child.cmdline() == process.cmdline()
    ]
