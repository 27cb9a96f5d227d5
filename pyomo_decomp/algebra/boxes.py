"""Grey boxes: simulation codes that are dear to call, so that no point is evaluated twice."""

import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Mask
from pyomo_decomp.algebra.callbacks import Failure
from pyomo_decomp.algebra.differences import differences
from pyomo_decomp.algebra.secant import SecantHessian
from pyomo_decomp.algebra.simulator import Misshapen, Section, Simulator
from pyomo_decomp.algebra.thread_times import ThreadTimes, thread_times
from pyomo_decomp.errors import ModelError

# A box remembers this many numbers. Beyond that, it forgets its oldest points.
_MAX_NUMBERS = 2**23
_MIN_POINTS = 8
# For a Hessian by differences of Jacobians.
_STEP = 1e-5
_SHOWN_INPUTS = 6
# A slope that is off by this fraction is wrong, and not merely computed by differences.
WRONG_SLOPE = 1e-3
# Relative steps that show more than noise, and little curvature; and that noise, in a value.
_SHORT_STEPS = 1e-7, 0.1
_NOISE = 1e-10


@dataclass
class BoxUse:
    """What a solve asked of one grey box.

    Attributes
    ----------
    calls
        The points at which it was evaluated, each with its Jacobian.
    hessians, failures
        The calls of its Hessian methods, and the points at which it raised or gave NaN.
    seconds
        The time spent in its code, on all workers together.
    last_failure
        What happened at the last such point, or nothing.
    """

    calls: int = 0
    hessians: int = 0
    failures: int = 0
    seconds: float = 0.0
    last_failure: str = ""

    def __add__(self, other: "BoxUse") -> "BoxUse":
        return BoxUse(
            self.calls + other.calls,
            self.hessians + other.hessians,
            self.failures + other.failures,
            self.seconds + other.seconds,
            other.last_failure or self.last_failure,
        )


class Answer(NamedTuple):
    """At a point where the box fails, all is NaN."""

    values: Floats
    jacobian: Floats
    failure: Failure | None = None


# Each process has one copy of a box, however many batches and block solvers bring it there.
_BOXES: WeakValueDictionary[str, "Box"] = WeakValueDictionary()


class Box:
    """One `ExternalGreyBoxBlock`, for one solve: the user may change its code between solves.

    Attributes
    ----------
    lower, upper, free
        The inputs' bounds, and which of them are not fixed.
    exact
        Whether its Hessian must be right, at the price of more calls.
    suspect
        Whether its values at two points in a row have seemed to contradict its Jacobians.
    first_call
        How long that computed, and how long it was asleep.
    """

    def __init__(
        self,
        name: str,
        simulator: Simulator,
        inputs: Sequence[str],
        functions: Sequence[str],
        limits: Floats,
    ) -> None:
        """`limits` has rows of lower and upper bounds, which are NaN for a fixed input."""
        self.name, self.simulator, self.inputs, self.functions = name, simulator, inputs, functions
        self.lower, self.upper = np.fmax(limits[0], -np.inf), np.fmin(limits[1], np.inf)
        self.free = ~np.isnan(limits[0])
        self.use, self.first_call, self.exact = BoxUse(), ThreadTimes(0.0, 0.0), False
        self.symbolic: Any = None
        self._answers: dict[bytes, Answer] = {}
        self._hessians: dict[bytes, tuple[Floats, Floats | float]] = {}
        self._secant, self.suspect = SecantHessian(), False
        self._last: tuple[Floats, Answer] | None = None
        self.token = uuid.uuid4().hex
        _BOXES[self.token] = self

    def __repr__(self) -> str:
        return f"Box({self.name})"

    def __reduce__(self) -> tuple[Any, ...]:
        answers = {
            key: answer._replace(failure=answer.failure and answer.failure._replace(error=None))
            for key, answer in self._answers.items()
        }
        fresh = {"use": BoxUse(), "symbolic": None, "_answers": answers}
        return _revived, (self.token, {**vars(self), **fresh})

    @property
    def only_failure(self) -> Failure | None:
        """Its first failure, if it has not worked anywhere."""
        failures = [answer.failure for answer in self._answers.values()]
        return failures[0] if failures and all(failures) else None

    def at(self, inputs: Floats) -> Answer:
        """The values and the Jacobian.

        They are asked for together, so that a point where either fails is not accepted.
        """
        inputs = self._within_bounds(inputs)
        key = inputs.tobytes()
        with self.simulator.lock:
            if key not in self._answers:
                room = _MAX_NUMBERS // (self.simulator.size * len(inputs) + len(inputs))
                if len(self._answers) >= max(room, _MIN_POINTS):
                    del self._answers[next(iter(self._answers))]
                self._answers[key] = self._evaluated(inputs)
            return self._answers[key]

    def _within_bounds(self, inputs: Floats) -> Floats:
        """Solvers relax bounds by a rounding's width. Adding zero makes one point of 0 and -0."""
        return np.minimum(np.maximum(inputs, self.lower), self.upper) + 0.0

    def _evaluated(self, inputs: Floats) -> Answer:
        simulator, shape = self.simulator, (self.simulator.size, len(inputs))
        undefined = Answer(np.full(shape[0], np.nan), np.full(shape, np.nan))
        if not np.isfinite(inputs).all():
            return undefined
        self.use.calls += 1
        error = None
        try:
            with self._in_users_code():
                simulator.move_to(inputs)
                if not np.isfinite(values := simulator.values()).all():
                    fault = f"gave {self._first_bad(values)}"
                elif not np.isfinite(jacobian := _excused(simulator.jacobian(), self.free)).all():
                    fault = "gave a Jacobian that is not finite"
                else:
                    return self._noted(inputs, Answer(values, jacobian))
        except Misshapen:
            raise
        except Exception as raised:  # the user's code may raise anything
            fault, error = f"raised {raised!r}", raised
        self.use.failures += 1
        self.use.last_failure = f"at {self._shown(inputs)} it {fault}"
        return undefined._replace(failure=Failure(self.use.last_failure, error))

    def _noted(self, inputs: Floats, answer: Answer) -> Answer:
        if self._last is not None and not self.suspect:
            self.suspect = _contradict(*self._last, inputs, answer)
        self._last = inputs, answer
        self._secant.note(inputs, answer.jacobian * self.free)
        return answer

    def _first_bad(self, values: Floats) -> str:
        first = int(np.isfinite(values).argmin())
        return f"{values[first]} for {self.functions[first]}"

    def _shown(self, inputs: Floats) -> str:
        pairs = [f"{name}={value:.6g}" for name, value in zip(self.inputs, inputs, strict=True)]
        more = ", ..." if len(pairs) > _SHOWN_INPUTS else ""
        return f"({', '.join(pairs[:_SHOWN_INPUTS])}{more})"

    @contextmanager
    def _in_users_code(self) -> Iterator[None]:
        before_first = None if self.use.seconds else thread_times()
        began = time.perf_counter()
        try:
            yield
        except Misshapen as error:
            raise Misshapen(
                f"In grey box '{self.name}', {error}. It has {len(self.inputs)} input(s); give a "
                "row for each function and a column for each input."
            ) from None
        finally:
            self.use.seconds += time.perf_counter() - began
            if before_first is not None:
                self.first_call = thread_times().since(before_first)

    def hessian(self, inputs: Floats, weights: Floats, approximate: bool = True) -> Floats:
        """Of the weighted sum of its functions. What it does not give is `approximate`, or zero."""
        inputs = self._within_bounds(inputs)
        key = inputs.tobytes() + weights.tobytes()
        with self.simulator.lock:
            if key not in self._hessians or self.exact:
                if len(self._hessians) >= _MIN_POINTS:
                    del self._hessians[next(iter(self._hessians))]
                self._hessians[key] = self._hessian(inputs, weights)
            given, approximated = self._hessians[key]
        return given + approximated if approximate else given

    def _hessian(self, inputs: Floats, weights: Floats) -> tuple[Floats, Floats | float]:
        """The part that is known, and the part that is approximated."""
        size, answer = len(inputs), self.at(inputs)
        if not (np.isfinite(answer.values).all() and np.isfinite(weights).all()):
            return np.full((size, size), np.nan), 0.0
        hessian, left = np.zeros((size, size)), weights.copy()
        # Going back to an earlier point would run the simulation again, only for its curvature.
        if self.exact or self.simulator.at == inputs.tobytes():
            for section in self.simulator.sections:
                if left[section.rows].any() and self.simulator.has_hessian(section):
                    given = self._given_hessian(inputs, section, weights[section.rows])
                    if given is not None:
                        hessian += given
                        left[section.rows] = 0.0
        if not left.any():
            return hessian, 0.0
        if not self.exact:
            return hessian, self._secant.weighted(inputs, answer.jacobian * self.free, left)
        lower, upper = np.where(self.free, (self.lower, self.upper), inputs)
        slopes = differences(
            lambda near: left @ self.at(near).jacobian, inputs, lower, upper, _STEP
        )
        slopes[~self.free] = slopes.T[~self.free]
        return hessian + (slopes + slopes.T) / 2, 0.0

    def _given_hessian(self, inputs: Floats, section: Section, weights: Floats) -> Floats | None:
        """None where it fails, since an approximation will do."""
        self.use.hessians += 1
        try:
            with self._in_users_code():
                self.simulator.move_to(inputs)
                given = self.simulator.hessian(section, weights)
        except Misshapen:
            raise
        except Exception as error:  # the user's code may raise anything
            self.use.last_failure = f"at {self._shown(inputs)} its Hessian raised {error!r}"
            return None
        given = _excused(given, np.outer(self.free, self.free))
        return given if np.isfinite(given).all() else None


def _contradict(start: Floats, first: Answer, end: Floats, second: Answer) -> bool:
    """Over a short step, values change as the mean Jacobian says, to within its own change."""
    step = end - start
    if not _SHORT_STEPS[0] < np.abs(step / (1 + np.abs(end))).max() < _SHORT_STEPS[1]:
        return False
    before, after = first.jacobian * step, second.jacobian * step
    error = np.abs(second.values - first.values - (before + after).sum(axis=1) / 2)
    allowed = (np.abs(after - before) + WRONG_SLOPE * np.abs(after)).sum(axis=1)
    return bool((error > allowed + _NOISE * (1 + np.abs(second.values))).any())


def _excused(derivatives: Floats, needed: Mask) -> Floats:
    """A box may be infinitely steep in an input that is fixed."""
    return np.where(needed | np.isfinite(derivatives), derivatives, 0.0)


def _revived(token: str, state: dict[str, Any]) -> Box:
    if (box := _BOXES.get(token)) is None:
        box = Box.__new__(Box)
        vars(box).update(state)
        _BOXES[token] = box
    return box


def uses_here(tokens: Iterable[str]) -> list[BoxUse]:
    """What this process has asked of each of these boxes."""
    return [replace(box.use) if (box := _BOXES.get(token)) else BoxUse() for token in tokens]


@contextmanager
def exact_hessians(boxes: Sequence[Box]) -> Iterator[None]:
    for box in boxes:
        box.exact, box.simulator.at = True, None
    try:
        yield
    finally:
        for box in boxes:
            box.exact = False


@dataclass(frozen=True)
class BoxFunction:
    """One function of a box. It can stand in a Pyomo expression, as an ExternalFunction does."""

    box: Box
    index: int

    def getname(self, *_: Any, **__: Any) -> str:
        return f"{self.box.name}.{self.box.functions[self.index]}"

    def evaluate(self, inputs: Sequence[float]) -> float:
        answer = self.box.at(np.array(inputs, float))
        if answer.failure:
            raise failed_at_the_start(self.box, answer.failure)
        return float(answer.values[self.index])


def failed_at_the_start(box: Box, failure: Failure) -> ModelError:
    error = ModelError(
        f"Grey box '{box.name}' fails at the start: {failure.account}. Give its inputs values, "
        "and bounds, at which it works."
    )
    error.__cause__ = failure.error
    return error
