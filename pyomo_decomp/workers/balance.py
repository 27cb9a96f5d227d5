"""Moves residents between workers when measured times show that it pays.

Size is a poor guide to how long a block takes, and a round lasts as long as its busiest worker.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np

from pyomo_decomp.algebra.arrays import Floats, Ints

_WINDOW = 24
_PERIOD = 8
# A smaller share of a worker's time is not worth a move.
_NOISE = 0.02


class CallTimes:
    """How long each resident took in recent calls, and in its first, which compiled it."""

    def __init__(self) -> None:
        self._first: dict[int, float] = {}
        self._recent: deque[Mapping[int, float]] = deque(maxlen=_WINDOW)
        self._calls = self._reviewed = 0

    def note(self, seconds: Mapping[int, float], arrived: set[int]) -> None:
        """`arrived` are the residents that were new to their worker."""
        self._first.update({key: seconds[key] for key in arrived})
        self._recent.append({key: s for key, s in seconds.items() if key not in arrived})
        self._calls += 1

    def moves(self, lanes: Mapping[int, int], n_lanes: int) -> dict[int, int]:
        """New lanes for some residents, supposing that the solve has as long again to run."""
        if self._calls < self._reviewed + _PERIOD:
            return {}
        self._reviewed, keys = self._calls, list(lanes)
        seconds = np.array([[call.get(key, 0.0) for key in keys] for call in self._recent])
        costs = np.array([self._first.get(key, 0.0) for key in keys]) * len(seconds) / self._calls
        better = rebalanced(seconds, np.array(list(lanes.values())), costs, n_lanes)
        return {key: int(new) for key, new in zip(keys, better, strict=True) if new != lanes[key]}


def rebalanced(seconds: Floats, lanes: Ints, costs: Floats, n_lanes: int) -> Ints:
    """Trades residents between the busiest lane and the idlest, while that saves more than `costs`.

    `seconds` has a row for each call and a column for each resident.
    """
    # Trading for a last resident that takes no time is a plain move.
    nobody = len(lanes)
    seconds, lanes, costs = np.pad(seconds, ((0, 0), (0, 1))), np.append(lanes, 0), np.r_[costs, 0]
    for _ in range(nobody):
        loads = seconds @ (lanes[:, None] == np.arange(n_lanes))
        busiest, idlest = loads.sum(axis=0).argmax(), loads.sum(axis=0).argmin()
        if busiest == idlest:
            break
        lanes[nobody] = idlest
        give, take = np.flatnonzero(lanes == busiest), np.flatnonzero(lanes == idlest)
        gains = -costs[give, None] - costs[take]
        for call, (busy, idle) in zip(seconds, loads[:, [busiest, idlest]], strict=True):
            shift = call[give, None] - call[take]
            gains += max(busy, idle) - np.maximum(busy - shift, idle + shift)
        if gains.max() <= _NOISE * loads[:, busiest].sum():
            break
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        lanes[[give[i], take[j]]] = idlest, busiest
    return lanes[:nobody]
