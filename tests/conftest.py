import sys

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def _allow_forks(monkeypatch, allowed):
    for module in ("api.pipeline", "read.forked", "workers.local", "workers.pool"):
        monkeypatch.setattr(f"pyomo_decomp.{module}.may_fork", lambda: allowed)
    monkeypatch.setattr("pyomo_decomp.workers.pool.cores", lambda: 2)


@pytest.fixture
def with_forks(monkeypatch):
    """As in a plain script. The test runner's own threads would forbid them."""
    if sys.platform != "linux":
        pytest.skip("only Linux forks")
    _allow_forks(monkeypatch, True)


@pytest.fixture
def without_forks(monkeypatch):
    """As in a notebook, or on Windows."""
    _allow_forks(monkeypatch, False)
