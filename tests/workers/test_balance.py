import os
import time
from contextlib import closing

import numpy as np
import pytest

from pyomo_decomp.workers.balance import rebalanced
from pyomo_decomp.workers.pool import Pool


def longest(seconds, lanes):
    return sum(np.bincount(lanes, call).max() for call in seconds)


def test_a_swap_is_found_where_no_move_helps():
    seconds, lanes = np.array([[4.0, 4, 3, 3]]), np.array([0, 0, 1, 1])
    assert longest(seconds, rebalanced(seconds, lanes, np.zeros(4), 2)) == 7
    assert list(rebalanced(seconds, lanes, np.full(4, 0.6), 2)) == [0, 0, 1, 1]


@pytest.mark.parametrize("seed", range(20))
def test_steady_work_never_gets_slower(seed):
    random = np.random.default_rng(seed)
    count, n_lanes = random.integers(1, 30), random.integers(1, 6)
    seconds, lanes = random.exponential(size=(1, count)), random.integers(n_lanes, size=count)
    better = rebalanced(seconds, lanes, np.zeros(count), n_lanes)
    assert longest(seconds, better) <= longest(seconds, lanes)


class Sleeper:
    def sleep(self, seconds):
        time.sleep(seconds)
        return os.getpid()


def test_slow_residents_of_equal_size_are_parted():
    with closing(Pool(2, None, None)) as pool:
        work = {pool.add(Sleeper(), 1): (seconds,) for seconds in (0.05, 0, 0.05, 0)}
        places = [pool.run("sleep", work) for _ in range(20)]
    assert (places[0][0] == places[0][2], places[-1][0] == places[-1][2]) == (True, False)
