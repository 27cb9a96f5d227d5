"""The time that detection takes, and the spectral fallback's cuts beside those of METIS.

Usage: python -m benchmarks.cuts
"""

import time
from functools import partial
from statistics import geometric_mean
from unittest import mock

import pyomo.environ as pyo

from benchmarks import dynamic, planted, power_flow
from benchmarks.others import power_flow as network
from pyomo_decomp.models import estimation, geometric14
from pyomo_decomp.read.groupings import Groupings
from pyomo_decomp.read.model import read_model
from pyomo_decomp.report.tables import Table, brief
from pyomo_decomp.structure import cuts
from pyomo_decomp.structure.detection import detect
from pyomo_decomp.structure.detectors import Detectors
from pyomo_decomp.structure.incidence import Incidence

COUNTS = 2, 3, 4, 8
REPEATS = 3


def grid(*sides):
    """A membrane, or a solid, with a term for each pair of neighbouring points."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(*map(range, sides), initialize=0)
    pairs = (
        (at, (*at[:axis], at[axis] + 1, *at[axis + 1 :]))
        for at in m.u
        for axis, side in enumerate(sides)
        if at[axis] + 1 < side
    )
    m.energy = pyo.Objective(expr=sum((m.u[a] - m.u[b] - 1) ** 2 for a, b in pairs))
    return m


DETECTED = {
    "14-variable geometric problem": geometric14.build,
    "118 buses": partial(network, 118),
    "2869 buses": partial(network, 2869),
    "24 periods of 118 buses": partial(power_flow.periods, 118),
    "800 experiments": partial(estimation.build, 800),
}
CUT = {
    **{f"{buses} buses": partial(network, buses) for buses in (118, 300, 1354, 2869)},
    "60 by 60 grid": partial(grid, 60, 60),
    "12 by 12 by 12 grid": partial(grid, 12, 12, 12),
    "gas pipeline": partial(dynamic.gas_pipeline, 4000),
    "heated rod": partial(dynamic.heated_rod, 4000),
    "batch reactor": partial(dynamic.reactor, 4000),
    "planted blocks": lambda: planted.build(2, blocks=24, size=12, shared=6)[0],
}


def timed(run):
    began = time.process_time()
    return run(), time.process_time() - began


def detection():
    rows = []
    for name, build in DETECTED.items():
        reading = read_model(build())

        def run(reading=reading):
            return detect(Detectors(Incidence(reading.problem), None, Groupings(reading))).partition

        partition, seconds = min((timed(run) for _ in range(REPEATS)), key=lambda pair: pair[1])
        size = reading.problem.n_variables
        rows.append((name, size, len(partition), partition.n_links, brief(1000 * seconds)))
    return Table("Detection", ("model", "variables", "blocks", "links", "ms"), rows)


def _balanced_cut(reading, count):
    """Its links, its largest block over the mean, and the seconds that it took."""
    detectors = Detectors(Incidence(reading.problem), count, Groupings(reading))
    proposal, seconds = timed(lambda: next(detectors._balanced_cut(count)))
    sizes = proposal.partition.sizes
    return proposal.partition.n_links, sizes.max() / sizes.mean(), seconds


def fallback():
    rows, ratios = [], []
    for name, build in CUT.items():
        reading, cells = read_model(build()), []
        for count in COUNTS:
            metis = _balanced_cut(reading, count)
            with mock.patch.object(cuts, "pymetis", None):
                spectral = _balanced_cut(reading, count)
            cells.append(f"{spectral[0]} / {metis[0]}")
            ratios.append([ours / theirs for ours, theirs in zip(spectral, metis, strict=True)])
        rows.append((name, *cells))
    links, balance, seconds = zip(*ratios, strict=True)
    note = (
        f"Spectral over METIS, in the geometric mean: links {geometric_mean(links):.2f} (at most "
        f"{max(links):.2f}), largest block {geometric_mean(balance):.2f}, time "
        f"{geometric_mean(seconds):.2f}."
    )
    header = "model", *(f"{count} blocks" for count in COUNTS)
    return Table("Links: spectral / METIS", header, rows, note)


if __name__ == "__main__":
    print(detection(), fallback(), sep="\n\n")
