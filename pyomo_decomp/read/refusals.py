"""Refuses what is not a continuous algebraic model, and says how to make it one."""

from operator import attrgetter
from typing import Any

from pyomo.core.base.block import Block, BlockData

from pyomo_decomp.algebra.arrays import Mask
from pyomo_decomp.errors import ModelError

_GDP = "Apply TransformationFactory('gdp.bigm'), then fix the binary variables"
_DAE = "Discretise the model first, as with TransformationFactory('dae.finite_difference')"
# Keyed by class name, so that reading a model imports none of these extensions.
_REMEDIES = {
    "SOSConstraint": "It is discrete: deactivate it and fix the variables that are to be zero",
    "Disjunction": _GDP,
    "Disjunct": _GDP,
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear'), then fix the "
    "binary variables",
    "Complementarity": "Apply TransformationFactory('mpec.simple_nonlinear') first",
    "DerivativeVar": _DAE,
    "Integral": _DAE,
    "Arc": "Apply TransformationFactory('network.expand_arcs') first",
}
GREY_BOX = "ExternalGreyBoxBlock"


def is_grey_box(component: Any) -> bool:
    return getattr(getattr(component, "ctype", None), "__name__", "") == GREY_BOX


def refuse(kind: str, components: list[Any], faulty: Mask, reason: str) -> None:
    """Raise `ModelError` for the first of the `faulty` components."""
    if faulty.any():
        raise ModelError(f"{kind} '{components[int(faulty.argmax())].name}' {reason}.")


def require_algebraic(model: Any) -> dict[str, type]:
    """Raise `ModelError` unless `model` is a built block of algebraic components.

    Returns the types of its active components, by name.
    """
    if not isinstance(model, BlockData):
        remedy = (
            "Pass one of its members, such as block[1]"
            if isinstance(model, Block)
            else "Pass a ConcreteModel or one of its Blocks"
        )
        raise ModelError(f"Cannot solve an object of type {type(model).__name__}. {remedy}.")
    if not model.parent_component().is_constructed():
        raise ModelError(
            f"Model '{model.name}' is an AbstractModel with no data. Call "
            "model.create_instance(data) first, or pass --data on the command line."
        )
    if not model.active:
        raise ModelError(f"Block '{model.name}' is deactivated. Call activate() on it first.")
    present = {ctype.__name__: ctype for ctype in model.collect_ctypes(active=True)}
    for name, remedy in _REMEDIES.items():
        if name in present:
            for component in model.component_data_objects(present[name], active=True):
                # One that is declared after discretisation keeps its type.
                if name == "Integral" and component.parent_component().is_fully_discretized():
                    continue
                raise ModelError(f"{name} '{component.name}' cannot be solved as it is. {remedy}.")
    return present


def require_continuous(variables: list[Any]) -> None:
    """Raise `ModelError` at the first free variable that is not continuous."""
    backwards = variables[::-1]
    domains = map(id, map(attrgetter("_domain"), backwards))
    for variable in dict(zip(domains, backwards, strict=True)).values():
        if not variable.is_continuous():
            raise ModelError(
                f"Variable '{variable.name}' is free and has the discrete domain "
                f"{variable.domain}. Fix it, or relax it yourself with "
                "TransformationFactory('core.relax_integer_vars')."
            )
