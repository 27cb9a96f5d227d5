"""A worker that is replaced has an empty cache, so emptying the cache stands for losing one."""

import gc
import math
import os
import weakref

import pyomo.environ as pyo
import pytest

from pyomo_decomp.batches import group
from pyomo_decomp.workers import host
from tests.parts.cases import (
    CASES,
    FAMILIES,
    METHODS,
    TARGETS,
    TARGETS_ANSWER,
    assert_same,
    builds,
    changed,
    counted,
    reference,
)

POWER_FLOW = CASES["power flow"]
MODELS = weakref.WeakSet()


@pytest.fixture(params=["before a snapshot", "after a snapshot"])
def snapshots(request, monkeypatch):
    if request.param == "after a snapshot":
        monkeypatch.setattr(group, "SNAPSHOT_INTERVAL", 0.0)
    return request.param == "after a snapshot"


def lose_worker(line):
    if line.round in (2, 4):
        host._SOLVES.clear()


@pytest.mark.parametrize("method", METHODS)
def test_the_solve_goes_on(method, snapshots, executor, tmp_path):
    options = {"method": method, "tol": 1e-8, "executor": executor}
    result = counted(POWER_FLOW, tmp_path).solve(callback=lose_worker, **options)
    assert_same(result, reference("power flow"))
    assert set(builds(tmp_path)[0].values()) == {3}
    if method == "newton":
        assert result.collected == POWER_FLOW.solve(**options).collected


def test_external_functions_survive(snapshots, executor):
    def call_out(i, m):
        m.grow = pyo.ExternalFunction(lambda x: math.exp(x / 10))
        m.curve.set_value(m.y == m.grow(m.x))

    result = changed(call_out).solve(executor=executor, callback=lose_worker)
    assert result.collected[0] == pytest.approx(TARGETS_ANSWER)


def the_second_time(change, folder):
    """`change` is applied to part 2 if it has been built before."""
    case = counted(POWER_FLOW, folder)
    return changed(lambda t, m: t == 2 and builds(folder)[0]["2"] > 1 and change(m), case)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.p[0].setub(1.9), "build gave a different model for part 2"),
        (lambda m: m.cost.set_value(m.cost.expr + 1), "build gave a different model for part 2"),
        (lambda m: os.stat("no such data"), "could not be repeated: build failed for part 2"),
    ],
)
def test_a_part_that_cannot_be_built_again(change, words, snapshots, executor, tmp_path):
    result = the_second_time(change, tmp_path).solve(executor=executor, callback=lose_worker)
    assert (result.status, result.rounds, result.collected) == ("block_failed", 2, {})
    assert words in result.message and builds(tmp_path)[0]["2"] == 2
    assert result.objective in [line.objective for line in result.history]


def test_other_initial_values_matter_only_before_a_snapshot(snapshots, executor, tmp_path):
    case = the_second_time(lambda m: m.q[0].set_value(0.1), tmp_path)
    result = case.solve(executor=executor, callback=lose_worker, tol=1e-8)
    if snapshots:
        assert_same(result, reference("power flow"))
    else:
        assert (result.status, "other initial values" in result.message) == ("block_failed", True)


@pytest.mark.parametrize("method", FAMILIES)
def test_a_lost_executor_leaves_the_best_point(method, executor, tmp_path):
    result = counted(POWER_FLOW, tmp_path).solve(
        method=method,
        executor=executor,
        callback=lambda line: line.round == 3 and executor.shutdown(),
    )
    assert (result.status, result.rounds, len(result.linked)) == ("block_failed", 3, 3)
    assert result.objective in [line.objective for line in result.history]
    # The caller must not build what may not fit in it.
    assert set(builds(tmp_path)[0].values()) == {1}


@pytest.mark.parametrize(
    ("options", "status"), [({"collect": None}, "converged"), ({}, "block_failed")]
)
def test_an_executor_lost_in_the_last_round(options, status, executor):
    last = TARGETS.solve().rounds
    result = TARGETS.solve(
        executor=executor,
        callback=lambda line: line.round == last and executor.shutdown(),
        **options,
    )
    assert (result.status, result.linked) == (status, pytest.approx({"x": 1.5}))


def note_model(part, model):
    MODELS.add(model)


def test_no_model_outlives_a_solve(where):
    alive = []
    result = changed(note_model).solve(callback=lambda _: alive.append(len(MODELS)), **where)
    gc.collect()
    assert (result.converged, set(alive), len(MODELS)) == (True, {4}, 0)
