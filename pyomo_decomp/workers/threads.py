"""Threads in this process: ours, and those of BLAS."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import casadi as ca
from threadpoolctl import OpenBLASController, ThreadpoolController, register

T = TypeVar("T")


class _CasadiBlas(OpenBLASController):
    filename_prefixes = ("libcasadi-tp-openblas",)


@cache
def _controller() -> ThreadpoolController:
    register(_CasadiBlas)
    ca.has_nlpsol("ipopt")  # loads its BLAS
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Holds BLAS to one thread: quicker on sparse blocks, and the same bits in every process."""
    return _controller().limit(limits=1, user_api="blas")


class Threads:
    """Runs tasks on this thread and on helpers. NumPy and the factorisations release the GIL."""

    def __init__(self) -> None:
        self._helpers: list[ThreadPoolExecutor] = []

    def run(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """A task's place in `tasks` decides its thread. None is still running on return."""
        while len(self._helpers) < len(tasks) - 1:
            self._helpers.append(ThreadPoolExecutor(1, "pyomo-decomp"))
        futures = [
            helper.submit(copy_context().run, task)
            for helper, task in zip(self._helpers, tasks[1:], strict=False)
        ]
        try:
            return [tasks[0](), *(future.result() for future in futures)]
        except BaseException:
            wait(futures)
            raise

    def close(self) -> None:
        while self._helpers:
            self._helpers.pop().shutdown()
