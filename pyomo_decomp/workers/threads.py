"""Holds BLAS to one thread: quicker on sparse blocks, and the same bits in every process."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import casadi as ca
from threadpoolctl import OpenBLASController, ThreadpoolController, register


class _CasadiBlas(OpenBLASController):
    filename_prefixes = ("libcasadi-tp-openblas",)


@cache
def _controller() -> ThreadpoolController:
    register(_CasadiBlas)
    ca.has_nlpsol("ipopt")  # loads its BLAS
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1, user_api="blas")
