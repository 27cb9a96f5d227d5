"""The methods by name, and the choice that `method="auto"` makes."""

from typing import NamedTuple

from pyomo_decomp.errors import OptionError, unknown
from pyomo_decomp.methods.base import Method, Setting
from pyomo_decomp.methods.consensus.admm import ADMM
from pyomo_decomp.methods.consensus.alc import ALC
from pyomo_decomp.methods.consensus.dual_admm import DualADMM
from pyomo_decomp.methods.csso.method import CSSO
from pyomo_decomp.methods.csso.sequential import Sequential
from pyomo_decomp.methods.newton.method import Newton
from pyomo_decomp.methods.penalty.penalties import ExteriorPenalty, InteriorPenalty, Multiplier
from pyomo_decomp.methods.penalty.sdmp import SDMP
from pyomo_decomp.methods.sdm.method import SDM, DirectSDM, HybridSDM
from pyomo_decomp.read.long_sums import LONG, VERY_LONG, Length

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Newton,
        ALC,
        ADMM,
        DualADMM,
        SDMP,
        SDM,
        DirectSDM,
        HybridSDM,
        CSSO,
        Sequential,
        Multiplier,
        InteriorPenalty,
        ExteriorPenalty,
    )
}
_ASKED_FOR = "it was asked for"
_EXTERNAL = "it needs only block solves, which the external solver can do"
_SECOND_ORDER = "second derivatives are at hand, so the rounds do not grow with the coupling"
_TAKE_EQUALITIES = Newton, ALC, ADMM, DualADMM, SDMP, Multiplier, ExteriorPenalty


class Choice(NamedTuple):
    """The method to run, then those to move to on a stall; and why."""

    methods: list[Method]
    reason: str


def resolve(method: object) -> Method | None:
    """The options object for a name, a class or an options object. None stands for "auto"."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and method in METHODS.values():
        return method()
    if method is None or method == "auto":
        return None
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, ["auto", *METHODS])
    return METHODS[method]()


def sums_to_lift(method: Method | None, newton: bool) -> Length | None:
    """How long a sum must be to be lifted, if the solve begins with `newton` or does not.

    Newton's method takes the same steps either way. Block solves are harder with lifted sums, and
    a published form, or a method that takes no equalities, must see the rows as they are written.
    """
    if newton:
        return LONG
    if method is None or (method.safeguarded and isinstance(method, _TAKE_EQUALITIES)):
        return VERY_LONG
    return None


def choose(method: Method | None, setting: Setting, external: bool) -> Choice:
    if method is not None:
        return Choice([method], _ASKED_FOR)
    if external:
        return Choice(
            [ALC(), ALC(form="distributed"), SDMP()],
            _EXTERNAL,
        )
    if not setting.problem.n_rows and not setting.partition.n_links and len(setting.partition) > 1:
        return Choice([SDM(), Newton(), ALC()], "the blocks are uncoupled and have no constraints")
    return Choice(
        [Newton(), ALC(), Newton()],
        _SECOND_ORDER,
    )


def choose_for_parts(method: Method | None, external: bool) -> Choice:
    if method is None:
        if external:
            return choose_for_parts(ALC(), external)._replace(reason=_EXTERNAL)
        fallbacks = [] if ALC().reason_against_parts() else [ALC(), Newton()]
        return Choice([Newton(), *fallbacks], _SECOND_ORDER)
    if reason := method.reason_against_parts():
        raise OptionError(
            f"solve_parts cannot use method '{method}': {reason}. Use newton, alc, admm or "
            "dual-admm, or build the whole model and call solve."
        )
    return Choice([method], _ASKED_FOR)
