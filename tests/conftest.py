import gc
import os
from pathlib import Path

# Each worker gets cores of its own, before any library sizes its threads. Threads that share a core wait by spinning.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % workers :: workers] or cores)

import jax
import matplotlib
import pytest
from hypothesis import settings

from jaxbridge._runtime import compiling

gc.set_threshold(100_000, 20, 100)  # Tracing makes many objects that live long, and collecting them often is dear.
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

MAPS, MOST_MAPS = Path("/proc/self/maps"), 45_000
COMPILES_QUICKLY = "xla_cpu_use_fusion_emitters=false" in os.environ.get("XLA_FLAGS", "")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel takes memory maps. Linux allows a process 65,530, and XLA crashes beyond that."""
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def compiler_effort(request):
    """The Makefile's flags halve compilation, but leave random draws to scalar code, which `run_bound` tests undo.

    A test's own `jit` is not optimised at all, unless it is marked `run_bound` or `own_program`.
    """
    marks = {mark.name for mark in request.node.iter_markers()}
    with pytest.MonkeyPatch.context() as patch:
        if COMPILES_QUICKLY:
            options = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": "run_bound" in marks}
            patch.setattr(compiling, "_options", lambda effort, usual=compiling._options: options | usual(effort))
            jax.config.update("jax_disable_most_optimizations", not marks & {"run_bound", "own_program"})
        yield
