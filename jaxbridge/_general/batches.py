"""Running a compiled block over any number of rows, from the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._runtime import Array, float_type, in_threads, on_cpu, padded_indices, select_rows, to_host
from .guides import Routes
from .meshes import HALVINGS

_CPU_LANES, _ACCELERATOR_LANES = 2**11, 2**17
_MOST_VALUES = 2**25  # of a block's paths


def slots_for(lanes: int, room: int, size: int) -> int:
    """How many slots of so many lanes make a block, on a mesh with this room, for states of this size."""
    total = min(_CPU_LANES if on_cpu() else _ACCELERATOR_LANES, _MOST_VALUES * (1 if on_cpu() else 8) // (room * size))
    return max(total // lanes, 1)


def in_batches(function: Callable[[np.ndarray], Any], count: int, size: int) -> Any:
    """`function(rows)` for the rows up to `count`, `size` at a time, on all cores. The results are joined."""

    def run(first: int) -> Any:
        rows = np.arange(first, min(first + size, count))
        with jax.core.eval_context():
            return select_rows(to_host(function(padded_indices(rows, size))), slice(len(rows)))

    parts = in_threads([functools.partial(run, first) for first in range(0, count, size)])
    return jax.tree.map(lambda *own: np.concatenate(own), *parts)


def with_room(routes: Routes, room: int) -> Routes:
    """A host's routes in the working precision, padded for a mesh with this room."""

    def padded(values: Array) -> Array:
        points = padded_indices(np.arange(values.shape[-3]), room + HALVINGS + 1)
        return np.take(values, points, axis=-3)

    return jax.tree.map(lambda own: own.astype(float_type()), routes.along(padded))
