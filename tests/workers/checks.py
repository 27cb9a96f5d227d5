"""What every kind of worker must do. Starting workers is dear, so each kind is started once."""

import gc
import sys
from contextlib import contextmanager
from functools import cache
from types import ModuleType

import psutil
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from pyomo_decomp.batches import group
from pyomo_decomp.models import estimation
from pyomo_decomp.workers import host
from pyomo_decomp.workers.pool import Pool
from tests.parts.cases import CASES
from tests.support import values

# Sizes at which each method has several batches.
EXPERIMENTS = {"alc": 4, "newton": 60}


def run(method, **options):
    model = estimation.build(EXPERIMENTS[method])
    result = decomp.solve(model, method=method, **options)
    assert result.converged
    return values(model), result


@cache
def serial(method):
    return pytest.approx(run(method, workers=1)[0], rel=0, abs=1e-9)


def our_workers(parent=None):
    children = psutil.Process(parent).children(recursive=True)
    return [
        child
        for child in children
        if child.status() == "zombie" or "pyomo_decomp.workers.process" in child.cmdline()
    ]


def leftovers():
    """On a worker: the solves that it keeps, and the models that are in its memory."""
    models = [one for one in gc.get_objects() if type(one) is pyo.ConcreteModel]
    return len(host._SOLVES), sum(model.component("real_balance") is not None for model in models)


def check_loss(entry, method, executor, lose):
    """`lose()` in the third round ends the solve with a status and its best point."""

    def callback(line):
        if line.round == 3:
            lose()

    options = {"method": method, "executor": executor, "callback": callback}
    if entry == "solve":
        model = estimation.build(EXPERIMENTS["alc"])
        result = decomp.solve(model, **options)
        result.load()
        assert pyo.value(model.misfit) == pytest.approx(result.objective)
    else:
        result = CASES["power flow"].solve(**options)
        assert len(result.linked) == 3
    assert (result.status, result.rounds >= 3) == ("block_failed", True), result.message
    assert result.objective in [line.objective for line in result.history]
    assert "The workers failed" in result.message


class TwoLosses:
    """A callback that calls `kill` before there is any snapshot, and again after the first."""

    def __init__(self, kill, monkeypatch):
        self.kills, self._kill, self._has_snapshot = 0, kill, False
        take = Pool.snapshot

        def snapshot(pool, keys):
            if self._round >= 3:
                take(pool, keys)
                self._has_snapshot = not any(entry.journal.calls for entry in pool._entries)

        self._round = 0
        monkeypatch.setattr(group, "SNAPSHOT_INTERVAL", 0.0)
        monkeypatch.setattr(group, "_SNAPSHOT_SHARE", float("inf"))
        monkeypatch.setattr(Pool, "snapshot", snapshot)

    def __call__(self, line):
        self._round = line.round
        if line.round == 2 or (self.kills == 1 and self._has_snapshot):
            self._kill()
            self.kills, self._round = self.kills + 1, 0
        if self.kills == 2:  # no more snapshots, which take time
            self._round = 0


ONLY_HERE = """
import dataclasses, enum
from tests.parts.cases import target

Key = enum.Enum("Key", "X", module=__name__)

@dataclasses.dataclass(frozen=True)
class Site:
    number: int

def build(site):
    return target(site.number)

def links(site, model):
    return {Key.X: model.x}
"""


@contextmanager
def module_that_workers_lack(folder):
    module = sys.modules["only_here"] = ModuleType("only_here")
    module.__file__ = str(folder / "only_here.py")
    try:
        exec(ONLY_HERE, vars(module))
        yield module
    finally:
        del sys.modules["only_here"]


def check_users_module_travels(folder, executor):
    def solve(module):
        sites = [module.Site(1), module.Site(2)]
        result = decomp.solve_parts(
            module.build, sites, links=module.links, collect=lambda site, _: site, executor=executor
        )
        assert result.linked == {module.Key.X: pytest.approx(1.5)}
        assert result.collected == {site: site for site in sites}

    with module_that_workers_lack(folder) as module:
        solve(module)
    with (
        module_that_workers_lack(folder / "site-packages") as library,
        pytest.raises(decomp.OptionError, match=r"cannot import 'only_here'.* Install it"),
    ):
        solve(library)


def forget_all():
    host._SOLVES.clear()
    gc.collect()
