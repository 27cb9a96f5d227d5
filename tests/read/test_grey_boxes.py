import json
import os
import subprocess
import sys
import threading
import time
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.others import pounce
from pyomo_decomp.algebra.secant import SecantHessian
from pyomo_decomp.api.box_placement import place_boxes
from pyomo_decomp.models import portal_frame_box, sellar
from pyomo_decomp.read.model import read_model
from pyomo_decomp.subproblems import nlp
from pyomo_decomp.workers.pool import Pool
from tests.read.boxes import ExternalGreyBoxBlock, Formula, plant, single
from tests.read.test_expressions import hessian_of
from tests.support import COORDINATING, names, printed


@cache
def algebraic_plant(price=3, feed=2):
    model = plant(grey=False)
    model.price, model.stage[0].inputs["u0"].value = price, feed
    pyo.assert_optimal_termination(pounce().solve(model, options={"tol": 1e-9}))
    return model


@pytest.mark.parametrize("hessians", [True, False])
@pytest.mark.parametrize("method", ["auto", *COORDINATING])
def test_sellars_problem(method, hessians):
    model = sellar.build(hessians)
    result = decomp.solve(model, method=method, compare=method == "auto")
    assert (result.status, result.objective) == ("converged", pytest.approx(3.18339, abs=1e-5))
    assert model.z[1].value == pytest.approx(1.9776, abs=1e-4)
    assert [block.name for block in result.decomposition.blocks] == ["first", "second"]
    assert all((use.hessians > 0) == hessians for use in result.grey_boxes.values())
    assert method != "auto" or result.comparison.verdict == "same solution"


@pytest.mark.parametrize("hessians", [True, False])
@pytest.mark.parametrize("method", ["auto", "alc", "dual-admm", "sdmp"])
def test_portal_frame(method, hessians):
    """The next local optimum, with one beam's flanges swapped, is 0.9 % above the best."""
    model, blocks = portal_frame_box.build(hessians), portal_frame_box.blocks()
    result = decomp.solve(model, method=method, blocks=blocks)
    assert (result.status, result.objective) == ("converged", pytest.approx(0.129665, rel=1e-5))


@pytest.mark.parametrize("build", [sellar.build, portal_frame_box.build])
def test_a_given_hessian_is_that_of_the_jacobian(build):
    reading = read_model(build())
    rows, x = reading.problem.rows, reading.start
    y = np.cos(np.arange(len(rows))) * (np.arange(len(rows)) >= reading.n_constraints)
    ours, steps = hessian_of(rows, x, y), 1e-6 * np.eye(len(x))
    expected = [(rows.gradient(x + h, y) - rows.gradient(x - h, y)) / 2e-6 for h in steps]
    assert ours == pytest.approx(np.array(expected), abs=1e-6)


def test_secant_updates_recover_the_hessians_of_quadratics():
    random, secant = np.random.default_rng(0), SecantHessian()
    halves, weights = random.normal(size=(3, 5, 5)), np.array([1.0, -2.0, 0.5])
    hessians = halves + halves.transpose(0, 2, 1)
    secant.note(np.full(5, 1e3), np.full((3, 5), 1e100))  # a wild trial point
    for x in random.uniform(-1, 1, size=(12, 5)):
        secant.note(x, hessians @ x)
    found = secant.weighted(x, hessians @ x, weights)
    assert found == pytest.approx(np.tensordot(weights, hessians, 1))


@pytest.mark.parametrize("method", COORDINATING)
def test_indexed_boxes_are_called_once_at_a_point_and_within_bounds(method):
    model = plant()
    result = decomp.solve(model, method=method)
    assert result.converged
    assert result.objective == pytest.approx(algebraic_plant().f(), rel=1e-5)
    for stage in model.stage.values():
        seen = stage.get_external_model().seen
        assert len(seen) == len(set(seen)) == result.grey_boxes[stage.name].calls
        assert (np.array(seen) >= 0).all() and (np.array(seen) <= (3, 0.6, 3)).all()
    document = json.loads(result.to_json())
    assert document["grey_boxes"]["stage[2]"]["calls"] == len(seen)
    assert f"stage[2]: {len(seen)} calls" in str(result)


def test_large_blocks_get_the_same_derivatives_of_a_box(monkeypatch):
    expected = decomp.solve(portal_frame_box.build(), method="alc", blocks=1)
    monkeypatch.setattr(nlp, "_MAX_EXPANDED", 0)
    result = decomp.solve(portal_frame_box.build(), method="alc", blocks=1)
    assert (result.status, result.objective) == ("converged", pytest.approx(expected.objective))
    assert result.grey_boxes["frame"].calls == expected.grey_boxes["frame"].calls


def test_an_output_is_minimised_along_a_curved_valley():
    m, box = pyo.ConcreteModel(), Formula(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2, 2)
    m.code = ExternalGreyBoxBlock(external_model=box)
    m.code.inputs.set_values({"u0": -1.2, "u1": 1})
    m.f = pyo.Objective(expr=m.code.outputs["y0"])
    assert decomp.solve(m, method="newton").converged
    assert [v.value for v in m.code.inputs.values()] == pytest.approx([1, 1])
    assert len(box.seen) < 100


def test_blocks_may_share_one_external_model_and_an_input_may_repeat():
    m, box = pyo.ConcreteModel(), Formula(lambda a, b: (a - 1) ** 2 + a * b, 2)
    m.x, m.y = pyo.Var([0, 1], initialize=3), pyo.Var([0, 1])
    m.four = pyo.Var()
    m.four.fix(4)
    m.code = ExternalGreyBoxBlock([0, 1, 2])
    m.code[0].set_external_model(box, [m.x[0], m.x[0]], [m.y[0]])
    m.code[1].set_external_model(box, [m.x[1], m.four], [m.y[1]])
    m.code[2].set_external_model(box, [m.four, m.four])
    m.f = pyo.Objective(expr=m.y[0] + m.y[1])
    assert decomp.solve(m).objective == pytest.approx(0.5)
    found = m.x[0].value, m.x[1].value, m.code[2].outputs["y0"].value
    assert found == pytest.approx((0.5, -1, 25))


@pytest.mark.parametrize("method", ["newton", "alc"])
def test_a_box_with_an_objective_and_a_constraint_on_its_block(method):
    class Bowl(Formula):
        def has_objective(self):
            return True

        def evaluate_objective(self):
            return float(np.sum(np.square(self.seen[-1])))

        def evaluate_grad_objective(self):
            return 2 * np.array(self.seen[-1])

        def finalize_block_construction(self, block):
            block.least = pyo.Constraint(expr=block.outputs["y0"] >= 2)

    m = pyo.ConcreteModel()
    m.code = ExternalGreyBoxBlock(external_model=Bowl(lambda a, b: a + b, 2))
    assert decomp.solve(m, method=method).objective == pytest.approx(2)


def test_a_box_is_never_cut_and_is_named_in_a_partition_file(tmp_path):
    def homes(plan):
        rows = ((block.name, row.name) for block in plan.blocks for row in block.constraints)
        return sorted({(row.partition(".")[0], block) for block, row in rows if "stage" in row})

    model = plant()
    apart = {kind: [f"stage[*].outputs[{kind}]"] for kind in ("y0", "y1")}
    for blocks in (2, 5, apart):
        plan = decomp.decompose(model, blocks=blocks)
        assert [box for box, _ in homes(plan)] == ["stage[0]", "stage[1]", "stage[2]"]
        assert set(names(plan.coupling_constraints)) <= {"pipe[1]", "pipe[2]"}
        plan.save(tmp_path / "blocks.toml")
        assert homes(decomp.decompose(model, blocks=tmp_path / "blocks.toml")) == homes(plan)


def test_a_submodel_shows_the_box():
    model = sellar.build()
    submodel = decomp.decompose(model, blocks=sellar.blocks()).submodel("second")
    assert "second.y2(" in printed(submodel)
    assert pyo.value(submodel.second.output_constraints["y2"].body) == 1 + 5 + 2 - 1


def fail(*_):
    raise OSError("no licence")


@pytest.mark.parametrize("method", ["newton", "alc"])
@pytest.mark.parametrize("fault", ["raises", "NaN", "Jacobian"])
def test_a_failure_at_a_trial_point_shortens_the_step(fault, method):
    def value(x):
        if x < -0.5 and fault != "Jacobian":
            return np.nan if fault == "NaN" else fail()
        return np.hypot(1, x) if x > -0.5 else -9.0

    box = Formula(value, 1, jacobian=lambda x: [[x / np.hypot(1, x) if x > -0.5 else fail()]])
    result = decomp.solve(single(box, start=4), method=method)
    assert (result.status, result.objective) == ("converged", pytest.approx(1))
    assert result.grey_boxes["code"].failures == sum(x < -0.5 for (x,) in box.seen) > 0


@pytest.mark.parametrize(
    ("box", "expected"),
    [
        (Formula(fail, 1), r"'code' fails at the start: at \(u0=1\) it raised OSError"),
        (Formula(lambda x: np.nan, 1), "'code' fails at the start: .* gave nan for y0"),
        (Formula(lambda x: (x, x), 1), r"'code', evaluate_outputs\(\) returned shape \(2,\)"),
        (
            Formula(np.square, 1, jacobian=lambda x: [[2 * x, 0]]),
            r"'code', evaluate_jacobian_outputs\(\) returned shape \(1, 2\), where \(1, 1\)",
        ),
    ],
)
def test_a_faulty_box_is_named_after_one_call(box, expected):
    with pytest.raises(decomp.ModelError, match=expected):
        decomp.solve(single(box))
    assert len(box.seen) == 1


@pytest.mark.parametrize("method", ["newton", "alc"])
def test_a_hessian_of_the_wrong_shape_is_named(method):
    box = Formula(np.square, 1)
    box.evaluate_hessian_outputs = lambda: np.eye(2)
    with pytest.raises(decomp.ModelError, match=r"'code', evaluate_hessian_outputs.*\(2, 2\)"):
        decomp.solve(single(box), method=method)


def test_a_box_with_no_model_or_with_an_external_solver_is_refused():
    model = sellar.build()
    with pytest.raises(decomp.ModelError, match=r"'first' is Python code.*embedded"):
        decomp.solve(model, solver=pounce())
    model.empty = ExternalGreyBoxBlock()
    with pytest.raises(decomp.ModelError, match="'empty' has no external model"):
        decomp.solve(model)
    model.empty.deactivate()
    assert decomp.solve(model).converged


@pytest.mark.parametrize("method", ["auto", "alc"])
@pytest.mark.parametrize("slope", [lambda x: 2 * (2 - x), lambda x: 2 * x, lambda x: 1.0 + 0 * x])
def test_a_stall_or_a_false_optimum_is_traced_to_a_wrong_jacobian(slope, method):
    model = single(Formula(lambda x: (x - 2) ** 2, 1, jacobian=lambda x: [[slope(x)]]))
    model.x.bounds = -50, 50
    result = decomp.solve(model, method=method, max_rounds=100)
    assert result.status == "stalled"
    assert "Jacobian of grey box 'code' is wrong" in result.message
    assert "for 'y0' by 'u0'" in result.message


def test_a_jacobian_by_forward_differences_is_good_enough():
    def value(x):
        return np.exp(x) - 2 * x

    box = Formula(value, 1, jacobian=lambda x: [[(value(x + 1e-7) - value(x)) / 1e-7]])
    result = decomp.solve(single(box))
    assert (result.status, result.objective) == ("converged", pytest.approx(2 - 2 * np.log(2)))


def test_an_approximate_hessian_excuses_nothing_in_the_check(monkeypatch):
    monkeypatch.setattr(SecantHessian, "weighted", lambda *_: np.full((1, 1), 1e30))
    result = decomp.solve(
        single(Formula(lambda x: (x - 2) ** 2, 1)), method="newton", max_rounds=80
    )
    assert (result.converged, result.objective) == (False, pytest.approx(1))


def test_a_right_jacobian_is_not_blamed():
    model = plant()
    model.impossible = pyo.Constraint(expr=model.stage[0].outputs["y0"] >= 5)
    result = decomp.solve(model)
    assert result.status == "infeasible"
    assert "'impossible'" in result.message and "Jacobian" not in result.message


@pytest.mark.parametrize("method", ["auto", "alc"])
def test_boxes_that_wait_run_at_the_same_time_only_if_workers_are_asked_for(method, monkeypatch):
    threads, set_inputs = set(), sellar.First.set_input_values

    def noting(self, values):
        threads.add(threading.get_ident())
        set_inputs(self, values)

    for discipline in (sellar.First, sellar.Second):
        monkeypatch.setattr(discipline, "set_input_values", noting)
    alone = decomp.solve(sellar.build(delay=0.005), method=method)
    assert threads == {threading.get_ident()}
    together = decomp.solve(sellar.build(delay=0.005), method=method, workers=2)
    assert len(threads) > 1
    assert (together.objective, together.rounds) == (alone.objective, alone.rounds)


def test_boxes_run_in_worker_processes_and_their_calls_are_counted():
    model = plant()
    result = decomp.solve(model, method="alc", workers=2)
    assert result.objective == pytest.approx(algebraic_plant().f(), rel=1e-5)
    for stage in model.stage.values():
        assert len(stage.get_external_model().seen) <= 2
        assert result.grey_boxes[stage.name].calls > result.rounds


@pytest.mark.skipif(not os.path.exists("/proc/thread-self/schedstat"), reason="needs Linux")
def test_a_box_that_queues_for_a_processor_is_not_taken_for_one_that_waits():
    def computing(x):
        until = time.thread_time() + 0.02
        while time.thread_time() < until:
            pass
        return x**2

    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    spin = [sys.executable, "-S", "-c", "print(flush=True)\nwhile True: pass"]
    rivals = [subprocess.Popen(spin, stdout=subprocess.PIPE) for _ in range(3)]
    try:
        for rival in rivals:
            rival.stdout.readline()
        reading = read_model(single(Formula(computing, 1)))
    finally:
        for rival in rivals:
            rival.kill()
            rival.communicate()
        os.sched_setaffinity(0, cores)
    pool = Pool(2, None, None)
    place_boxes(reading.boxes, pool)
    assert reading.boxes[0].use.calls == 1 and pool.remote


@pytest.mark.parametrize("method", ["newton", "alc"])
def test_boxes_in_parts(method):
    def build(centre):
        return single(Formula(lambda x: np.cosh(x - centre), 1))

    result = decomp.solve_parts(
        build, [1, 3], links=lambda _, m: {"x": m.x}, method=method, compare=True
    )
    assert (result.linked["x"], result.objective) == pytest.approx((2, 2 * np.cosh(1)), rel=1e-5)
    assert list(result.grey_boxes) == ["code of part 1", "code of part 3"]
    assert result.comparison.verdict == "same solution"


def test_sensitivities_need_no_hessian():
    model, step = plant(), 1e-3
    result = decomp.solve(model, tol=1e-9)
    found = result.sensitivity(
        model.stage[2].inputs["u1"], [model.price, model.stage[0].inputs["u0"]]
    )
    expected = [
        np.subtract(*(algebraic_plant(*point).stage[2].inputs["u1"].value for point in pair))
        for pair in (((3 + step, 2), (3 - step, 2)), ((3, 2 + step), (3, 2 - step)))
    ]
    assert min(map(abs, expected)) > step / 100
    assert found[0] == pytest.approx(np.array(expected) / (2 * step), abs=1e-5)


def test_a_box_that_changed_between_solves_is_not_served_stale():
    box = Formula(lambda x: (x - 1) ** 2 + 1, 1)
    model = single(box)
    assert decomp.solve(model, method="alc").objective == pytest.approx(1)
    box.function = lambda x: (x - 1) ** 2 + 7
    assert decomp.solve(model, method="alc").objective == pytest.approx(7)
