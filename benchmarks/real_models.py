"""Our rounds beside the iterations of all-in-one pounce, on flowsheets and dynamic models.

Usage: python -m benchmarks.real_models [flowsheets] [dynamic] [--models WORD ...] [--method NAME]

The exit status is 1 if a solve fails, ends at a worse answer, or takes more rounds than the limit.
benchmarks/cache.py can keep the reference solves.
"""

import argparse
import sys
from functools import partial

import pyomo.environ as pyo

import pyomo_decomp as decomp
from benchmarks import dynamic
from benchmarks.baseline import active_objective, timed, with_pounce
from benchmarks.cache import cached
from benchmarks.isolation import isolated, warm_imports
from benchmarks.markdown import print_header, print_row

# The relative difference from the reference that still counts as the same answer.
SAME_ANSWER = 1e-4
SECTIONS = "flowsheets", "dynamic"


def round_limit(iterations):
    return 3 * iterations + 30


def _builders(section, variables):
    if section == "flowsheets":
        from benchmarks import flowsheets

        return flowsheets.MODELS
    return {
        f"{name}, {scheme}, {variables} variables": partial(build, variables, scheme)
        for name, build in dynamic.MODELS.items()
        for scheme in dynamic.SCHEMES
    }


def _values(model):
    return {v.name: v.value for v in model.component_data_objects(pyo.Var) if not v.stale}


def _reference(model):
    """A square problem has no objective to compare, so its values are kept."""
    run = with_pounce(model)
    values = _values(model) if active_objective(model) is None else None
    return {"iterations": run.iterations, "objective": run.objective, "values": values}


def _in_a_copy(function, model):
    outcome = isolated(partial(function, model))
    if outcome.failure:
        raise RuntimeError(f"the reference solve failed: {outcome.failure}")
    return outcome.value


def _difference(model, result, reference):
    """Relative: in the objective, where lower is better, or else in the furthest variable."""
    if reference["values"] is None:
        return (result.objective - reference["objective"]) / abs(reference["objective"])
    result.load()
    ours = {v.name: v.value for v in model.component_data_objects(pyo.Var)}
    return max(abs(ours[name] - x) / max(1, abs(x)) for name, x in reference["values"].items())


def _compare(name, build, options):
    """Prints the model's row, and returns whether it is within both limits."""
    model = build()
    reference = cached(f"pounce on {name}", partial(_in_a_copy, _reference, model))
    seconds, result = timed(decomp.solve, model, **options)
    limit, difference = round_limit(reference["iterations"]), _difference(model, result, reference)
    passed = result.converged and result.rounds <= limit and difference <= SAME_ANSWER
    square = reference["values"] is not None
    print_row(
        name.capitalize(),
        result.method,
        len(result.decomposition.blocks),
        result.status,
        result.rounds,
        reference["iterations"],
        limit,
        None if square else f"{result.objective:.7g}",
        None if square else f"{reference['objective']:.7g}",
        difference,
        seconds,
        "yes" if passed else "**no**",
    )
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; both by default")
    parser.add_argument("--models", nargs="+", default=[""], help="words in the models' names")
    parser.add_argument("--variables", type=int, default=50_000, help="of each dynamic model")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--blocks", type=int)
    parser.add_argument("--limit", type=float, default=60, help="seconds for each of our solves")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    models = {
        name: build
        for section in arguments.sections or SECTIONS
        for name, build in _builders(section, arguments.variables).items()
        if any(word in name for word in arguments.models)
    }
    if not models:
        parser.error(f"no model's name contains {' or '.join(arguments.models)}")

    warm_imports()
    print_header(
        "Rounds beside pounce's iterations. The limit is 3 times those, plus 30",
        *("Model", "Method", "Blocks", "Status", "Rounds", "Iterations", "Limit"),
        *("Objective", "Pounce's", "Difference", "Seconds", "Within limits"),
    )
    options = {
        "method": arguments.method,
        "blocks": arguments.blocks,
        "time_limit": arguments.limit,
    }
    misses = []
    for name, build in models.items():
        outcome = isolated(partial(_compare, name, build, options), sampled=False)
        if not outcome.value:
            misses.append(f"{name}: {outcome.failure or 'outside the limits'}")
    sys.exit("\n".join(misses) or None)


if __name__ == "__main__":
    main()
