"""What the loop solves: a model in batches, which may also be at hand in one piece."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from pyomo_decomp.algebra.arrays import Floats
from pyomo_decomp.batches.group import Batches
from pyomo_decomp.methods.base import Method, Run, Setting
from pyomo_decomp.verify.multipliers import estimate_multipliers


@dataclass
class Subject(ABC):
    """The user's objective is `sense * (minimised + constant)`. The batches are at the start,
    which `is_warm` if it has multipliers.
    """

    batches: Batches
    tol: float
    sense: int
    constant: float
    is_warm: bool = False
    has_boxes: bool = False

    def user_objective(self, minimised: float) -> float:
        return self.sense * (minimised + self.constant) + 0.0

    @abstractmethod
    def begin(self, method: Method, start: int | None) -> Run:
        """A run from a point that the batches keep; by default from the model's own start."""

    def estimated_multipliers(self, point: int) -> tuple[Floats, Floats] | None:
        """A kept point's variables, and multipliers by least squares, if those can be had."""
        return None

    def consistent(self, x: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        """A method's point, made such that the check judges the user's own functions."""
        return x, multipliers


class WholeModel(Subject):
    def __init__(self, setting: Setting, batches: Batches) -> None:
        super().__init__(batches, setting.tol, setting.reading.sense, setting.reading.constant)
        self._setting = replace(setting, batches=batches)
        self.is_warm = setting.multipliers is not None
        self.has_boxes = bool(setting.reading.grey_boxes)
        y = np.zeros(batches.n_rows) if setting.multipliers is None else setting.multipliers
        batches.move_to(setting.start, y)

    def begin(self, method: Method, start: int | None) -> Run:
        setting = self._setting
        if start is not None:
            setting = replace(setting, start=self.batches.vectors(start)[0], multipliers=None)
        return method.begin(setting.scaled_for(method))

    def estimated_multipliers(self, point: int) -> tuple[Floats, Floats]:
        x = self.batches.vectors(point)[0]
        return self.consistent(
            x, estimate_multipliers(self._setting.problem, self._setting.scaling, x)
        )

    def consistent(self, x: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
        lifting = self._setting.reading.lifting
        x = lifting.consistent(x)
        return x, lifting.multipliers(x, multipliers)
