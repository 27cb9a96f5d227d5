"""The published forms, against the papers and against direct transcriptions of them."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from pyomo_decomp.models import (
    dixon,
    geometric7,
    powell,
    rosenbrock,
    sdmp1,
    sdmp3,
    shankar1,
    tridia,
    wood,
)
from pyomo_decomp.papers.shankar import TABLES, run_cell
from tests.methods import transcription
from tests.support import chain

TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5
TRANSCRIPTIONS = {
    decomp.DualADMM: transcription.dual_admm,
    decomp.ALC: transcription.centralised_alc,
}


@pytest.mark.parametrize(
    ("kind", "settings", "tol"),
    [
        *((decomp.DualADMM, {"rho": rho}, 1e-3) for rho in (10, 1, 0.1, 0.01)),
        *((decomp.DualADMM, {"beta": 0.8}, tol) for tol in TOLERANCES),
        *((decomp.ALC, {}, tol) for tol in TOLERANCES),
        (decomp.ALC, {"w": 0.3, "beta": 1.5, "gamma": 0.4}, 1e-4),
    ],
)
def test_every_round_equals_an_independent_transcription(kind, settings, tol):
    result = decomp.solve(geometric7.build(), method=kind.published(**settings), tol=tol)
    expected = TRANSCRIPTIONS[kind](tol, **settings)
    assert [line.objective for line in result.history] == pytest.approx(expected, abs=1e-6)


def test_the_transcription_takes_the_papers_487_rounds_to_the_optimum():
    objectives = transcription.dual_admm(1e-3, rho=10)
    assert len(objectives) == pytest.approx(487, rel=0.03)
    assert objectives[-1] == pytest.approx(geometric7.OPTIMUM, rel=1e-3)


def test_frozen_copies_are_stalled():
    result = decomp.solve(geometric7.build(), method=decomp.DualADMM.published(rho=0.01), tol=1e-3)
    assert result.status == "stalled"
    assert result.history[-1].dual_residual == pytest.approx(0.5, abs=0.03)
    assert "0.49 apart" in result.message
    assert result.objective / geometric7.OPTIMUM - 1 == pytest.approx(2.5e-3, rel=0.05)


def test_dual_admm_follows_equations_24_to_27_with_absent_blocks():
    """Three blocks with objectives (y - a)^2 on copies of one variable: a closed form per round."""
    a, rho, m = np.array([1.0, 2.0, 6.0]), 0.7, pyo.ConcreteModel()
    m.y, m.u = pyo.Var(initialize=0), pyo.Var(range(3), initialize=0)
    m.c = pyo.Constraint(range(3), rule=lambda m, j: m.u[j] == m.y)
    m.f = pyo.Objective(expr=sum((m.u[j] - a[j]) ** 2 for j in range(3)))
    selection, z, p, expected = (
        np.array([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0]]),
        *np.zeros((2, 3, 2)),
        [],
    )
    for k in range(8):
        r = rho * 0.9**k
        v = z.mean(axis=0) - p.mean(axis=0) / r
        y = (2 * a - (selection * (v + p / r)).sum(axis=1)) / (2 + (selection**2).sum(axis=1) / r)
        z = v + (p + selection * y[:, None]) / r
        p = p + r * (v - z)
        expected.append(((y - a) ** 2).sum())
    blocks = {j: [m.c[j], m.u[j]] for j in range(3)}
    result = decomp.solve(
        m, method=decomp.DualADMM.published(rho=rho, beta=0.9), blocks=blocks, max_rounds=8
    )
    assert [line.objective for line in result.history] == pytest.approx(expected, abs=1e-7)


def test_sdmp_updates_multipliers_with_the_r_just_used():
    """For min (x - 1)^2 with x = 2, each inner loop gives x = (2 - lambda + 4r) / (2 + 2r)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.f, m.h = pyo.Objective(expr=(m.x - 1) ** 2), pyo.Constraint(expr=m.x == 2)
    multiplier, r, expected = 0, 1, []
    for _ in range(4):
        x = (2 - multiplier + 4 * r) / (2 + 2 * r)
        multiplier, r = multiplier + 2 * r * (x - 2), 3 * r
        expected.append(2 - x)
    result = decomp.solve(m, method=decomp.SDMP.published(c=3), max_rounds=4)
    assert [line.violation for line in result.history] == pytest.approx(expected, abs=1e-8)


def test_cumulative_measure_cannot_reach_a_tight_tolerance():
    def ending(measure):
        method = decomp.SDMP.published(violation=measure, inner_tol=1e-2)
        return decomp.solve(chain(), method=method, blocks=2, tol=1e-7).message

    assert "violation is below the tolerance" in ending("max")
    # Two active constraints leave ln(2) / 50.
    assert "cannot fall below 0.0139" in ending("cumulative")
    loose = decomp.solve(
        sdmp3.build(),
        method=decomp.SDMP.published(violation="cumulative"),
        blocks=sdmp3.blocks(),
        tol=0.05,
    )
    assert loose.objective == pytest.approx(-15, rel=0.02)


@pytest.mark.parametrize("inner", ["admom", "inmom", "enmom"])
@pytest.mark.parametrize("form", ["centralised", "distributed"])
def test_every_published_alc(form, inner):
    result = decomp.solve(
        geometric7.build(), method=decomp.ALC.published(form=form, inner=inner), tol=1e-5
    )
    assert result.objective == pytest.approx(geometric7.OPTIMUM, rel=1e-4)


@pytest.mark.parametrize("method", [decomp.ADMM, decomp.SDMP, decomp.Multiplier])
def test_other_published_forms(method):
    result = decomp.solve(sdmp1.build(), method=method.published(), blocks=sdmp1.blocks(), tol=1e-5)
    assert result.objective == pytest.approx(sdmp1.OPTIMUM, rel=1e-4)


def one_variable():
    """Roh's example: minimise 2x subject to x >= 3."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None), initialize=5)
    m.f, m.g = pyo.Objective(expr=2 * m.x), pyo.Constraint(expr=3 - m.x <= 0)
    return m


@pytest.mark.parametrize(
    ("method", "path"),
    [
        (decomp.InteriorPenalty.published(), [3 + (r / 2) ** 0.5 for r in (1, 0.1, 0.01)]),
        (decomp.ExteriorPenalty.published(), [3 - 1 / r for r in (1, 10, 100)]),
    ],
)
def test_penalty_paths_in_closed_form(method, path):
    result = decomp.solve(one_variable(), method=method, max_rounds=3)
    assert [line.objective / 2 for line in result.history] == pytest.approx(path, abs=1e-7)


@pytest.mark.parametrize("norm", ["l1", "max"])
def test_exact_penalties_need_only_a_finite_r(norm):
    result = decomp.solve(one_variable(), method=decomp.ExteriorPenalty.published(norm=norm))
    assert (result.status, result.history[-1].penalty) == ("converged", pytest.approx(10))
    assert result.objective == pytest.approx(6)


@pytest.mark.parametrize("norm", ["l1", "max"])
def test_a_kink_is_not_called_converged(norm):
    result = decomp.solve(
        shankar1.build(), method=decomp.ExteriorPenalty(norm=norm), blocks=shankar1.blocks()
    )
    assert result.status == "stalled"
    assert "kink" in result.message


@pytest.mark.parametrize("method", [decomp.SDM, decomp.DirectSDM, decomp.HybridSDM])
@pytest.mark.parametrize("module", [powell, dixon, tridia, wood, rosenbrock])
def test_sdm_at_n_1000(module, method):
    result = decomp.solve(module.build(1000), method=method.published(), tol=1e-3)
    assert result.converged
    assert result.objective < 1e-3
    if method is decomp.SDM and module is not tridia:
        assert result.rounds == 1  # Theorem 2.4


@pytest.mark.parametrize("criterion", ["I", "II", "III"])
@pytest.mark.parametrize("method", [decomp.SDM, decomp.DirectSDM])
def test_sdm_criteria(method, criterion):
    result = decomp.solve(
        tridia.build(20), method=method.published(criterion=criterion), blocks=5, tol=1e-4
    )
    assert result.history[-1].dual_residual <= 1e-4 < result.history[-2].dual_residual
    assert result.objective < 1e-4


@pytest.mark.parametrize("row", range(5))
def test_modified_csso_solves_table_3(row):
    cells = [run_cell(TABLES["III"], row, column) for column in range(5)]
    assert [(cell.code, cell.converged) for cell in cells] == [("C", True)] * 5


@pytest.mark.parametrize(("table", "row"), [("I", 1), ("I", 2), ("I", 3), ("I", 4), ("V", 4)])
def test_csso_fails_where_the_paper_does_and_says_so(table, row):
    cells = [run_cell(TABLES[table], row, column) for column in range(5)]
    assert not any(cell.code == "C" or cell.converged for cell in cells)
    if table == "I" and row < 3:
        assert [cell.code for cell in cells] == ["WR", "IF", "WC", "WC", "IF"]


@pytest.mark.parametrize("order", ["jacobi", "gauss-seidel"])
def test_sequential_decomposition_stops_at_a_wrong_point_if_coupled(order):
    def run(beta):
        return decomp.solve(
            shankar1.build(beta, (1, 3)),
            method=decomp.Sequential.published(order=order),
            blocks=shankar1.blocks(),
        )

    assert run(0).converged
    coupled = run(0.5)
    # Block 1 ignores the second constraint and goes to x1 = 0, which forces x2 = 2.
    assert (coupled.status, coupled.objective) == ("stalled", pytest.approx(4, abs=1e-6))
    assert coupled.rounds == {"jacobi": 3, "gauss-seidel": 2}[order]


@pytest.mark.parametrize("natural", [True, False])
def test_csso_with_behaviour_variables(natural):
    model = shankar1.build(0.5)
    model.y = pyo.Var(initialize=6)
    model.h = pyo.Constraint(expr=model.y == 2 * model.x[2])
    model.g[2].set_value(0.5 * model.x[1] + model.y / 2 >= 2)
    blocks = {"S1": ["x[1]", "g[1]"], "S2": ["x[2]", "y", "h", "g[2]"]}
    result = decomp.solve(
        model, method=decomp.CSSO(natural_constraints=natural), blocks=blocks, tol=1e-4
    )
    assert result.converged
    assert result.objective == pytest.approx(3.2, rel=1e-4)
