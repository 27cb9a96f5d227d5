"""What Ipopt's options ask of a solve, where `solve` has no option of its own for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core import Suffix, value

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.errors import ModelError
from pyomo_decomp.methods.base import Method
from pyomo_decomp.methods.catalogue import Choice
from pyomo_decomp.methods.newton.method import Newton
from pyomo_decomp.read.model import Reading


@dataclass(frozen=True)
class Tuning:
    """The defaults change nothing.

    Attributes
    ----------
    acceptable_tol
        If it is above `tol`, a solve that stops gaining on `tol` is held to this instead.
    objective_scale
        A factor on top of the objective's `scaling_factor`.
    warm_start
        Whether to start from the `dual` suffix. With None, from the last solve if there was one.
    newton
        Options of `Newton`, for those that the user's own `Newton` leaves at their defaults.
    """

    acceptable_tol: float = 0.0
    objective_scale: float = 1.0
    warm_start: bool | None = None
    newton: Mapping[str, float] = field(default_factory=dict)

    def scaled(self, reading: Reading) -> Reading:
        objective = reading.scaling.objective * self.objective_scale
        return replace(reading, scaling=replace(reading.scaling, objective=objective))

    def multipliers(self, reading: Reading, cached: Floats | None) -> Floats | None:
        """The multipliers to start from. Those of the bounds follow from them by stationarity."""
        if self.warm_start is None:
            return cached
        if not self.warm_start:
            return None
        suffix = reading.model.component("dual")
        if not isinstance(suffix, Suffix) or not suffix.active or not suffix.export_enabled():
            return cached
        constraints = reading.constraints[: reading.n_constraints]
        if not any(constraint in suffix for constraint in constraints):
            return cached
        duals = np.zeros(reading.problem.n_rows)
        duals[: len(constraints)] = [_dual(suffix, constraint) for constraint in constraints]
        return reading.lifting.multipliers(reading.start, -reading.sense * duals)

    def applied(self, choice: Choice) -> Choice:
        return choice._replace(methods=[self._tuned(method) for method in choice.methods])

    def _tuned(self, method: Method) -> Method:
        if not isinstance(method, Newton):
            return method
        plain = Newton()
        changes: dict[str, Any] = {
            name: number
            for name, number in self.newton.items()
            if getattr(method, name) == getattr(plain, name)
        }
        return replace(method, **changes)


def _dual(suffix: Suffix, constraint: Any) -> float:
    given = suffix.get(constraint)
    try:
        dual = 0.0 if given is None else float(value(given))
    except (TypeError, ValueError):
        dual = np.nan
    if not np.isfinite(dual):
        raise ModelError(
            f"The dual suffix holds {given!r} for constraint '{constraint.name}'. Give it a finite "
            "number, or leave out warm_start_init_point."
        )
    return dual
