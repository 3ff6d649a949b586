"""The plans of the last few calls, so that a loop over keys or chunks plans once."""

import threading
from collections.abc import Hashable

import jax
import numpy as np

from .._runtime import is_traced
from .choice import plan_jobs
from .jobs import Job, Problem

_KEPT_PLANS = 4
_LARGEST_INPUT = 2**16  # numbers; a larger problem's plan would hold much memory

_plans: dict[Hashable, list[Job]] = {}
_lock = threading.Lock()


def recent_jobs(problem: Problem, method: str, samples: int) -> list[Job]:
    """`plan_jobs`, unless the very same inputs were planned lately."""
    leaves, structure = jax.tree.flatten(problem[:3])
    if sum(map(np.size, leaves)) > _LARGEST_INPUT:
        return plan_jobs(problem, method, samples)
    contents = tuple((leaf.dtype, leaf.shape, leaf.tobytes()) for leaf in map(np.asarray, leaves))
    key = (structure, contents, problem.options, method, samples)
    jobs = _plans.get(key) or plan_jobs(problem, method, samples)
    if is_traced(jobs):  # made inside another program, which it must not outlive
        return jobs
    with _lock:
        _plans.pop(key, None)
        _plans[key] = jobs
        if len(_plans) > _KEPT_PLANS:
            del _plans[next(iter(_plans))]
    return jobs


def forget_plans() -> None:
    with _lock:
        _plans.clear()
