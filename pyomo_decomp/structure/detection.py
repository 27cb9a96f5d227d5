"""Scores the detectors' proposals by expected solve cost, and takes the best."""

from dataclasses import dataclass

import numpy as np

from pyomo_decomp.errors import ModelError
from pyomo_decomp.structure.detectors import Detectors, numbered
from pyomo_decomp.structure.incidence import Incidence
from pyomo_decomp.structure.partition import Partition, complete

# The cost model, in units of one variable or row: see docs/blocks.md.
_WORKERS = 8
_OVERHEAD = 1000
_MAX_IMBALANCE = 1.5
_MAX_LARGEST_SHARE = 0.8
_MAX_LINK_SHARE = 0.5


@dataclass(frozen=True)
class Candidate:
    """A proposed decomposition. `objection` says why it is no use, if that is so."""

    title: str
    blocks: int
    shared_variables: int
    coupling_constraints: int
    largest_share: float
    cost: float
    objection: str


@dataclass(frozen=True)
class Analysis:
    """A partition, the candidates that it beat (best first), and the reason in a sentence."""

    partition: Partition
    reason: str
    candidates: tuple[Candidate, ...] = ()


def single_block(incidence: Incidence) -> Partition:
    return complete(incidence, ["whole model"], np.zeros(incidence.problem.n_variables, int))


def detect(detectors: Detectors) -> Analysis:
    """The cheapest useful proposal; failing that, one block. Deterministic."""
    incidence, count = detectors.incidence, detectors.count
    n_variables = incidence.problem.n_variables
    if count == 1:
        return Analysis(single_block(incidence), "One block was asked for.")
    if count and count > max(n_variables, int(np.count_nonzero(incidence.function_degree))):
        raise ModelError(
            f"Cannot make {count} blocks from {n_variables} free variables and "
            f"{incidence.problem.n_rows} constraints. Ask for fewer."
        )
    if not n_variables:
        return Analysis(single_block(incidence), "The model has no free variable: one block.")

    scored, untried = _proposals(detectors)
    if count and not scored:
        by_variable = np.arange(n_variables) * count // n_variables
        partition = complete(incidence, numbered(count), by_variable)
        scored = [(_score("variables in order", partition, count), partition)]
    scored.sort(key=lambda pair: (bool(pair[0].objection), pair[0].cost))
    candidates = tuple(candidate for candidate, _ in scored)
    if not scored or candidates[0].objection:
        why = f" The best candidate {candidates[0].objection}." if scored else ""
        reason = f"No useful split exists, so the model is one block.{why}"
        return Analysis(single_block(incidence), reason, candidates)
    best = candidates[0]
    reason = (
        f"Chose '{best.title}': it has the lowest expected cost, with "
        f"{best.shared_variables} shared variable(s), {best.coupling_constraints} coupling "
        f"constraint(s) and {best.largest_share:.1%} of the model in its largest block."
    )
    if untried:
        reason += f" That is close to ideal, so these were not tried: {', '.join(untried)}."
    return Analysis(scored[0][1], reason, candidates)


def _proposals(detectors: Detectors) -> tuple[list[tuple[Candidate, Partition]], list[str]]:
    """Each distinct proposal with its score, and the detectors that proved needless."""
    scored: dict[str, tuple[Candidate, Partition]] = {}
    remaining = detectors.in_order()
    for name in list(remaining):
        for title, partition in remaining.pop(name)():
            candidate = _score(title, partition, detectors.count)
            # Of equal proposals keep the first, unless a later one has the user's own names.
            if partition.fingerprint not in scored or partition.names[0] != numbered(1)[0]:
                scored[partition.fingerprint] = candidate, partition
            if not candidate.objection and _near_ideal(partition, detectors.count):
                return list(scored.values()), list(remaining)
    return list(scored.values()), []


def _near_ideal(partition: Partition, count: int | None) -> bool:
    total = partition.sizes.sum()
    balanced = partition.sizes.max() <= 1.25 * total / (count or _WORKERS)
    few_links = partition.n_links <= min(len(partition), 50) / 2 and total > 10 * _OVERHEAD
    return bool(balanced and (few_links or not partition.n_links))


def _score(title: str, partition: Partition, count: int | None) -> Candidate:
    sizes, total = partition.sizes, partition.sizes.sum()
    # A round takes as long as its slowest worker, and rounds grow with the links.
    round_time = _OVERHEAD + max(sizes.max(), total / _WORKERS)
    cost = round_time * np.sqrt(1 + partition.n_links) / (_OVERHEAD + total)
    imbalance = sizes.max() / sizes.mean() / _MAX_IMBALANCE
    if count and imbalance > 1:
        cost *= 2 * imbalance**2
    if partition.n_idle:
        cost *= 10
    return Candidate(
        title,
        len(partition),
        len(partition.shared),
        len(partition.coupling),
        float(sizes.max() / total),
        float(cost),
        _objection(partition, count),
    )


def _objection(partition: Partition, count: int | None) -> str:
    if count:
        return ""
    if partition.sizes.max() > _MAX_LARGEST_SHARE * partition.sizes.sum():
        return "leaves most of the model in one block"
    private = np.concatenate([np.delete(partition.owner, partition.shared), partition.row_block])
    substantial = np.count_nonzero(np.bincount(private[private >= 0]))
    if partition.n_links > _MAX_LINK_SHARE * len(partition.owner) or substantial < 2:
        return "shares too much of the model"
    return ""
