"""What a covariance costs beside the solve: python -m benchmarks.sensitivity [experiments ...]"""

import argparse
import statistics
import time

import pyomo_decomp as decomp
from benchmarks.markdown import print_header, print_row
from pyomo_decomp.models import estimation


def seconds(experiments, clock):
    """Of the solve, and of the first call on its result."""
    model = estimation.build(experiments)
    began = clock()
    result = decomp.solve(model)
    solved = clock()
    result.inverse_reduced_hessian(model.k)
    return solved - began, clock() - solved


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", type=int, default=[200, 800])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    seconds(8, clock)  # imports and compiled kernels would flatter the ratio
    title = "The covariance of the rate constants: medians"
    print_header(title, "Experiments", "Solve (s)", "Covariance (s)", "Ratio")
    for experiments in options.experiments:
        runs = [seconds(experiments, clock) for _ in range(options.repeats)]
        columns = *zip(*runs, strict=True), [after / solve for solve, after in runs]
        print_row(experiments, *map(statistics.median, columns))


if __name__ == "__main__":
    main()
