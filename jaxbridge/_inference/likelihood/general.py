"""Log transition densities of models with components or with time: in closed form, or as mean weights of proposals."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import _general as general
from ..._numerics import derive
from ..._runtime import (
    Array,
    Devices,
    capacity,
    compiled_for,
    constant,
    float_type,
    hybrid,
    in_threads,
    is_shared,
    is_traced,
    local,
    padded_rows,
    select_rows,
    spread_map,
    to_host,
    with_rows,
    xp,
)
from ..._sde import Intervals, Model
from .densities import Estimate
from .weighings import Batch, Weighing

_POOR_VARIANCE = 0.25**2


class Slots(NamedTuple):
    log_mean: Array  # of the weights
    variance: Array  # of that
    gradient: Any = None  # of the log mean, in the model's parameters


@hybrid
def _summary(log_weights: Array) -> tuple[Array, Array]:
    """The log of the mean along the last axis, and its variance, for antithetic pairs."""
    weights, width = xp.exp(log_weights - (peak := constant(log_weights.max(-1)))[..., None]), log_weights.shape[-1]
    pairs = constant((weights[..., ::2] + weights[..., 1::2]) / weights.sum(-1, keepdims=True))
    return peak + xp.log(weights.mean(-1)), xp.sum((pairs - 2 / width) ** 2, -1) * width / (width - 2)


def _weighed(
    seed: Array, model: Model, slots: tuple[Array, Intervals, general.Routes], level: Array, room: int, slopes: str
) -> Slots:
    """A block. Its `slopes` are "none", "own" for each slot's gradient, or "open" to be differentiated from outside."""
    mesh = general.level_mesh(jnp.asarray(level), room, differentiable=slopes != "none")

    def for_slot(model: Model, number: Array, interval: Intervals, routes: general.Routes) -> tuple[Array, Array]:
        guide, width = general.guide_along(model, interval, mesh, routes), general.slot_lanes(routes.count)
        lanes = number * width + jnp.arange(width, dtype=jnp.uint32)
        return _summary(general.propose(seed, model, interval, mesh, guide, routes.log_share, lanes, True).log_weights)

    if slopes != "own":
        return Slots(*jax.vmap(for_slot, (None, 0, 0, 0))(model, *slots))
    values, gradient = jax.vmap(jax.value_and_grad(for_slot, has_aux=True), (None, 0, 0, 0))(model, *slots)
    return Slots(*values, jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(gradient)], 1))  # type: ignore[call-arg]


_weighed_block = compiled_for("room", "slopes", effort="brisk")(_weighed)


@compiled_for("room", "slopes", "devices", effort="brisk")
def _weighed_blocks(
    seed: Array, model: Model, data: tuple, blocks: tuple[Array, ...], room: int, slopes: str, devices: Devices = ()
) -> Slots:
    def for_block(shared: tuple, block: tuple[Array, ...]) -> Slots:
        seed, model, data = shared
        return _weighed(seed, model, (block[0], *select_rows(data, block[1])), block[2], room, slopes)

    return spread_map(
        jax.checkpoint(for_block) if slopes == "open" else for_block, (seed, model, data), blocks, devices
    )


def slots_of(
    seed: Array,
    model: Model,
    intervals: Intervals,
    batch: Batch,
    slopes: str = "none",
    devices: Devices = (),
    shifts: Any = 0,
) -> Slots:
    """(blocks * slots,). `shifts`, one for each of the batch's rows, move its slots to other draws."""
    numbers = np.arange(batch.owners.size, dtype=np.uint32).reshape(batch.owners.shape)
    numbers = numbers + np.uint32(shifts[batch.owners] * numbers.size) if np.ndim(shifts) else numbers
    data, blocks = (select_rows(intervals, batch.rows), batch.routes), (numbers, batch.owners, batch.levels)
    if is_traced(seed, model, data, blocks):
        result = _weighed_blocks(seed, model, data, blocks, batch.room, "open" if is_traced(model, data) else slopes)
    elif is_shared(devices):
        result = to_host(local(_weighed_blocks(*to_host((seed, model, data, blocks)), batch.room, slopes, devices)))
    else:
        data, blocks = to_host((data, blocks))

        def run(numbers: Array, owners: Array, level: Array) -> Slots:
            with jax.core.eval_context():
                if slopes == "own":
                    return to_host(
                        _weighed_block(seed, model, (numbers, *select_rows(data, owners)), level, batch.room, slopes)
                    )
                # The survey's programs give the same weights, and are compiled already.
                mesh = general.level_mesh(int(level), batch.room, np.int32(0))
                pilot = general.pilot_block(
                    seed, model, mesh, numbers, *data, owners, general.guides_for(model, mesh, *data, owners)
                )
                return Slots(*_summary(np.asarray(pilot.log_weights)))

        parts = in_threads([functools.partial(run, *block) for block in zip(*blocks, strict=True)])
        result = jax.tree.map(lambda *own: np.stack(own), *parts)
    return jax.tree.map(lambda own: own.reshape(-1, *own.shape[2:]), result)


@hybrid
def pooled(slots: Slots, owners: Array, used: Array, *, count: int = 0) -> tuple[Estimate, Array]:
    """The estimates of `count` intervals from their slots, uncorrected for bias; and each slot's share in its own."""

    def by_owner(values: Array, largest: bool = False) -> Array:
        if is_traced(values):
            return (jax.ops.segment_max if largest else jax.ops.segment_sum)(
                values, owners, count, indices_are_sorted=True
            )
        return (np.maximum if largest else np.add).reduceat(values, np.searchsorted(owners, np.arange(count)))

    peak = by_owner(constant(slots.log_mean), True)
    weights, number = xp.exp(slots.log_mean - peak[owners]) * used, by_owner(used + 0 * constant(slots.variance))
    shares = constant(weights / (total := by_owner(weights))[owners])
    within = by_owner(shares**2 * constant(slots.variance))
    between = by_owner(used * (shares - 1 / number[owners]) ** 2)
    log_density = xp.where(peak > general.LOST / 2, peak + xp.log(total / number), xp.nan)
    return Estimate(log_density, xp.maximum(within, between)), shares


@compiled_for("pieces")
def linear_densities(model: Model, intervals: Intervals, pieces: int) -> Array:
    return jax.vmap(lambda own: general.log_density(model, own, pieces))(intervals)


def weighed_estimate(
    seed: Array, model: Model, intervals: Intervals, weighing: Weighing, devices: Devices = ()
) -> Estimate:
    count = len(intervals.duration)
    if weighing.pieces and is_traced(model, intervals):
        return Estimate(linear_densities(model, intervals, weighing.pieces), jnp.zeros(count))
    if weighing.pieces:
        with jax.core.eval_context():
            values = linear_densities(model, padded_rows(intervals, capacity(count)), weighing.pieces)
        return Estimate(np.asarray(values)[:count], np.zeros(count, float_type()))
    parts = []
    for number, batch in enumerate(weighing.batches):
        slots = slots_of(derive(seed, number), model, intervals, batch, devices=devices)
        parts.append((batch.rows, pooled(slots, batch.owners.ravel(), batch.used.ravel(), count=len(batch.rows))[0]))
    return Estimate(*_gathered(parts, count=count))


@hybrid
def _gathered(parts: list[tuple[Array, Estimate]], *, count: int = 0) -> tuple[Array, Array]:
    total = xp.zeros((count, 2))
    for rows, (log_density, variance) in parts:
        # The log of an unbiased mean is too low by half its variance.
        total = with_rows(total, rows, xp.stack([log_density + variance / 2, variance], 1))
    return total[:, 0], total[:, 1]


def is_sound(result: Estimate) -> Array:
    return constant(result.variance) < _POOR_VARIANCE


def compile_score(model: Model, intervals: Intervals) -> None:
    """The usual program for slots' gradients, which takes the longest to compile."""
    room = general.room_for(general.LEAST_LEVEL)
    size = general.slots_for(general.slot_lanes(1), room, intervals.start.shape[1])
    own = select_rows(intervals, np.zeros(size, int))
    routes = general.with_room(general.straight_routes(model, own, general.elapsed_at(general.LEAST_LEVEL)), room)
    slots = np.arange(size, dtype=np.uint32), own, routes
    _weighed_block(np.zeros(2, np.uint32), jax.device_put(model), slots, np.int32(general.LEAST_LEVEL), room, "own")
