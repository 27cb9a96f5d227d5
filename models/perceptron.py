"""The single-layer perceptron of Liu and Tseng (1999), section 5, on seeded noisy patterns."""

import numpy as np
import pyomo.environ as pyo


def build(
    inputs: int = 4, outputs: int = 3, patterns: int = 60, seed: int = 0
) -> pyo.ConcreteModel:
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(patterns), random.normal(size=(patterns, inputs))])
    # The noise keeps the classes inseparable, so the best weights are finite.
    potential = x @ random.normal(size=(inputs + 1, outputs))
    desired = np.sign(potential + 2 * random.normal(size=potential.shape))

    m = pyo.ConcreteModel("perceptron")
    m.w = pyo.Var(range(outputs), range(inputs + 1), initialize=0.0)
    m.error = pyo.Objective(
        expr=0.5
        * sum(
            (desired[p, j] - pyo.tanh(sum(m.w[j, i] * x[p, i] for i in range(inputs + 1)))) ** 2
            for p in range(patterns)
            for j in range(outputs)
        )
    )
    return m
