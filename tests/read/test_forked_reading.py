"""However the rows are shared out, the problem is the one that a single process reads."""

import os
import time

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from pyomo_decomp.read import assembly, forked
from pyomo_decomp.read.long_sums import LONG
from pyomo_decomp.read.model import read_model
from tests.read.features import FEATURES
from tests.support import forks

ROWS = 300


@pytest.fixture(autouse=True)
def adopted(with_forks, monkeypatch):
    """Whether each piece that a fork read was used. The caller lets the forks go first."""
    outcomes, adopt, start = [], forked._adopt, forked.ForkedReading._start

    def noted(*arguments):
        outcomes.append(adopt(*arguments))
        return outcomes[-1]

    def slow_start(self, reader, count):
        reader.claimed[0] = 1
        start(self, reader, count)
        end = time.monotonic() + 10
        while not reader.claimed[1] and time.monotonic() < end:
            time.sleep(1e-3)
        reader.claimed[0] = 0

    monkeypatch.setattr(assembly, "MAX_SIZE", 50)
    monkeypatch.setattr(forked, "_SECONDS_PER_EXPRESSION", 1e3)
    monkeypatch.setattr(forked, "_adopt", noted)
    monkeypatch.setattr(forked.ForkedReading, "_start", slow_start)
    yield outcomes
    assert forks() == []


def long_chain(m=None):
    m = m or pyo.ConcreteModel()
    m.link = pyo.Var(range(ROWS + 1), initialize=1.0)
    m.links = pyo.Constraint(
        range(ROWS), rule=lambda m, i: m.link[i] * m.link[i + 1] + (i % 3) * m.link[0] >= i
    )
    return m


def assert_same_reading(model, processes=2):
    alone, shared = (read_model(model, lift=LONG, processes=count) for count in (1, processes))
    assert shared.problem.fingerprint == alone.problem.fingerprint
    assert list(map(id, shared.user_variables)) == list(map(id, alone.user_variables))


@pytest.mark.parametrize("processes", [2, 3])
def test_forks_read_the_rows(processes, adopted):
    assert_same_reading(long_chain(), processes)
    assert adopted == [True] * (ROWS // 50)


@pytest.mark.parametrize("name", FEATURES)
def test_every_feature_is_read_alike(name):
    assert_same_reading(long_chain(FEATURES[name]()))


def test_a_long_sum_is_lifted_once_for_all_rows():
    m = long_chain()
    m.total = pyo.Expression(expr=sum(m.link.values()))
    m.shares = pyo.Constraint(range(120), rule=lambda m, i: m.link[i] / m.total <= 0.5)
    assert read_model(m, lift=LONG, processes=2).n_lifted == 1
    assert_same_reading(m)


def test_a_variable_of_another_model_is_read_by_the_caller(adopted):
    m, other = long_chain(), long_chain()
    m.last = pyo.Constraint(expr=other.link[0] <= 2)
    assert_same_reading(m)
    assert adopted == [True] * (ROWS // 50) + [False]


def test_a_fixed_variable_outside_its_bounds_is_named(caplog):
    m = long_chain()
    m.link[ROWS].setub(1.0)
    m.link[ROWS].fix(2.0)
    read_model(m, processes=2)
    assert f"'link[{ROWS}]' is fixed at 2" in caplog.text


def test_a_faulty_row_is_named():
    m = long_chain()
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.bad = pyo.Constraint(expr=m.link[1] / m.zero <= 1)
    with pytest.raises(decomp.ModelError, match="Constraint 'bad'"):
        read_model(m, processes=2)


def test_the_caller_reads_what_a_lost_fork_had_claimed(monkeypatch, adopted):
    def claim_and_die(self):
        self.claimed[1:] = b"\1" * (len(self.pieces) - 1)
        os._exit(1)

    monkeypatch.setattr(forked._BackwardReader, "read", claim_and_die)
    assert_same_reading(long_chain())
    assert adopted == []
