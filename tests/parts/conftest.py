from concurrent.futures import ThreadPoolExecutor

import pytest


@pytest.fixture
def executor():
    """Everything is pickled and served as on a worker, with no process to start."""
    with ThreadPoolExecutor(1) as threads:
        yield threads


@pytest.fixture(params=["here", "on a worker"])
def where(request, executor):
    return {} if request.param == "here" else {"executor": executor}
