"""The jobs of the last few calls, so that a loop over keys or chunks plans once."""

import dataclasses
import functools
from collections.abc import Hashable

import jax
import numpy as np

from ..._runtime import platform
from ..methods import Job
from ..request import Request
from .chooser import plan_jobs

_KEPT_PLANS = 4
_LARGEST_INPUT = 2**16  # numbers; the plan of a larger request would hold much memory


@dataclasses.dataclass(frozen=True)
class _Key:
    contents: Hashable
    request: Request = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=_KEPT_PLANS)
def _remembered(key: _Key) -> list[Job]:
    return plan_jobs(key.request)


def recent_jobs(request: Request) -> list[Job]:
    """`plan_jobs` for a concrete request, unless the very same inputs were planned lately."""
    leaves, structure = jax.tree.flatten((request.model, request.intervals, request.grid.fractions))
    with jax.core.eval_context():  # so that jobs planned inside a user's `jit` are concrete, and may outlive it
        if sum(map(np.size, leaves)) > _LARGEST_INPUT:
            return plan_jobs(request)
        contents = tuple((leaf.dtype, leaf.shape, leaf.tobytes()) for leaf in map(np.asarray, leaves))
        settings = request.samples, request.method, request.options, request.needs_derivative, platform()
        return _remembered(_Key((structure, contents, *settings), request))


forget_plans = _remembered.cache_clear
