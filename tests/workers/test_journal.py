"""A stateful resident gets each call once, whatever cuts an exchange short."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from pyomo_decomp.workers import host
from pyomo_decomp.workers.pool import Pool

ARRIVALS = []


class Notebook:
    def __init__(self):
        self.lines = []

    def __setstate__(self, state):
        vars(self).update(state)
        ARRIVALS.append(len(self.lines))

    def write(self, line):
        self.lines.append(1 / line)
        return self.lines


@pytest.fixture
def pool():
    ARRIVALS.clear()
    with ThreadPoolExecutor(1) as executor, closing(Pool(None, executor, None)) as running:
        yield running


def test_a_call_that_ctrl_c_kept_back_is_made_up_without_rebuilding(pool, monkeypatch):
    key = pool.add(Notebook(), 1, stateful=True)
    pool.run("write", {key: (1,)})

    def interrupt(message):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(host, "serve", interrupt)
        pool.run("write", {key: (2,)})
    assert (pool.run("write", {key: (4,)}), ARRIVALS) == ([[1, 0.5, 0.25]], [0])


def test_calls_behind_an_error_are_not_made_later(pool):
    first, second = (pool.add(Notebook(), 1, stateful=True) for _ in range(2))
    pool.run("write", {first: (1,), second: (1,)})
    with pytest.raises(ZeroDivisionError):
        pool.run("write", {first: (0,), second: (2,)})
    assert pool.run("write", {first: (4,), second: (4,)}) == [[1, 0.25]] * 2
    assert (pool.failure, ARRIVALS) == (None, [0, 0])


def test_only_the_calls_since_the_snapshot_are_replayed(pool):
    key = pool.add(Notebook(), 1, stateful=True)
    pool.run("write", {key: (1,)})
    pool.snapshot([key])
    pool.run("write", {key: (2,)})
    host._SOLVES.clear()
    assert (pool.run("write", {key: (4,)}), ARRIVALS) == ([[1, 0.5, 0.25]], [0, 1])
