"""`infeasible` and `diverged` are given to the models that deserve them, and to no others."""

import re
from dataclasses import dataclass

import pytest
from pyomo.environ import exp, log, sqrt, tanh

import pyomo_decomp as decomp
from pyomo_decomp.status import Status, Stop
from pyomo_decomp.structure import merging
from tests.small import POSITIVE, model
from tests.support import replaying

# The model, and what the message must name.
INFEASIBLE = {
    "a disc and a line": (
        ([0, 0], lambda x, y: x + y, lambda x, y: [x * x + y * y <= 1, x + y >= 3, x <= 9]),
        {"c[1]", "c[2]"}),
    "tiny rows": (
        ([0, 0], None, lambda x, y: [1e-9 * (x + y) <= 1e-9, 1e-9 * (x + y) >= 2e-9]),
        {"c[1]", "c[2]"}),
    "huge variables": (
        ([0, 0], lambda x, y: x + y, lambda x, y: [x + y >= 3e9], (0, 1e9)),
        {"c[1]", "x[0]", "x[1]"}),
    "traces": (([1, 1], None, lambda x, y: [x * y == 1e-14], (0, 1e-8)), {"c[1]", "x[0]", "x[1]"}),
    "unbounded too": (
        ([0, 0, 0], lambda x, y, z: -z, lambda x, y, z: [x + y <= 1, x + y >= 2]),
        {"c[1]", "c[2]"}),
}  # fmt: skip
UNBOUNDED = {
    "a ray": ([0, 0], lambda x, y: -x - y, lambda x, y: [x - y <= 1, y - x <= 1], POSITIVE),
    "a slight slope": ([0, 0], lambda x, y: (y - 1) ** 2 - 1e-9 * x, lambda x, y: [], POSITIVE),
    "a root": ([1, 1], lambda x, y: (y - 1) ** 2 - sqrt(x), lambda x, y: [], POSITIVE),
    "a parabola": ([1, 1], lambda x, y: -x, lambda x, y: [y == x * x]),
}
# The model, and its optimum.
SOLVABLE = {
    "a far linear limit": (([1, 1], lambda x, y: -x, lambda x, y: [1e-15 * x <= y, y <= 2]), -2e15),
    "a far curved limit": (
        ([1, 1], lambda x, y: -x, lambda x, y: [log(x) <= y, y <= 35], POSITIVE), -exp(35)),
    "a chain of growth": (
        ([1] * 16, lambda *x: -x[15],
         lambda *x: [x[0] <= 1, *(x[i + 1] <= 10 * x[i] for i in range(15))]), -1e15),
    "a far feasible set": (
        ([0, 0], lambda x, y: y * y + 1, lambda x, y: [1e-10 * x + y >= 1], {1: (-1, 0)}), 1),
    "a start on a plateau": (([30], None, lambda x: [tanh(x) == 0.5]), 0),
    "a start at a local minimum of the violation": (([1], None, lambda x: [x**3 - 3 * x == -3]), 0),
    "a start with no slope": (
        ([0, 0, 0], lambda x, y, z: x + y + z, lambda x, y, z: [x * y * z >= 8], POSITIVE), 6),
}  # fmt: skip


def named(result):
    return set(re.findall(r"'([cx]\[\d+\])'", result.message))


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible_names_the_conflict_and_nothing_else(name):
    arguments, culprits = INFEASIBLE[name]
    result = decomp.solve(model(*arguments), method="newton")
    assert (result.status, named(result)) == ("infeasible", culprits)


def test_a_conflict_through_every_block_and_batch(monkeypatch):
    monkeypatch.setattr(merging, "_SMALLEST_BATCH", 1)

    def rows(*x):
        return [*(x[i + 1] >= x[i] + 1 for i in range(6)), x[3] + x[7] <= 50]

    m = model([0] * 8, lambda *x: sum(v * v for v in x), rows, {0: POSITIVE, 6: (None, 3)})
    blocks = {"a": ["c[1]", "c[2]"], "b": ["c[3]", "c[4]", "c[7]"], "c": ["c[5]", "c[6]"]}
    result = decomp.solve(m, blocks=blocks)
    assert result.status == "infeasible"
    assert named(result) == {*(f"c[{i}]" for i in range(1, 7)), "x[0]", "x[6]"}
    assert "lower bound of 'x[0]' (a)" in result.message
    assert "upper bound of 'x[6]' (c)" in result.message


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name):
    result = decomp.solve(model(*UNBOUNDED[name]), method="newton")
    assert (result.status, result.rounds < 300) == ("diverged", True)


@pytest.mark.parametrize("name", SOLVABLE)
def test_solvable_models_are_solved(name):
    arguments, optimum = SOLVABLE[name]
    result = decomp.solve(model(*arguments), method="newton")
    assert (result.status, result.objective) == ("converged", pytest.approx(optimum, rel=1e-5))


@pytest.mark.parametrize(
    "arguments",
    [
        ([1], lambda x: 1e5 / x),
        ([1], lambda x: -x / (1e10 + x)),
        ([1], lambda x: 1e-17 * x * x - x),
        ([1], lambda x: -x, lambda x: [1e-17 * x <= 1]),
    ],
    ids=["decays", "saturates", "turns up", "meets a row"],
)
def test_feasible_points_that_run_away_on_a_bounded_model(arguments):
    points = [[10.0**power] for power in range(1, 17)]
    assert decomp.solve(model(*arguments), method=replaying(points)).status != "diverged"


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_violation_near_the_largest_float_does_not_overflow_the_search():
    m = model([600, 1], None, lambda x, y: [exp(x) + y * y == 2])
    result = decomp.solve(m, method=replaying([[600, 1]]))
    assert (result.status, result.rounds) == ("stalled", 1)


@dataclass
class NoState:
    pass


def test_a_feasible_point_from_before_resuming_rules_out_infeasible(tmp_path):
    """The feasible set is a narrow well at 20, which no search from 1 finds."""

    def solve(points, **options):
        m = model([1], lambda x: x, lambda x: [x * x / 100 + 1 <= 9 * exp(-50 * (x - 20) ** 2)])
        method = replaying(points, state=NoState())
        return decomp.solve(m, method=method, checkpoint=tmp_path / "c", **options)

    def strays():
        yield [1]
        raise Stop(Status.infeasible, "")

    assert solve([[20]], max_rounds=1).max_violation == 0
    result = solve(strays())
    assert (result.status, result.max_violation) == ("stalled", 0)
