"""Trial proposals, from which the host learns the routes, the step and the worth of the weights."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, branch, compiled_for, float_type, in_batches, on_cpu, record, select_rows
from .._sde import Intervals, Model
from .batches import guides_for, slots_for
from .budget import route_work, spend, work_of
from .grids import AnyGrid
from .guides import Guide, Routes
from .meshes import HALVINGS, Mesh, at_step, level_mesh, room_for
from .proposals import LOST, propose
from .scheme import sizes, unpacked
from .warps import stretch, unwarped

_CLOUD = 32


def slot_lanes(routes: int) -> int:
    """Enough to repay the guide, which a differentiated slot works out for itself."""
    return 128 if routes == 1 else 512


@record
class RoutePilot:
    """Arrays of (intervals, lanes, ...). Neighbouring lanes are antithetic pairs."""

    log_weights: Array
    by_route: Array
    miss: Array
    middle: Array  # the state halfway, less the start

    @functools.cached_property
    def weights(self) -> Array:
        """They add up to one."""
        weights = np.exp(self.log_weights - self.log_weights.max(1, keepdims=True))
        return weights / weights.sum(1, keepdims=True)

    @property
    def log_density(self) -> Array:
        return self.log_weights.max(1) - np.log(self.weights.max(1) * self.log_weights.shape[1])

    @property
    def effective(self) -> Array:
        return np.where(self.log_weights.max(1) > LOST / 2, 1 / (self.weights**2).sum(1), 0)

    @property
    def efficiency(self) -> Array:
        return self.effective / self.log_weights.shape[1]

    @property
    def lane_variance(self) -> Array:
        pairs = self.weights[:, ::2] + self.weights[:, 1::2]
        return pairs.var(1, ddof=1) * 2 * pairs.shape[1] ** 2

    @property
    def tail_index(self) -> Array:
        """Hill's estimate. Weights have a variance below one half, and a mean below one."""
        largest = np.sort(self.log_weights, axis=1)[:, -round(2 * self.log_weights.shape[1] ** 0.5) :]
        return np.mean(largest - largest[:, :1], axis=1)

    @property
    def lost(self) -> Array:
        """The share of the proposals that overflowed or met a NaN."""
        return np.mean(self.log_weights < LOST / 2, axis=1)


def _moments(_: Any, offsets: Any, normals: Any, alive: Array) -> tuple[Array, ...]:
    """Of one step's proposals: the mean and the deviation of their warped offsets, and the mean of their normals."""
    shares = alive[:, None] / jnp.maximum(alive.sum(), 1)
    offsets, normals = (jnp.where(alive[:, None], unpacked(x), 0) for x in (offsets, normals))
    mean = (shares * offsets).sum(0)
    return mean, jnp.sqrt((shares * (offsets - mean) ** 2).sum(0)), (shares * normals).sum(0)


def _route_taken(model: Model, mesh: Mesh, guide: Guide, moments: tuple[Array, ...]) -> dict[str, Array]:
    """The fields of a `Routes` that follow from those at each step."""
    (mean, spread, normals), anchors = moments, guide.anchors[:-1]
    mean = jax.vmap(lambda *inputs: unwarped(model, guide.powers, *inputs))(anchors, mean)
    spread /= jax.vmap(lambda *inputs: stretch(model, guide.powers, *inputs))(anchors, anchors + mean)
    control = normals / jnp.where(mesh.roots > 0, mesh.roots, jnp.inf)[:, None]
    mean, spread, control = (jnp.pad(x, [(0, 1), (0, 0)])[:, None] for x in (mean, spread, control))
    return {"centre": guide.anchors[:, None] + mean, "spread": spread, "control": control}


@compiled_for(effort="brisk")
def _pilot_block(seed: Array, model: Model, mesh: Mesh, grid: Any, wanted: tuple, slots: tuple[Any, ...]) -> tuple:
    """`wanted` are the step halfway, and whether the routes taken are. One program serves both uses."""

    def for_slot(number: Array, interval: Intervals, guide: Guide, log_shares: Array) -> tuple[RoutePilot, Any]:
        lanes = number * (width := slot_lanes(len(log_shares))) + jnp.arange(width, dtype=jnp.uint32)
        may_move = len(log_shares) == 1 and grid is None and wanted[1] is not None

        def observe(offsets: Any, *others: Any) -> tuple[Any, Any]:
            blank = tuple(jnp.zeros(sizes(model)[axis]) for axis in (0, 0, 1))
            return offsets, branch(wanted[1], lambda: _moments(offsets, *others), lambda: blank) if may_move else None

        drawn = propose(seed, model, interval, mesh, guide, grid, log_shares, lanes, True, observe)
        middle = unpacked(at_step(drawn.records[0], wanted[0])) + (guide.anchors[wanted[0]] - interval.start)
        taken = _route_taken(model, mesh, guide, drawn.records[1]) if may_move else None
        return RoutePilot(drawn.log_weights, drawn.by_route.T, drawn.miss, middle), taken

    return jax.vmap(for_slot)(*slots)


def pilot_block(
    seed: Array,
    model: Model,
    mesh: Mesh,
    numbers: Array,
    intervals: Intervals,
    routes: Routes,
    owners: Array,
    guides: Guide,
    grid: AnyGrid | None,
    moving: bool = False,
) -> tuple[RoutePilot, Any]:
    """The slots with these `numbers`, each for the interval that `owners` names. Its arrays have a row for each.

    If lone routes are `moving`, the second result says where to.
    """
    slotted, log_shares = select_rows((intervals, routes.log_share.astype(float_type())), owners)
    # An accelerator would work out the routes whether they are wanted or not.
    wanted = np.int32(np.argmax(mesh.elapsed >= 0.5)), np.bool_(moving) if moving or on_cpu() else None
    return _pilot_block(seed, model, mesh, grid, wanted, (numbers.astype(np.uint32), slotted, guides, log_shares))


def run_pilot(
    seed: Array,
    model: Model,
    intervals: Intervals,
    routes: Routes,
    level: int,
    lanes: int,
    doubled: bool = False,
    grid: AnyGrid | None = None,
) -> RoutePilot:
    """At least so many proposals for each interval. If `doubled`, they match those of twice the level."""
    count, room, width = len(intervals.duration), room_for(level), slot_lanes(routes.count)
    mesh, each = level_mesh(level, room, np.int32((level - 1) * doubled)), -(-lanes // width)

    spend(work_of(model, count * each * width, level, routes.count) + route_work(model, count * routes.count, level))

    @functools.lru_cache(maxsize=2)
    def guided(owners: tuple[int, ...]) -> Guide:
        return guides_for(model, mesh, intervals, routes, np.array(owners))

    def block(slots: np.ndarray) -> RoutePilot:
        owners = slots // each
        return pilot_block(seed, model, mesh, slots, intervals, routes, owners, guided(tuple(owners)), grid)[0]

    size = slots_for(width, room, sizes(model)[0])
    if count == 1:  # Else each thread would work out the one guide for itself.
        guided((0,) * size)
    flat = in_batches(block, count * each, size)
    return jax.tree.map(lambda x: x.reshape(count, each * width, *x.shape[2:]).astype(float), flat)


def cloud_of(seed: Array, model: Model, mesh: Mesh, interval: Intervals, route: Routes, guide: Guide) -> Routes:
    """The route that a few proposals along `route` take."""
    drawn = propose(seed, model, interval, mesh, guide, None, route.log_share, jnp.arange(_CLOUD), True, _moments)
    return dataclasses.replace(route, **_route_taken(model, mesh, guide, drawn.records))


def clouds(seed: Array, model: Model, intervals: Intervals, routes: Routes, level: int) -> tuple[Routes, Array]:
    """Likewise on the host, for each interval's one route; and the proposals' log weights."""
    room, count = room_for(level), len(intervals.duration)
    mesh = level_mesh(level, room, np.int32(0))
    spend(route_work(model, count, level))

    def block(rows: np.ndarray) -> tuple[Any, Array]:
        guides = guides_for(model, mesh, intervals, routes, rows)
        pilot, taken = pilot_block(seed, model, mesh, 0 * rows, intervals, routes, rows, guides, None, moving=True)
        return {name: np.asarray(x)[:, : level + HALVINGS + 1] for name, x in taken.items()}, pilot.log_weights

    taken, log_weights = in_batches(block, count, slots_for(slot_lanes(1), room, sizes(model)[0]))
    return dataclasses.replace(jax.tree.map(lambda leaf: leaf.astype(float_type()), routes), **taken), log_weights
