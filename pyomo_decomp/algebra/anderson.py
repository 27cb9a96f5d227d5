"""Anderson acceleration of a fixed-point iteration, with a way back."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_decomp.algebra.arrays import Floats

_MEMORY_BUDGET = 2_000_000
_DAMPING = 1e-10


def _nothing() -> Floats:
    return np.empty((0, 0))


@dataclass
class Anderson:
    """Recent images and residuals of the map, a row each, oldest first.

    The caller judges each extrapolated point by its own merit, and calls `retreat` if it is worse.
    """

    memory: int
    images: Floats = field(default_factory=_nothing)
    residuals: Floats = field(default_factory=_nothing)
    extrapolated: bool = False

    def forget(self) -> None:
        self.images, self.residuals, self.extrapolated = _nothing(), _nothing(), False

    def retreat(self) -> Floats:
        """The plain step that the last extrapolation replaced."""
        image = self.images[-1]
        self.forget()
        return image

    def advance(self, point: Floats, image: Floats, metric: Floats, reach: float = 1e3) -> Floats:
        """The next point, at most `reach` residuals from `image`, in the norm of `metric * x`."""
        kept = min(self.memory, max(5, _MEMORY_BUDGET // max(len(point), 1)))
        residual = metric * (image - point)
        self.images = np.vstack([*self.images[-kept:], image])
        self.residuals = np.vstack([*self.residuals[-kept:], residual])
        changes = np.diff(self.residuals, axis=0)
        norms = np.linalg.norm(changes, axis=1)
        self.extrapolated = bool(len(changes) and norms.all() and np.isfinite(norms).all())
        if not self.extrapolated:
            return image
        unit = changes / norms[:, None]
        gram = unit @ unit.T + _DAMPING * np.eye(len(unit))
        step = -(np.linalg.solve(gram, unit @ residual) / norms) @ np.diff(self.images, axis=0)
        # Moving against the iteration's own direction would home in on a saddle point.
        if (metric * step + residual) @ residual < 0:
            self.extrapolated = False
            return image
        length, limit = np.linalg.norm(metric * step), reach * np.linalg.norm(residual)
        return image + step * (limit / length if length > limit else 1.0)
