"""Long sums inside non-linear functions, beside the all-in-one solver pounce.

Usage: python -m benchmarks.long_sums

The target for each model is at most twice pounce's time plus one second.
"""

from functools import partial

import numpy as np
import pyomo.environ as pyo

import pyomo_decomp as decomp
from benchmarks.baseline import timed, with_pounce
from pyomo_decomp.report.tables import Table, brief


def sharpe_ratio(assets, seed=0):
    """The best ratio of return to risk, with a dense covariance."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    factors = random.normal(size=(assets, 2 * assets))
    covariance = (factors @ factors.T / (100 * assets)).tolist()
    mean = random.uniform(0, 0.1, assets).tolist()
    m.w = pyo.Var(range(assets), bounds=(0, 1), initialize=1 / assets)
    m.budget = pyo.Constraint(expr=sum(m.w.values()) == 1)
    variance = sum(covariance[i][j] * m.w[i] * m.w[j] for i in m.w for j in m.w)
    gain = sum(mean[i] * m.w[i] for i in m.w)
    m.f = pyo.Objective(expr=gain / pyo.sqrt(variance), sense=pyo.maximize)
    return m


def log_sum_exp(terms, seed=0):
    """A smooth maximum, with a variable for each term."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    slope, target = random.uniform(0.5, 2, terms).tolist(), random.normal(size=terms).tolist()
    m.x = pyo.Var(range(terms), initialize=0)
    smooth_maximum = pyo.log(sum(pyo.exp(slope[i] * m.x[i]) for i in m.x))
    m.f = pyo.Objective(expr=smooth_maximum + sum((m.x[i] - target[i]) ** 2 for i in m.x) / terms)
    return m


def rms_fit(points, noise=0.05, seed=0):
    """An exponential decay, fitted by its root mean square error."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    times = np.linspace(0, 5, points)
    data = 2.5 * np.exp(-1.3 * times) + 0.5 + noise * random.normal(size=points)
    m.p = pyo.Var(range(3), initialize=1)
    squares = sum(
        (m.p[0] * pyo.exp(-t * m.p[1]) + m.p[2] - y) ** 2
        for t, y in zip(times.tolist(), data.tolist(), strict=True)
    )
    m.f = pyo.Objective(expr=pyo.sqrt(squares / points))
    return m


MODELS = {
    "Sharpe ratio, 50 assets": partial(sharpe_ratio, 50),
    "Sharpe ratio, 200 assets": partial(sharpe_ratio, 200),
    "log-sum-exp, 1,000 terms": partial(log_sum_exp, 1000),
    "RMS fit, 10,000 points": partial(rms_fit, 10_000),
}


def main():
    decomp.solve(sharpe_ratio(3))  # imports are not part of a solve
    rows = []
    for name, build in MODELS.items():
        reference = build()
        theirs = with_pounce(reference).seconds
        ours, result = timed(decomp.solve, build())
        error = abs(result.objective / pyo.value(reference.f) - 1)
        met = result.converged and error < 1e-5 and ours <= 2 * theirs + 1
        figures = map(brief, (error, ours, theirs))
        rows.append((name, result.status, result.rounds, *figures, "yes" if met else "no"))
    print(Table("", ("model", "status", "rounds", "error", "seconds", "pounce", "met"), rows))


if __name__ == "__main__":
    main()
