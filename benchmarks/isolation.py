"""Runs each measurement in a forked process, so that it meets nothing compiled or remembered."""

import contextlib
import gc
import math
import multiprocessing
import pkgutil
import resource
import sys
import time
from importlib import import_module
from typing import Any, NamedTuple

import casadi as ca
import psutil

import pyomo_decomp

# Sampling takes processor time from the solve, so it is rare. The process's own peak is exact.
SAMPLE_SECONDS = 0.25
_MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


class Outcome(NamedTuple):
    """`value` is None after a `failure`. Memory is resident, and includes child processes."""

    value: Any
    failure: str
    start_bytes: int
    peak_bytes: int


def warm_imports():
    """Imports are timed on neither side, and the package defers most of its own."""
    for module in pkgutil.walk_packages(pyomo_decomp.__path__, "pyomo_decomp."):
        if module.name.split(".")[1] not in ("__main__", "cli", "papers", "report"):
            import_module(module.name)
    for library in ("feral", "networkx", "pymetis", "qdldl"):
        import_module(library)
    ca.has_nlpsol("ipopt")


def own_peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _MAXRSS_BYTES


def _serve(function, pipe):
    # A collection writes to every object, so the fork's pages are copied before the clock starts.
    gc.collect()
    pipe.send(psutil.Process().memory_info().rss)
    try:
        answer = function(), ""
    except Exception as error:
        answer = None, f"{type(error).__name__}: {error}"
    pipe.send((*answer, own_peak_bytes()))


def _family(process):
    try:
        return [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def _resident(process):
    total = 0
    for member in _family(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            if member != process and member.cmdline() == process.cmdline():
                total += member.memory_full_info().uss  # a fork shares its other pages
            else:
                total += member.memory_info().rss
    return total


def isolated(function, seconds=math.inf, sampled=True, max_bytes=math.inf):
    """Call `function` in a copy of this process, and end it after `seconds` or at `max_bytes`."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(function, sender))
    sys.stdout.flush()
    child.start()
    sender.close()
    process, start, peak = psutil.Process(child.pid), 0, 0
    try:
        start, deadline = receiver.recv(), time.monotonic() + seconds
        while not receiver.poll(SAMPLE_SECONDS):
            if sampled:
                peak = max(peak, _resident(process))
            if peak > max_bytes:
                return Outcome(None, f"over {max_bytes / 1e9:.3g} GB", start, peak)
            if time.monotonic() > deadline:
                return Outcome(None, f"over {seconds:.3g}", start, peak)
        value, failure, own_peak = receiver.recv()
        return Outcome(value, failure, start, max(peak, own_peak))
    except EOFError:
        return Outcome(None, "the process died", start, peak)
    finally:
        for member in _family(process):
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        child.join()
