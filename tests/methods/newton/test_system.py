"""The Schur complement gives what a dense solve of the whole matrix gives."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_decomp as decomp
from benchmarks import planted
from pyomo_decomp.batches.batch import Evaluation, hessian_entries
from pyomo_decomp.batches.cutting import cut
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.deadline import until
from pyomo_decomp.methods.newton import interior, system
from pyomo_decomp.methods.newton.condensed import CondensedBlocks
from pyomo_decomp.methods.newton.system import Accuracy, Inertia, SchurSystem
from pyomo_decomp.models import control, estimation
from pyomo_decomp.status import Stop
from pyomo_decomp.workers.pool import Pool

SHIFT = 1e-9


def load(batch, x, y, diagonal):
    variables, rows = batch.numbers()
    nodes = np.r_[variables, len(x) + rows]
    owned = np.r_[batch.variables.owned, batch.rows.owned]
    at, system = Evaluation(batch.problem, x[variables]), batch.roles[CondensedBlocks.__name__]
    system.set_entries(at.hessian(1.0, y[rows]), at.partials)
    system.set_diagonal(diagonal[nodes] * owned, np.where(nodes < len(x), SHIFT, -SHIFT))


def load_right(batch, right, n):
    variables, rows = batch.numbers()
    share = np.r_[right[variables] * batch.variables.owned, right[n + rows] * batch.rows.owned]
    batch.roles[CondensedBlocks.__name__].set_right(share)


def solution(batch):
    return np.split(batch.roles[CondensedBlocks.__name__].solution, [batch.problem.n_variables])


class Case:
    """A model's KKT matrix at its start, with random multipliers, both cut and dense."""

    def __init__(self, model, blocks, n_batches, primal, dual, pivoted=False):
        plan = decomp.decompose(model, blocks=blocks)
        reading, partition, random = plan._reading, plan._partition, np.random.default_rng(0)
        problem, x = reading.problem, reading.start
        n, m = problem.n_variables, problem.n_rows
        y, self.right = random.normal(size=m), random.normal(size=n + m)
        diagonal = np.r_[np.full(n, primal), np.full(m, -dual)]
        half = np.zeros((n, n))
        np.add.at(half, hessian_entries(problem), Evaluation(problem, x).hessian(1.0, y))
        hessian, jacobian = (
            half + half.T - np.diag(half.diagonal()),
            problem.rows.jacobian(x).toarray(),
        )
        self.dense = np.block([[hessian, jacobian.T], [jacobian, np.zeros((m, m))]]) + np.diag(
            diagonal
        )
        self.is_minimum = (np.linalg.eigvalsh(self.dense) > 0).sum() == n

        batch_of = np.arange(len(partition)) * n_batches // len(partition)
        each = cut(problem, partition, reading.scaling, batch_of, ())
        self.batches = Batches.of(problem, each, Pool(1, None, None), True)
        self.system, self.n_links = SchurSystem(self.batches), partition.n_links
        if pivoted:
            self.system.start_pivoting()
        self.batches.itself.post(load, x, y, diagonal)

    def solved(self):
        self.batches.itself.post(load_right, self.right, self.batches.n_variables)
        self.system.solve()
        shares = zip(*self.batches.itself.each(solution), strict=True)
        return np.concatenate(self.batches.gathered(list(shares), 1))


@settings(max_examples=12)
@given(
    seed=st.integers(0, 99),
    shared=st.sampled_from([2, 6, 30]),
    n_batches=st.integers(1, 3),
    primal=st.sampled_from([-30.0, 0.0, 30.0]),
    pivoted=st.booleans(),
)
def test_solve_and_inertia_equal_the_dense_ones(seed, shared, n_batches, primal, pivoted):
    model = planted.build(seed, blocks=6, size=24, shared=shared, bend=1.0)[0]
    case = Case(model, 3, n_batches, primal, 1e-3, pivoted)
    assert (case.system.factor() is Inertia.MINIMUM) == case.is_minimum
    expected = np.linalg.solve(case.dense, case.right)
    assert case.solved() == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


def decay(steps, rate):
    """Once the states at both ends are held, a stretch of it has more rows than variables."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(steps + 1), initialize=1.0)
    m.first = pyo.Constraint(expr=m.x[0] == 1)
    m.step = pyo.Constraint(range(steps), rule=lambda m, k: m.x[k + 1] == rate * m.x[k])
    m.f = pyo.Objective(expr=m.x[steps] ** 2)
    return m


@pytest.mark.parametrize("n_batches", [1, 2])
@pytest.mark.parametrize("rate", [1.0, 0.1])
def test_a_singular_interior_moves_pivots_to_the_border(rate, n_batches):
    case = Case(decay(120, rate), 4, n_batches, 0.0, 0.0, pivoted=True)
    assert case.system.factor() is Inertia.MINIMUM
    assert case.n_links < case.system._size <= 4 * case.n_links
    assert case.solved() == pytest.approx(np.linalg.solve(case.dense, case.right), rel=1e-7)


def test_dependent_rows_are_singular_in_any_cut():
    model = decay(120, 0.9)
    model.again = pyo.Constraint(expr=2 * model.x[61] == 1.8 * model.x[60])
    assert Case(model, 4, 2, 1.0, 0.0, pivoted=True).system.factor() is Inertia.SINGULAR


def test_a_poor_solve_turns_pivoting_on():
    """Its rows' small singular values lie far below the shift, and there are many."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(200), initialize=1.0)
    m.c = pyo.Constraint(range(100), rule=lambda m, k: 10 ** (-4 - k / 25) * m.x[k] == 0)
    m.f = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    case = Case(m, 2, 2, 0.0, 0.0)
    case.system.factor()
    case.solved()
    assert (case.system.accuracy(), case.system.pivoted) == (Accuracy.FACTOR_AGAIN, True)


def test_the_condensed_system_of_a_chain_stays_sparse():
    schur = Case(control.build(100), 25, 2, 1.0, 0.0).system
    schur.factor()
    assert schur._assemble.pattern.nnz < 6 * schur._size


def test_what_a_batch_sends_follows_its_border_and_not_its_blocks():
    system = Case(estimation.build(6), 6, 2, 1.0, 0.0).system
    parts = system._blocks.each(CondensedBlocks.condense, 1.0)
    assert [len(part.values) for part in parts] == [10, 10]  # a triangle of four rate constants


@given(seed=st.integers(0, 99), rank=st.integers(0, 4))
def test_the_pivots_that_are_delayed_are_those_of_lapacks_pivoted_qr(seed, rank):
    random = np.random.default_rng(seed)
    growth = 1e10 * random.normal(size=(6, rank)) @ random.normal(size=(rank, 40))
    growth += random.normal(size=growth.shape)
    order = scipy.linalg.qr(growth, mode="r", pivoting=True)[1]
    assert interior._independent_columns(growth, 1e7).tolist() == order[:rank].tolist()


def test_border_columns_are_solved_for_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(interior, "_ENTRIES_AT_ONCE", 200)
    model = planted.build(0, blocks=6, size=24, shared=30, bend=1.0)[0]
    case = Case(model, 3, 2, 30.0, 1e-3, pivoted=True)
    case.system.factor()
    assert case.solved() == pytest.approx(np.linalg.solve(case.dense, case.right), abs=1e-7)
    with until(0.0), pytest.raises(Stop, match="time limit"):
        case.system.factor()


@pytest.mark.parametrize(("shared", "tolerated"), [(2, 2), (40, 6)])
def test_a_long_border_puts_pivoting_off(monkeypatch, shared, tolerated):
    """Two poor solves pass, and one more for every ten border columns."""
    monkeypatch.setattr(system, "_LARGE", 0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), range(150), initialize=1.0)
    m.y = pyo.Var(range(shared), initialize=1.0)
    m.c = pyo.Constraint(m.x.index_set(), rule=lambda m, b, k: m.x[b, k] >= m.y[k % len(m.y)])
    case = Case(m, {"a": [m.c[0, :]], "b": [m.c[1, :]]}, 2, 1.0, 1.0)
    case.system.factor()
    case.solved()
    case.system._left = 1e-5 * case.system._right
    found = [case.system.accuracy() for _ in range(tolerated + 1)]
    assert found == [Accuracy.GOOD] * tolerated + [Accuracy.FACTOR_AGAIN]
