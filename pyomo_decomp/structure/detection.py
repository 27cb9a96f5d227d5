"""Runs detectors for as long as they can pay for themselves, and chooses among their proposals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_decomp.errors import ModelError
from pyomo_decomp.read.groupings import FREE
from pyomo_decomp.structure.cost import (
    Prediction,
    coordination_cost,
    cost_of,
    ideal_seconds,
    predict,
)
from pyomo_decomp.structure.detectors import Detector, Detectors, Proposal, numbered_names
from pyomo_decomp.structure.incidence import Incidence
from pyomo_decomp.structure.merging import batch_count, box_blocks
from pyomo_decomp.structure.partition import Partition, complete, single_block

# Predicted times within this factor are equal; and beyond this one, clearly different.
_AS_FAST, _CLEARLY_SLOWER = 1.05, 1.3
# Nobody notices this many seconds, so on a small model all cuts are equally fast.
_UNNOTICED_SECONDS = 0.02
# A cut is wanted for its own sake, unless it loses both this factor and this time to one block.
_MUCH_SLOWER, _TOLERATED_SECONDS = 1.5, 0.1
# The factor for a model that is large enough for threads. A long border then means that one block
# would fill in too, which is not predicted.
_HOPELESSLY_SLOWER = 10
_TOO_SLOW = "would be much slower than one block"
# A cut is no use with more than this share of the model in one block, or links for each variable.
_MAX_LARGEST_SHARE, _MAX_LINK_SHARE = 0.8, 0.5
# Blocks without Ports count as units if they have no more links than this for each variable.
_UNIT_LINK_SHARE = 0.2
# A cut ends the search if its blocks are as even as this, and it has a link for two blocks at most:
# up to this number of links, and this many for each variable.
_EVEN, _FEW_LINKS, _FEW_LINK_SHARE = 1.25, 25, 0.1
# The share of the predicted solve that may go to looking for a cut with fewer links.
_SEARCH_SHARE = 0.05
# A cut into more blocks has this many times the links at least, and its square in border time.
_LINK_GROWTH = 1.5


@dataclass(frozen=True)
class Candidate:
    """A proposed decomposition. `objection` says why it is no use, if that is so.

    `relative_time` is its predicted time under Newton's method, and `cost` under those whose rounds
    grow with the links. Both are 1 for a single block.
    """

    title: str
    blocks: int
    shared_variables: int
    coupling_constraints: int
    largest_share: float
    cost: float
    objection: str
    relative_time: float = 1.0


@dataclass(frozen=True)
class Analysis:
    """A partition, the candidates that it beat (best first), and the reason in a sentence."""

    partition: Partition
    reason: str
    candidates: tuple[Candidate, ...] = ()


class _Scored(NamedTuple):
    """`level` is that of the hierarchy whose units it keeps whole, or infinite."""

    candidate: Candidate
    partition: Partition
    prediction: Prediction
    level: float


def detect(detectors: Detectors, for_newton: bool = True) -> Analysis:
    """The best useful proposal; failing that, one block. Deterministic.

    The predicted time is Newton's, so it counts only if that method is to run.
    """
    incidence, count = detectors.incidence, detectors.count
    n_variables = incidence.problem.n_variables
    if count == 1:
        return Analysis(single_block(incidence), "One block was asked for.")
    if count and count > max(n_variables, int(np.count_nonzero(incidence.function_degree))):
        raise ModelError(
            f"Cannot make {count} blocks from {n_variables - incidence.n_lifted} free variables "
            f"and {incidence.problem.n_rows - incidence.n_lifted} constraints. Ask for fewer."
        )
    if not n_variables:
        return Analysis(single_block(incidence), "The model has no free variable: one block.")

    search = _Search(detectors, by_time=for_newton and not count)
    for detector in detectors.in_order():
        search.run(detector)
    if count and not search.ranked:
        by_variable = np.arange(n_variables) * count // n_variables
        search.add(
            Proposal("variables in order", complete(incidence, numbered_names(count), by_variable))
        )
    return _with_boxes_apart(search.conclusion(), incidence, count)


def _with_boxes_apart(analysis: Analysis, incidence: Incidence, count: int | None) -> Analysis:
    """Grey boxes take far longer than formulas, and only those in different blocks run at once."""
    problem = incidence.problem
    calls = problem.rows.box_calls
    wanted = min(len(calls), count or len(calls))
    if wanted < 2 or len(set(box_blocks(analysis.partition, problem))) >= wanted:
        return analysis
    if count and count > wanted:  # the other blocks keep what they have
        rows, block_of = analysis.partition.row_block.copy(), np.arange(wanted)
    else:
        rows, block_of = np.full(problem.n_rows, FREE), np.arange(len(calls)) * wanted // len(calls)
    for call, block in zip(calls, block_of, strict=True):
        rows[problem.rows.element_function[call.elements]] = block
    partition = complete(incidence, numbered_names(count or wanted), functions=rows)
    if partition.n_idle or not np.diff(partition.copies.indptr).all():
        return analysis
    reason = "The grey boxes are in different blocks, so that they can run at the same time."
    return Analysis(partition, reason, analysis.candidates)


class _Search:
    """The distinct proposals so far. `ranked` has the best first."""

    def __init__(self, detectors: Detectors, by_time: bool) -> None:
        incidence, count = detectors.incidence, detectors.count
        self._is_flowsheet = detectors.is_flowsheet
        self._incidence, self._count, self._by_time = incidence, count, by_time
        self._ideal = ideal_seconds(incidence, count)
        self._uncut = ideal_seconds(incidence, 1)
        self._found: list[_Scored] = []
        self._untried: list[str] = []
        self.ranked: list[_Scored] = []

    @property
    def _best(self) -> _Scored | None:
        return self.ranked[0] if self.ranked and not self.ranked[0].candidate.objection else None

    def run(self, detector: Detector) -> None:
        if not self._is_worth_running(detector):
            self._untried.append(detector.name)
            return
        for proposal in detector.propose():
            self.add(proposal)
            if self._best and self._is_near_ideal(self._best):
                return

    def add(self, proposal: Proposal) -> None:
        scored = self._scored(proposal)
        for i, earlier in enumerate(self._found):
            if earlier.partition.same_cut(scored.partition):
                self._found[i] = min(earlier, scored, key=lambda same: same.level)
                break
        else:
            self._found.append(scored)
        self.ranked = _ranked(self._found, self._by_time)

    def _is_worth_running(self, detector: Detector) -> bool:
        best = self._best
        if best is None:
            # Some cut is wanted, but where two blocks are no use, more seldom are.
            affordable = detector.seconds <= _SEARCH_SHARE * self._uncut
            return bool(self._count) or not detector.more_blocks or affordable
        seconds, border_seconds = best.prediction
        if self._is_near_ideal(best):
            return False
        if best.level == 1 and _within(_CLEARLY_SLOWER, seconds, self._ideal):
            return False
        if self._count:
            return True
        if not detector.more_blocks:
            gain = seconds - self._ideal + _SEARCH_SHARE * seconds
            return detector.seconds <= gain or self._splits_units(best)
        if self._by_time:
            return detector.seconds <= seconds - self._ideal - _LINK_GROWTH**2 * border_seconds
        size, links = self._incidence.size, _LINK_GROWTH * best.partition.n_links
        return cost_of(size / detector.more_blocks, size, links) < best.candidate.cost

    def _splits_units(self, scored: _Scored) -> bool:
        return self._is_flowsheet and scored.level == np.inf

    def _is_near_ideal(self, scored: _Scored) -> bool:
        partition = scored.partition
        few = min(len(partition) / 2, _FEW_LINK_SHARE * len(partition.owner), _FEW_LINKS)
        seconds, border_seconds = scored.prediction
        return (
            partition.n_links <= max(few, 1)
            and scored.candidate.largest_share <= _EVEN / (self._count or 2)
            and not (partition.n_idle or self._splits_units(scored))
            and _within(_AS_FAST, seconds - border_seconds, self._ideal)
        )

    def _scored(self, proposal: Proposal) -> _Scored:
        incidence, (title, partition, units) = self._incidence, proposal
        n_variables = incidence.problem.n_variables - incidence.n_lifted
        n_rows = incidence.problem.n_rows - incidence.n_lifted
        prediction = predict(incidence, partition)
        largest_share = float(partition.sizes.max() / partition.sizes.sum())
        candidate = Candidate(
            title,
            len(partition),
            int(partition.shared.searchsorted(n_variables)),
            int(partition.coupling.searchsorted(n_rows)),
            largest_share,
            coordination_cost(partition, self._count),
            "" if self._count else self._objection(partition, largest_share, prediction),
            prediction.seconds / self._uncut,
        )
        level = np.inf
        if units and largest_share <= _MAX_LARGEST_SHARE and not partition.n_idle:
            few_links = partition.n_links <= _UNIT_LINK_SHARE * n_variables
            level = units.level if units.have_ports or few_links else np.inf
        return _Scored(candidate, partition, prediction, level)

    def _objection(self, partition: Partition, largest_share: float, time: Prediction) -> str:
        if largest_share > _MAX_LARGEST_SHARE:
            return "leaves most of the model in one block"
        if partition.n_links > _MAX_LINK_SHARE * len(partition.owner) or partition.n_private < 2:
            return "shares too much of the model"
        factor = _MUCH_SLOWER if batch_count(self._incidence.size) == 1 else _HOPELESSLY_SLOWER
        tolerated = max(factor * self._uncut, self._uncut + _TOLERATED_SECONDS)
        if self._by_time and time.seconds > tolerated:
            return _TOO_SLOW
        return ""

    def conclusion(self) -> Analysis:
        candidates, best = tuple(scored.candidate for scored in self.ranked), self._best
        if best is None:
            why = f" The best candidate {candidates[0].objection}." if candidates else ""
            reason = f"No useful split exists, so the model is one block.{why}"
            return Analysis(single_block(self._incidence), reason, candidates)
        chosen = best.candidate
        merit = (
            "has the lowest expected cost" if best.level == np.inf else "keeps your Blocks whole"
        )
        reason = (
            f"Chose '{chosen.title}': it {merit}, with {chosen.shared_variables} shared "
            f"variable(s), {chosen.coupling_constraints} coupling constraint(s) and "
            f"{chosen.largest_share:.1%} of the model in its largest block."
        )
        if self._untried:
            reason += f" These could gain too little to be tried: {', '.join(self._untried)}."
        return Analysis(best.partition, reason, candidates)


def _ranked(found: list[_Scored], by_time: bool) -> list[_Scored]:
    """Cuts along the hierarchy unless they are clearly slower; then by time; then by cost."""
    useful = [scored for scored in found if not scored.candidate.objection] or found
    fastest = min(scored.prediction.seconds for scored in useful)

    def level(scored: _Scored) -> float:
        fast_enough = _within(_CLEARLY_SLOWER, scored.prediction.seconds, fastest)
        return scored.level if fast_enough else np.inf

    top = min(map(level, useful))
    pace = min(scored.prediction.seconds for scored in useful if level(scored) == top)

    def key(scored: _Scored) -> tuple[int, float, float, float]:
        candidate, seconds = scored.candidate, scored.prediction.seconds
        unusable = {"": 0, _TOO_SLOW: 1}.get(candidate.objection, 2)
        slower = seconds if by_time and not _within(_AS_FAST, seconds, pace) else 0.0
        return unusable, level(scored), slower, candidate.cost

    return sorted(found, key=key)


def _within(factor: float, seconds: float, reference: float) -> bool:
    return seconds <= max(factor * reference, reference + _UNNOTICED_SECONDS)
