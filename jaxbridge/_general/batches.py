"""The shapes of compiled blocks of routes, and their guides on the host."""

import dataclasses

import jax
import numpy as np

from .._runtime import Array, compiled_for, float_type, joined_rows, on_cpu, padded_indices, select_rows
from .._sde import Intervals, Model
from .guides import Guide, Routes, guide_along
from .meshes import HALVINGS, Mesh

_CPU_LANES, _ACCELERATOR_LANES = 2**11, 2**17
_ROUTE_LANES = 128  # that one route's guide is worth
_MOST_VALUES = 2**25  # of a block's paths


def slots_for(lanes: int, room: int, size: int) -> int:
    """How many slots of so many lanes make a block, on a mesh with this room, for states of this size."""
    total = min(_CPU_LANES if on_cpu() else _ACCELERATOR_LANES, _MOST_VALUES * (1 if on_cpu() else 8) // (room * size))
    return max(total // lanes, 1)


def with_room(routes: Routes, room: int) -> Routes:
    """A host's routes in the working precision, padded for a mesh with this room."""

    def padded(values: Array) -> Array:
        points = padded_indices(np.arange(values.shape[-3]), room + HALVINGS + 1)
        return np.take(values, points, axis=-3)

    return jax.tree.map(lambda leaf: leaf.astype(float_type()), routes.along(padded))


@compiled_for(effort="least")
def _guide_block(model: Model, mesh: Mesh, intervals: Intervals, routes: Routes, leaders: Array) -> Guide:
    return jax.vmap(guide_along, (None, 0, None, 0, 0))(model, intervals, mesh, routes, leaders)


def guides_for(model: Model, mesh: Mesh, intervals: Intervals, routes: Routes, rows: np.ndarray) -> Guide:
    """The guides of these rows, on the host. Routes are taken one by one, so one program serves every mixture."""
    mesh = dataclasses.replace(mesh, doubled=None)
    rows, places = np.unique(rows, return_inverse=True)
    intervals, routes = select_rows((intervals, routes), rows)
    routes, count = with_room(routes, room := len(mesh.steps) - HALVINGS), routes.count
    size, parts = slots_for(_ROUTE_LANES, room, routes.centre.shape[-1]), []
    for first in range(0, len(rows) * count, size):
        owner, route = np.divmod(padded_indices(np.arange(first, len(rows) * count), size), count)
        single = routes.along(lambda leaf: leaf[owner, :, route, None])  # noqa: B023
        powers, patch = select_rows((routes.powers, routes.patch), owner)
        single = dataclasses.replace(single, powers=powers, log_share=0 * routes.log_share[owner, :1], patch=patch)
        parts.append(_guide_block(model, mesh, select_rows(intervals, owner), single, routes.centre[owner, :, :1]))
    flat = joined_rows(parts)
    chosen = places[:, None] * count + np.arange(count)
    feedback = jax.tree.map(lambda leaf: leaf[chosen, :, 0].swapaxes(1, 2), flat.feedback)
    return select_rows(flat._replace(feedback=None), chosen[:, 0])._replace(feedback=feedback)
