import threading

import pyomo.environ as pyo
import pytest

import pyomo_decomp as decomp
from benchmarks.others import pounce
from pyomo_decomp.methods.catalogue import METHODS
from tests.parts.cases import TARGETS, changed, target

OTHER = target(0)


def in_part_2(change):
    return changed(lambda i, m: i == 2 and change(m))


def links_of_part_2(links):
    return TARGETS._replace(links=lambda i, m: links(m) if i == 2 else {"x": m.x})


def with_spare(change):
    """Linked through a variable that the parts do not use."""

    def add(i, m):
        m.spare = pyo.Var(initialize=1)
        return i == 2 and change(m.spare)

    return changed(add)._replace(links=lambda i, m: {"x": m.x, "spare": m.spare})


def fixed_where_another_part_is_undefined(i, m):
    if i == 0:
        m.x.fix(-1)
    if i == 2:
        m.root = pyo.Constraint(expr=pyo.sqrt(m.x) <= m.y)


FAULTS = {
    "build failed for part 2:\n(?s:.*)in <lambda>(?s:.*)ZeroDivisionError": in_part_2(
        lambda m: 1 / 0
    ),
    "build returned None for part 0": TARGETS._replace(build=lambda i: None),
    "In part 0: .*AbstractModel": TARGETS._replace(
        build=lambda i: pyo.AbstractModel(), links=lambda *_: {}
    ),
    "links failed for part 2:\n(?s:.*)no attribute 'k'": links_of_part_2(lambda m: m.k),
    "links returned .* list for part 2": links_of_part_2(lambda m: [m.x]),
    "Link 'x' of part 2 is 'x', which is not a variable of that": links_of_part_2(
        lambda m: {"x": OTHER.x}
    ),
    "Link 'x' of part 2 is .*Expression, not a variable": links_of_part_2(lambda m: {"x": 2 * m.x}),
    "Link 'x' of part 2 is .*float, not a variable": links_of_part_2(lambda m: {"x": m.x.value}),
    "Link 'x' of part 2 is the indexed variable 'k'": links_of_part_2(
        lambda m: m.add_component("k", pyo.Var([1, 2])) or {"x": m.k}
    ),
    "A key of part 2 holds the component 'curve'": links_of_part_2(lambda m: {(1, m.curve): m.x}),
    "Link 'x' is fixed at 1 in part 1, and at 3 in part 3": changed(
        lambda i, m: i % 2 and m.x.fix(i)
    ),
    "Link 'x' has crossed bounds: at least 3 in part 3, and at most 1 in part 0": changed(
        lambda i, m: setattr(m.x, "bounds", (i, i + 1))
    ),
    "Part 0 minimises its objective and part 2 maximises": in_part_2(
        lambda m: m.miss.set_sense(pyo.maximize)
    ),
    "In part 2: Variable 'y' is free and has the discrete domain": in_part_2(
        lambda m: setattr(m.y, "domain", pyo.Integers)
    ),
    "In part 2: Variable 'spare' is free and has the discrete domain": with_spare(
        lambda spare: setattr(spare, "domain", pyo.Binary)
    ),
    "In part 2: Linked variable 'spare' is fixed at None": with_spare(
        lambda spare: spare.fix(None)
    ),
    r"In part 2, constraint 'root' .* undefined .*\('x' = -1\)": changed(
        fixed_where_another_part_is_undefined
    ),
    "same model object for parts 0 and 1": TARGETS._replace(build=lambda i: OTHER),
    "Part 1 is a duplicate": TARGETS._replace(parts=[0, 1, 1]),
    "There are no parts": TARGETS._replace(parts=iter(())),
    r"Part \[1\] cannot be hashed": TARGETS._replace(parts=[0, [1]]),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_is_put_down_to_its_part(words, where):
    with pytest.raises(decomp.ModelError, match=words) as caught:
        FAULTS[words].solve(**where)
    told = "".join([str(caught.value), *getattr(caught.value, "__notes__", [])])
    assert "pyomo_decomp/" not in told and "contextlib" not in told


@pytest.mark.parametrize(
    ("case", "options", "words"),
    [
        (TARGETS._replace(parts=4), {}, "parts must be an iterable"),
        (TARGETS._replace(parts="abc"), {}, "parts must be an iterable"),
        (TARGETS._replace(build=OTHER), {}, "build must be a function, not .*ConcreteModel"),
        (TARGETS._replace(links={"x": 1}), {}, "links must be a function"),
        (TARGETS, {"collect": "y"}, "collect must be a function"),
        (TARGETS, {"blocks": 2}, "Each part is a block"),
        (TARGETS, {"worker": 2}, "Did you mean 'workers'"),
        (TARGETS, {"method": "csso"}, "cannot use method 'csso': .*needs the whole model"),
    ],
)
def test_bad_arguments(case, options, words):
    with pytest.raises(decomp.OptionError, match=words):
        case.solve(**options)


@pytest.mark.parametrize(
    "method", [name for name in METHODS if METHODS[name]().reason_against_parts()]
)
def test_a_method_is_refused_before_anything_is_built(method):
    with pytest.raises(decomp.OptionError, match=f"cannot use method '{method}'"):
        in_part_2(lambda m: 1 / 0).solve(method=method)


def test_what_cannot_be_sent(executor):
    lock = threading.Lock()
    locked = changed(lambda *_: lock.locked())
    assert locked.solve().converged
    with pytest.raises(decomp.OptionError, match=r"function build cannot be sent .*lock"):
        locked.solve(executor=executor)
    with pytest.raises(decomp.OptionError, match=r"Part <unlocked .* cannot be sent"):
        TARGETS._replace(parts=[0, lock]).solve(executor=executor)


def test_an_external_solver_cannot_call_python(where):
    def call_out(m):
        m.grow = pyo.ExternalFunction(lambda x: 1 + x / 10)
        m.curve.set_value(m.y == m.grow(m.x))

    with pytest.raises(decomp.ModelError, match="In part 2: ExternalFunction 'grow' is a Python"):
        in_part_2(call_out).solve(method="newton", solver=pounce(), **where)


def test_a_failure_in_collect_keeps_the_result(where):
    with pytest.raises(decomp.ModelError, match="collect failed for part 1") as caught:
        TARGETS.solve(collect=lambda i, m: m.x.value / (i - 1), **where)
    assert caught.value.result.collected == pytest.approx({0: -1.5, 2: 1.5, 3: 0.75})


def test_a_collected_value_that_cannot_travel(executor):
    with pytest.raises(
        decomp.ModelError, match=r"collect failed for part 0(?s:.*)pickle"
    ) as caught:
        TARGETS.solve(collect=lambda i, m: threading.Lock(), executor=executor)
    assert caught.value.result.linked == pytest.approx({"x": 1.5})


def warnings_of(case, caplog, **options):
    caplog.clear()
    assert case.solve(**options).converged
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


def test_a_key_of_one_part_is_warned_of_once(caplog, where):
    assert warnings_of(TARGETS, caplog, **where) == []
    for slip in (lambda m: {"X": m.x}, lambda m: {"x": m.x, "X": m.x}):
        (warning,) = warnings_of(links_of_part_2(slip), caplog, compare=True, **where)
        assert "only one part uses links nothing: 'X' in part 2." in warning


def test_a_link_fixed_outside_another_parts_bounds(caplog):
    case = changed(lambda i, m: m.x.setub(1) if i else m.x.fix(2))
    (warning,) = warnings_of(case, caplog)
    assert "'x' is fixed at 2 in part 0, outside its bounds in part 1" in warning


def test_the_readers_warnings_name_a_few_parts(caplog, where):
    def add(i, m):
        m.z = pyo.Var(bounds=(0, 1))
        m.z.fix(2, skip_validation=True)
        m.cap = pyo.Constraint(expr=m.y <= 5 * m.z)

    *named, rest = warnings_of(changed(add)._replace(parts=range(9)), caplog, **where)
    assert [warning[:22] for warning in named] == [f"In part {i}: Variable 'z" for i in range(3)]
    assert rest.endswith("not shown: 6.")
