"""Models on which a wrong point has small absolute errors. Each solution is a closed form."""

import math

import pytest
from pyomo.environ import exp, log

import pyomo_decomp as decomp
from pyomo_decomp.read.model import read_model
from tests.small import POSITIVE, model
from tests.support import replaying, values


def in_tiny_units(x, y):
    return (1e8 * x - 1) ** 2 + (1e8 * y - 2) ** 2


# The model, its solution, and wrong points.
CASES = {
    "tiny objective": (
        ([3, 3], lambda x, y: 1e-12 * ((x - 1) ** 2 + (y - 2) ** 2 + 1)), [1, 2], [[1.1, 2]]),
    "huge objective": (
        ([3, 3], lambda x, y: 1e14 * ((x - 1) ** 2 + (y - 2) ** 2), lambda x, y: [x + y >= 4]),
        [1.5, 2.5], [[1.6, 2.4], [1.5, 2.6]]),
    "large constant": (
        ([3, 3], lambda x, y: 1e9 + x**4 / 4 - x + (y - 2) ** 2), [1, 2], [[1.01, 2]]),
    "optimum zero": (
        ([3, 3], lambda x, y: (x - 1) ** 2 + 100 * (y - x * x) ** 2), [1, 1], [[1.01, 1.0201]]),
    "optimum zero at the origin": (
        ([3, 3], lambda x, y: x + 2 * y, lambda x, y: [x + y <= 5], POSITIVE),
        [0, 0], [[1e-3, 0]]),
    "optimum zero in tiny units": (
        ([3e-7, 3e-7], lambda x, y: (x - 1e-7) ** 2 + (y - x) ** 2),
        [1e-7, 1e-7], [[1.1e-7, 1.1e-7]]),
    "linear program in tiny units": (
        ([3e-8, 3e-8], lambda x, y: x + 2 * y, lambda x, y: [x + y >= 1e-8], POSITIVE),
        [1e-8, 0], [[0, 1e-8], [0, 0], [2e-8, 0]]),
    "optimum that only seems zero": (
        ([3, 3], lambda x, y: x * x + y * y, lambda x, y: [x + y >= 2e-7]),
        [1e-7, 1e-7], [[0, 0], [2e-7, 0]]),
    "inequality in tiny units": (
        ([3e-8, 1e-8], in_tiny_units, lambda x, y: [x >= y]), [1.5e-8, 1.5e-8], [[1e-8, 2e-8]]),
    "equality in tiny units": (
        ([3e-8, 3e-8], in_tiny_units, lambda x, y: [x == y]), [1.5e-8, 1.5e-8], [[1e-8, 2e-8]]),
    "huge variables beside an ordinary one": (
        ([1, 1, 0], lambda x, y, z: (x / 1e9 - 1) ** 2 + (y / 1e9 - 2) ** 2 + (z - 1) ** 2,
         lambda x, y, z: [x == y]),
        [1.5e9, 1.5e9, 1], [[1, 1, 1]]),
    "slight slope to a far bound": (
        ([1, 1, 0], lambda x, y, z: z * z - z - x / 1e9, lambda x, y, z: [x == y],
         {0: (0, 2e9), 1: (0, 1e9)}),
        [1e9, 1e9, 0.5], [[1, 1, 0.5]]),
    "flat valley": (
        ([0, 0], lambda x, y: 1 + (x - y) ** 2 + 1e-11 * (x + y - 2e4) ** 2), [1e4, 1e4], [[1, 1]]),
    "exact penalty": (
        ([0, 0, 0], lambda x, y, s: (x - 1) ** 2 + (y - 2) ** 2 + 1e10 * s,
         lambda x, y, s: [x + y + s >= 4], {2: POSITIVE}),
        [1.5, 2.5, 0], [[2, 2, 0], [1.5, 2.5, 1e-12]]),
    "traces in a product": (
        ([1e-3, 1e-3], None, lambda h, o: [h * o == 1e-14, h == o], POSITIVE),
        [1e-7, 1e-7], [[0, 0], [2e-7, 5e-8]]),
    "traces in logarithms": (
        ([1e-3, 1e-3], None, lambda h, o: [log(h) + log(o) == math.log(1e-14), h == o], POSITIVE),
        [1e-7, 1e-7], [[2e-7, 5e-8]]),
    "logarithms of traces": (
        ([-1, -3], None, lambda h, o: [h + o == -32, exp(h) == exp(o)]),
        [-16, -16], [[-15.5, -16.5]]),
    "a trace of a trace": (
        ([1, 1, 1], None, lambda a, b, c: [a == 1, b == 1e-9 * a, c == 1e-3 * b], POSITIVE),
        [1, 1e-9, 1e-12], [[1, 0, 0], [1, 1e-9, 0], [1, 1e-9, 1e-10]]),
    "a product of traces": (
        ([1, 1, 1], None, lambda a, b, c: [a == 1e-5, b == 2e-5, c == a * b], POSITIVE),
        [1e-5, 2e-5, 2e-10], [[1e-5, 2e-5, 0]]),
    "ill-conditioned equations": (
        ([3, 5], None, lambda x, y: [x + y == 2, x + y + 1e-9 * (exp(y) - math.e) == 2]),
        [1, 1], []),
    "ill-conditioned equations in an optimisation": (
        ([3, 5, 0], lambda x, y, z: z * z - 2 * z,
         lambda x, y, z: [x + y == 2, x + y + 1e-9 * (exp(y) - math.e) == 2]),
        [1, 1, 1], []),
}  # fmt: skip


def offered(arguments, point):
    m = model(*arguments)
    ordered = [point[variable.index()] for variable in read_model(m).variables]
    return decomp.solve(m, method=replaying([ordered]), blocks=1).status


@pytest.mark.parametrize("name", CASES)
def test_only_the_solution_passes_and_newton_finds_it(name):
    arguments, solution, wrong = CASES[name]
    assert offered(arguments, solution) == "converged"
    assert [offered(arguments, point) for point in wrong] == ["stalled"] * len(wrong)
    m = model(*arguments)
    assert decomp.solve(m, method="newton", max_rounds=100).converged
    for found, expected in zip(values(m), solution, strict=True):
        assert found == pytest.approx(expected, rel=1e-4, abs=0 if expected else 1e-9)


def test_a_flat_optimum_of_zero_passes():
    m = model([3, 3], lambda x, y: (x - 1) ** 4 + (y - x) ** 6)
    result = decomp.solve(m)
    assert (result.status, result.objective < 1e-9) == ("converged", True)


def test_a_row_may_hold_only_at_infinity():
    result = decomp.solve(model([1], None, lambda r: [1 / r + 1 / r**3 == 0], (1, None)))
    assert (result.status, result.max_violation < 1e-6) == ("converged", True)


def test_rounding_left_in_a_constant_is_no_trace():
    arguments = [1, 1], lambda x, y: (y - 2) ** 2, lambda x, y: [x == 0.1 + 0.2 - 0.3], POSITIVE
    assert offered(arguments, [0, 2]) == "converged"
