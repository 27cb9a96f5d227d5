"""Standard test problems, written from their formulas.

The "hs" names follow Hock and Schittkowski's numbering. No published optimum is relied on: the
benchmark compares with all-in-one Ipopt on the very model that is written here.
"""

from functools import partial
from itertools import pairwise
from math import pi, prod

import pyomo.environ as pyo
from pyomo.environ import asin, cos, exp, log, sin, sqrt


def from_formulas(start, formulas, lower=None, upper=None):
    """`formulas` takes the variables, and gives the objective and then each constraint."""

    def bounds(_, i):
        return tuple(side[i] if isinstance(side, tuple) else side for side in (lower, upper))

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)), bounds=bounds)
    objective, *constraints = formulas(*m.x.values())
    m.f, m.c = pyo.Objective(expr=objective), pyo.ConstraintList()
    for constraint in constraints:
        m.c.add(constraint)
    return m


def hs108(*x):
    a, b, c, d, e, f, g, h, i = x
    yield -0.5 * (a * d - b * c + c * i - e * i + e * h - f * g)
    for p, q in ((c, d), (i, 0), (e, f), (a, b - i), (a - e, b - f), (a - g, b - h)):
        yield p**2 + q**2 <= 1
    for p, q in ((c - e, d - f), (c - g, d - h), (g, h - i)):
        yield p**2 + q**2 <= 1
    yield from (a * d - b * c >= 0, c * i >= 0, -e * i >= 0, e * h - f * g >= 0)


def chemical_equilibrium(amount, *x):
    energies = -6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179
    n = [amount(v) for v in x]
    yield sum(v * (c + log(v / sum(n))) for v, c in zip(n, energies, strict=True))
    yield n[0] + 2 * n[1] + 2 * n[2] + n[5] + n[9] == 2
    yield n[3] + 2 * n[4] + n[5] + n[6] == 1
    yield n[2] + n[6] + n[7] + 2 * n[8] + n[9] == 1


def hs113(a, b, c, d, e, f, g, h, i, j):
    squares = (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2 + 2 * (f - 1) ** 2 + 5 * g**2
    squares += 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2
    yield a**2 + b**2 + a * b - 14 * a - 16 * b + squares + 45
    yield 4 * a + 5 * b - 3 * g + 9 * h <= 105
    yield 10 * a - 8 * b - 17 * g + 2 * h <= 0
    yield -8 * a + 2 * b + 5 * i - 2 * j <= 12
    yield 3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d <= 120
    yield 5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d <= 40
    yield 0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f <= 30
    yield a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f <= 0
    yield -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j <= 0


def alkylation(a, b, c, d, e, f, g, h, i, j):
    yield 5.04 * a + 0.035 * b + 10 * c + 3.36 * e - 0.063 * d * g
    for estimate, actual, slack in (
        (35.82 - 0.222 * j, i, 0.9),
        (-133 + 3 * g, j, 0.99),
        (1.12 * a + 0.13167 * a * h - 0.00667 * a * h**2, d, 0.99),
        (57.425 + 1.098 * h - 0.038 * h**2 + 0.325 * f, g, 0.99),
    ):
        yield from (estimate >= slack * actual, estimate <= actual / slack)
    yield from (1.22 * d == a + e, 98000 * c / (d * i + 1000 * c) == f, (b + e) / a == h)


def hanging_chain(*x):
    points = [(0, 0), *zip(x[::2], x[1::2], strict=True), (1, 0.3)]
    yield sum(height for _, height in points)
    for (a, b), (c, d) in pairwise(points):
        yield (a - c) ** 2 + (b - d) ** 2 == (2 / len(points)) ** 2


def electrons(*x):
    points = [x[i : i + 3] for i in range(0, len(x), 3)]
    pairs = [(p, q) for i, p in enumerate(points) for q in points[:i]]
    yield sum(1 / sqrt(sum((a - b) ** 2 for a, b in zip(p, q, strict=True))) for p, q in pairs)
    yield from (sum(a**2 for a in p) == 1 for p in points)


def chained_rosenbrock(*x):
    yield sum(100 * (a**2 - b) ** 2 + (a - 1) ** 2 for a, b in pairwise(x))
    for a, b, c in zip(x, x[1:], x[2:], strict=False):
        yield 3 * b**3 + 2 * c + sin(b - c) * sin(b + c) + 4 * b - a * exp(a - b) == 8


def redundant_flow(*x):
    """A transport problem: one of its balance rows follows from the others."""
    yield sum((1 + i % 4) * v + 0.1 * v**3 for i, v in enumerate(x))
    yield from (sum(x[4 * i : 4 * i + 4]) == 4 for i in range(3))
    yield from (sum(x[j::4]) == 3 for j in range(4))


_TABLE = {
    "hs008": ((2, 1), lambda a, b: (-1, a**2 + b**2 == 25, a * b == 9)),
    "hs014": (
        (2, 2),
        lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, a**2 / 4 + b**2 <= 1, a - 2 * b == -1),
    ),
    "hs015": (
        (-2, 1),
        lambda a, b: (100 * (b - a**2) ** 2 + (1 - a) ** 2, a * b >= 1, a + b**2 >= 0),
        None,
        (0.5, None),
    ),
    "hs018": ((2, 2), lambda a, b: (a**2 / 100 + b**2, a * b >= 25, a**2 + b**2 >= 25), (2, 0), 50),
    "hs019": (
        (20.1, 5.84),
        lambda a, b: (
            (a - 10) ** 3 + (b - 20) ** 3,
            (a - 5) ** 2 + (b - 5) ** 2 >= 100,
            (b - 5) ** 2 + (a - 6) ** 2 <= 82.81,
        ),
        (13, 0),
        100,
    ),
    "hs023": (
        (3, 1),
        lambda a, b: (
            a**2 + b**2,
            a + b >= 1,
            a**2 + b**2 >= 1,
            9 * a**2 + b**2 >= 9,
            a**2 >= b,
            b**2 >= a,
        ),
        -50,
        50,
    ),
    "hs032": (
        (0.1, 0.7, 0.2),
        lambda a, b, c: (
            (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
            6 * b + 4 * c - a**3 >= 3,
            a + b + c == 1,
        ),
        0,
    ),
    "hs034": ((0, 1.05, 2.9), lambda a, b, c: (-a, b >= exp(a), c >= exp(b)), 0, (100, 100, 10)),
    "hs039": ((2,) * 4, lambda a, b, c, d: (-a, b - a**3 - c**2 == 0, a**2 - b - d**2 == 0)),
    "hs040": (
        (0.8,) * 4,
        lambda a, b, c, d: (-a * b * c * d, a**3 + b**2 == 1, a**2 * d == c, d**2 == b),
    ),
    "hs043": (
        (0,) * 4,
        lambda a, b, c, d: (
            a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
            a**2 + b**2 + c**2 + d**2 + a - b + c - d <= 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d <= 10,
            2 * a**2 + b**2 + c**2 + 2 * a - b - d <= 5,
        ),
    ),
    "hs046": (
        (0.5**0.5, 1.75, 0.5, 2, 2),
        lambda a, b, c, d, e: (
            (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
            a**2 * d + sin(d - e) == 1,
            b + c**4 * d**2 == 2,
        ),
    ),
    "hs047": (
        (2, 2**0.5, -1, 2 - 2**0.5, 0.5),
        lambda a, b, c, d, e: (
            (a - b) ** 2 + (b - c) ** 3 + (c - d) ** 4 + (d - e) ** 4,
            a + b**2 + c**3 == 3,
            b - c**2 + d == 1,
            a * e == 1,
        ),
    ),
    "hs055": (
        (1, 2, 0, 0, 0, 2),
        lambda a, b, c, d, e, f: (
            a + 2 * b + 4 * e + exp(a * d),
            a + 2 * b + 5 * e == 6,
            a + b + c == 3,
            d + e + f == 2,
            a + d == 1,
            b + e == 2,
            c + f == 2,
        ),
        0,
        (1, None, None, 1, None, None),
    ),
    "hs056": (
        (1, 1, 1, *[asin((1 / 4.2) ** 0.5)] * 3, asin((5 / 7.2) ** 0.5)),
        lambda a, b, c, d, e, f, g: (
            -a * b * c,
            a == 4.2 * sin(d) ** 2,
            b == 4.2 * sin(e) ** 2,
            c == 4.2 * sin(f) ** 2,
            a + 2 * b + 2 * c == 7.2 * sin(g) ** 2,
        ),
    ),
    "hs061": (
        (0, 0, 0),
        lambda a, b, c: (
            4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
            3 * a - 2 * b**2 == 7,
            4 * a - c**2 == 11,
        ),
    ),
    "hs063": (
        (2, 2, 2),
        lambda a, b, c: (
            1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
            8 * a + 14 * b + 7 * c == 56,
            a**2 + b**2 + c**2 == 25,
        ),
        0,
    ),
    "hs071": (
        (1, 5, 5, 1),
        lambda a, b, c, d: (
            a * d * (a + b + c) + c,
            a * b * c * d >= 25,
            a**2 + b**2 + c**2 + d**2 == 40,
        ),
        1,
        5,
    ),
    "hs072": (
        (1,) * 4,
        lambda a, b, c, d: (
            1 + a + b + c + d,
            4 / a + 2.25 / b + 1 / c + 0.25 / d <= 0.0401,
            0.16 / a + 0.36 / b + 0.64 / c + 0.64 / d <= 0.010085,
        ),
        0.001,
        (4e5, 3e5, 2e5, 1e5),
    ),
    "hs074": (
        (0,) * 4,
        lambda a, b, c, d: (
            3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
            (-0.55, d - c, 0.55),
            1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 == a,
            1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 == b,
            1000 * (sin(d - 0.25) + sin(d - c - 0.25)) == -1294.8,
        ),
        (0, 0, -0.55, -0.55),
        (1200, 1200, 0.55, 0.55),
    ),
    "hs077": (
        (2,) * 5,
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
            a**2 * d + sin(d - e) == 8**0.5,
            b + c**4 * d**2 == 8 + 2**0.5,
        ),
    ),
    "hs078": (
        (-2, 1.5, 2, -1, -1),
        lambda *x: (
            prod(x),
            sum(v**2 for v in x) == 10,
            x[1] * x[2] == 5 * x[3] * x[4],
            x[0] ** 3 + x[1] ** 3 == -1,
        ),
    ),
    "hs079": (
        (2,) * 5,
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4,
            a + b**2 + c**3 == 2 + 18**0.5,
            b - c**2 + d == 8**0.5 - 2,
            a * e == 2,
        ),
    ),
    "hs083": (
        (78, 33, 27, 27, 27),
        lambda a, b, c, d, e: (
            5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141,
            (0, 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e, 92),
            (90, 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2, 110),
            (20, 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d, 25),
        ),
        (78, 33, 27, 27, 27),
        (102, 45, 45, 45, 45),
    ),
    "hs100": (
        (1, 2, 0, 4, 0, 1, 1),
        lambda a, b, c, d, e, f, g: (
            (a - 10) ** 2
            + 5 * (b - 12) ** 2
            + c**4
            + 3 * (d - 11) ** 2
            + 10 * e**6
            + 7 * f**2
            + g**4
            - 4 * f * g
            - 10 * f
            - 8 * g,
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e <= 127,
            7 * a + 3 * b + 10 * c**2 + d - e <= 282,
            23 * a + b**2 + 6 * f**2 - 8 * g <= 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g <= 0,
        ),
    ),
    "hs104": (
        (6, 3, 0.4, 0.2, 6, 6, 1, 0.5),
        lambda a, b, c, d, e, f, g, h: (
            0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b,
            0.0588 * e * g + 0.1 * a <= 1,
            0.0588 * f * h + 0.1 * a + 0.1 * b <= 1,
            4 * c / e + 2 / (c**0.71 * e) + 0.0588 * g / c**1.3 <= 1,
            4 * d / f + 2 / (d**0.71 * f) + 0.0588 * h / d**1.3 <= 1,
        ),
        0.1,
        10,
    ),
    "hs106": (
        (5000, 5000, 5000, 200, 350, 150, 225, 425),
        lambda a, b, c, d, e, f, g, h: (
            a + b + c,
            0.0025 * (d + f) <= 1,
            0.0025 * (e + g - d) <= 1,
            0.01 * (h - e) <= 1,
            a * f - 833.33252 * d - 100 * a >= -83333.333,
            b * g - 1250 * e - b * d + 1250 * d >= 0,
            c * h - c * e + 2500 * e >= 1.25e6,
        ),
        (100, 1000, 1000, *[10] * 5),
        (*[1e4] * 3, *[1000] * 5),
    ),
    "hs108": ((1,) * 9, hs108, (*[None] * 8, 0)),
    "hs111": ((-2.3,) * 10, partial(chemical_equilibrium, exp), -100, 100),
    "hs112": ((0.1,) * 10, partial(chemical_equilibrium, lambda v: v), 1e-6),
    "hs113": ((2, 3, 5, 5, 1, 2, 7, 3, 6, 10), hs113),
    "hs114": (
        (1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145),
        alkylation,
        (*[1e-5] * 5, 85, 90, 3, 1.2, 145),
        (2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162),
    ),
    # Every interior point method without a restoration phase fails on this one.
    "needs restoration": (
        (-2, 3, 1),
        lambda a, b, c: (a, a**2 - b == 1, a - c == 0.5),
        (None, 0, 0),
    ),
    "no interior": (
        (1,) * 4,
        lambda a, b, c, d: (
            (a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + d**2,
            a * b <= 0,
            c + d >= 2,
            c + d <= 2,
            a + c >= 1,
        ),
        0,
    ),
    "hanging chain": (
        [v for i in range(1, 30) for v in (i / 30, -sin(pi * i / 30) / 2)],
        hanging_chain,
    ),
    "electrons": ([f(i) for i in range(10) for f in (cos, sin, lambda i: i / 10 - 0.4)], electrons),
    "chained Rosenbrock": ((-1.2, 1) * 30, chained_rosenbrock),
    "redundant flow": ((0,) * 12, redundant_flow, 0),
}

PROBLEMS = {name: partial(from_formulas, *entry) for name, entry in _TABLE.items()}
