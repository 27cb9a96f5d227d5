"""Follows a block's solution from round to round, by Newton steps on its active set.

Between rounds only the coordination terms move, so a few steps usually reach the new solution, in
less time than Ipopt takes to set itself up. There is no line search. An answer counts only if it
meets Ipopt's tolerance and has the inertia of a minimum; otherwise the caller turns to Ipopt.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Mask, largest, sum_by
from pyomo_decomp.algebra.factorisation import Factorisation, rounding_left, upper_triangle
from pyomo_decomp.algebra.kernels import Arrays, bound

_MAX_STEPS = 8
# An error this many times the first one means that the solution has moved too far.
_DIVERGENCE = 100.0
# The factorisation does not pivot. The next step corrects for this shift of the diagonal.
_SHIFT = 1e-9
_RIGID = 1e30


class Tracker:
    """Works on the derivatives that `ipopt` has compiled, with its inputs and its signs.

    Variables and then rows are treated alike: each has a value, two limits and a multiplier.
    """

    def __init__(self, ipopt: ca.Function, tol: float, expired: Callable[[], bool]) -> None:
        self._tol, self._expired = tol, expired
        gradient, jacobian, hessian = map(
            ipopt.get_function, ("nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
        )
        self._row, self._column = np.array(jacobian.sparsity_out(1).get_triplet(), int)
        first, second = np.array(hessian.sparsity_out(0).get_triplet(), int)
        m, n = jacobian.size_out(1)
        self._n, self._values, self._multipliers = n, np.zeros(n + m), np.zeros(n + m)
        self._parameters, self._gradient = np.zeros(gradient.nnz_in(1)), np.zeros(n)

        self._entries = np.zeros(len(first) + len(self._row) + n + m)
        curvature, self._slopes, self._diagonal = np.split(
            self._entries, np.cumsum([len(first), len(self._row)])
        )
        self._assemble = upper_triangle(
            np.concatenate([first, n + self._row]), np.concatenate([second, self._column]), n + m
        )
        self._factors = Factorisation(self._assemble.pattern.T)

        point = {"x": self._values[:n], "p": self._parameters}
        self._weights = {"lam_f": np.ones(1), "lam_g": self._multipliers[n:]}
        self._first_order = (
            bound(gradient, point, {gradient.name_out(1): self._gradient}),
            bound(jacobian, point, {"g": self._values[n:], jacobian.name_out(1): self._slopes}),
        )
        self._second_order = bound(
            hessian, {**point, **self._weights}, {hessian.name_out(0): curvature}
        )

    def follow(self, inputs: Arrays) -> tuple[Arrays | None, int]:
        """Ipopt's outputs at the new solution, or None; and the number of evaluations."""
        n, values, multipliers = self._n, self._values, self._multipliers
        x, z, y = values[:n], multipliers[:n], multipliers[n:]
        lower, upper = (np.concatenate([inputs[f"{s}bx"], inputs[f"{s}bg"]]) for s in "lu")
        self._parameters[:], z[:], y[:] = inputs["p"], inputs["lam_x0"], inputs["lam_g0"]
        x[:] = inputs["x0"].clip(lower[:n], upper[:n])
        side, held, limit = np.zeros(n + len(y)), np.zeros(n, bool), np.inf
        with np.errstate(all="ignore"):
            for step in range(_MAX_STEPS + 1):
                for _, evaluate in self._first_order:
                    evaluate()
                z[held] = -self._lagrangian_gradient()[held]
                # A limit is let go once its multiplier has the wrong sign.
                released = (side * multipliers < 0) & (lower < upper)
                shifted = values + multipliers * ~released
                side = np.sign(shifted - shifted.clip(lower, upper)) * ~released
                active = (side != 0) | (lower == upper)
                multipliers *= active
                residual = np.where(active, shifted, values).clip(lower, upper) - values
                gradient = self._lagrangian_gradient()
                size = max(1.0, largest(self._gradient) / 100)
                error = largest(np.concatenate([(gradient + z) / size, residual]))
                if step and error <= self._tol:
                    return {"x": x.copy(), "lam_x": z.copy(), "lam_g": y.copy()}, step + 1
                if not error < limit or step == _MAX_STEPS or self._expired():
                    break
                limit, held = limit if step else _DIVERGENCE * max(error, self._tol), active[:n]
                if not self._factor(active):
                    break
                residual[:n] = np.where(held, _RIGID * residual[:n], -gradient)
                move = self._factors.solve(residual)
                y += move[n:] * active[n:]
                # A variable that overshoots stops at its bound, and is held there next time.
                unclipped = x + move[:n]
                x[:] = unclipped.clip(lower[:n], upper[:n])
                z[:] = unclipped - x
        return None, step + 1

    def _lagrangian_gradient(self) -> Floats:
        """The Lagrangian's gradient, without the bound multipliers."""
        y = self._multipliers[self._n :]
        return self._gradient + sum_by(self._column, self._slopes * y[self._row], self._n)

    def _factor(self, active: Mask) -> bool:
        """Factor with active variables held and inactive rows dropped. True at a minimum."""
        n = self._n
        self._second_order[1]()
        self._diagonal[n:] = pivots = np.where(active[n:], -_SHIFT, -_RIGID)
        rounding = rounding_left(self._column, self._slopes, pivots[self._row], n)
        self._diagonal[:n] = np.where(active[:n], _RIGID, _SHIFT + rounding)
        return self._factors.factor(self._assemble.data(self._entries)) == n
