"""Log transition densities of models with components or with time, as mean weights of guided proposals.

A proposal is steered to its end by a guide, and its weight corrects for the steering (Schauer, van der Meulen and van
Zanten 2017). An interval takes as many slots of proposals as it needs, and a compiled block weighs a fixed number of
slots. With the draws held, the mean weight is a smooth function of the parameters.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ... import _general as general
from ..._numerics import derive
from ..._runtime import (
    Array,
    Devices,
    by_forward_mode,
    compiled_for,
    constant,
    hybrid,
    in_threads,
    is_shared,
    is_traced,
    local,
    select_rows,
    spread_map,
    suits_forward_mode,
    to_host,
    xp,
)
from ..._sde import Intervals, Model
from .estimators import Estimate, gathered
from .weighings import Batch

_Inputs: TypeAlias = tuple[Array, Model, tuple, Any, tuple]  # the first five of `_weighed_blocks`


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
    seed: Array,
    model: Model,
    slots: tuple[Array, Intervals, general.Routes],
    grid: Any,
    level: Array,
    room: int,
    slopes: str,
) -> Slots:
    """A block. Its `slopes` are "none", "each" for a gradient a slot, or "open" to be differentiated from outside."""
    forwards = slopes == "each" and suits_forward_mode(model)
    mesh = general.level_mesh(jnp.asarray(level), room, differentiable=slopes != "none" and not forwards)

    def for_slot(model: Model, number: Array, interval: Intervals, routes: general.Routes) -> tuple[Array, Array]:
        guide, width = general.guide_along(model, interval, mesh, routes), general.slot_lanes(routes.count)
        lanes = number * width + jnp.arange(width, dtype=jnp.uint32)
        drawn = general.propose(seed, model, interval, mesh, guide, grid, routes.log_share, lanes, True)
        return _summary(drawn.log_weights)

    if slopes != "each":
        return Slots(*jax.vmap(for_slot, (None, 0, 0, 0))(model, *slots))
    vector, unravel = ravel_pytree(model)

    def of_vector(vector: Array, *slot: Any) -> tuple[Array, tuple[Array, Array]]:
        summary = for_slot(unravel(vector), *slot)
        return summary[0], summary

    slope = (jax.jacfwd if forwards else jax.grad)(of_vector, has_aux=True)
    gradient, values = jax.vmap(slope, (None, 0, 0, 0))(vector, *slots)
    return Slots(*values, gradient)  # type: ignore[call-arg]


_weighed_block = compiled_for("room", "slopes", effort="brisk")(_weighed)


@compiled_for("room", "slopes", "devices", effort="brisk")
def _weighed_blocks(
    seed: Array,
    model: Model,
    data: tuple,
    grid: Any,
    blocks: tuple[Array, ...],
    room: int,
    slopes: str,
    devices: Devices = (),
) -> Slots:
    def for_block(shared: tuple, block: tuple[Array, ...]) -> Slots:
        seed, model, data, grid = shared
        return _weighed(seed, model, (block[0], *select_rows(data, block[1])), grid, block[2], room, slopes)

    run = jax.checkpoint(for_block) if slopes == "open" else for_block
    return spread_map(run, (seed, model, data, grid), blocks, devices)


@compiled_for("room")
def _open_blocks(inputs: _Inputs, room: int) -> Slots:
    """For the user's own derivatives."""

    def run(inputs: _Inputs, _: bool) -> tuple[Array, Array]:
        return _weighed_blocks(*inputs, room, "open")[:2]

    return Slots(*by_forward_mode(run, inputs))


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
    inputs = seed, model, data, batch.grid, blocks
    if is_traced(model, data):
        result = _open_blocks(inputs, batch.room)
    elif is_traced(inputs):
        result = _weighed_blocks(*inputs, batch.room, slopes)
    elif is_shared(devices):
        result = to_host(local(_weighed_blocks(*to_host(inputs), batch.room, slopes, devices)))
    else:
        data, blocks = to_host((data, blocks))

        def run(numbers: Array, owners: Array, level: Array) -> Slots:
            with jax.core.eval_context():
                if slopes == "each":
                    slots = numbers, *select_rows(data, owners)
                    return to_host(_weighed_block(seed, model, slots, batch.grid, level, batch.room, slopes))
                # The survey's programs give the same weights, and are compiled already.
                mesh = general.level_mesh(int(level), batch.room, np.int32(0))
                guides = general.guides_for(model, mesh, *data, owners)
                pilot = general.pilot_block(seed, model, mesh, numbers, *data, owners, guides, batch.grid)[0]
                return Slots(*_summary(np.asarray(pilot.log_weights)))

        parts = in_threads([functools.partial(run, *block) for block in zip(*blocks, strict=True)])
        result = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), result)


@hybrid
def pooled(slots: Slots, owners: Array, used: Array, *, count: int = 0) -> tuple[Estimate, Array]:
    """The estimates of `count` intervals from their slots, uncorrected for bias; and each slot's share in its own."""

    def by_owner(values: Array, largest: bool = False) -> Array:
        if is_traced(values):
            reduce = jax.ops.segment_max if largest else jax.ops.segment_sum
            return reduce(values, owners, count, indices_are_sorted=True)
        return (np.maximum if largest else np.add).reduceat(values, np.searchsorted(owners, np.arange(count)))

    peak = by_owner(constant(slots.log_mean), True)
    weights, number = xp.exp(slots.log_mean - peak[owners]) * used, by_owner(used + 0 * constant(slots.variance))
    shares = constant(weights / (total := by_owner(weights))[owners])
    within = by_owner(shares**2 * constant(slots.variance))
    between = by_owner(used * (shares - 1 / number[owners]) ** 2)
    log_density = xp.where(peak > general.LOST / 2, peak + xp.log(total / number), xp.nan)
    return Estimate(log_density, xp.maximum(within, between)), shares


def weighed_estimate(
    seed: Array,
    model: Model,
    intervals: Intervals,
    batches: tuple[Batch, ...],
    devices: Devices = (),
    shifts: Any = None,
) -> Estimate:
    """The logs of unbiased estimates. `shifts` give each interval other draws."""
    parts = []
    for number, batch in enumerate(batches):
        moved = 0 if shifts is None else shifts[batch.rows]
        slots = slots_of(derive(seed, number), model, intervals, batch, "none", devices, moved)
        part = pooled(slots, batch.owners.ravel(), batch.used.ravel(), count=len(batch.rows))[0]
        parts.append((batch.rows, np.True_, part))
    return gathered(parts, count=len(intervals.duration))


def weighed_score(
    seed: Array, model: Model, intervals: Intervals, batches: tuple[Batch, ...], devices: Devices
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of their sum in all parameters; and rows whose products add up to its Monte Carlo covariance."""
    total, errors, model = 0.0, [], jax.device_put(model)
    for number, batch in enumerate(batches):
        slots, owners = slots_of(derive(seed, number), model, intervals, batch, "each", devices), batch.owners.ravel()
        shares = pooled(slots._replace(gradient=None), owners, batch.used.ravel(), count=len(batch.rows))[1][:, None]
        # A proposal that overflowed spoils the gradient of its slot, whose neighbours then stand in for it.
        finite, firsts = np.isfinite(slots.gradient), np.searchsorted(owners, np.arange(len(batch.rows)))
        shares, slopes = shares * finite, np.where(finite, slots.gradient, 0).astype(float)
        with np.errstate(all="ignore"):
            shares = shares / np.add.reduceat(shares, firsts)[owners]
        means, counts = np.add.reduceat(shares * slopes, firsts), np.bincount(owners, batch.used.ravel())[owners, None]
        errors.append(shares * (slopes - means[owners]) * np.sqrt(counts / np.maximum(counts - 1, 1)))
        total = total + means.sum(0)
    return np.asarray(total), np.concatenate(errors)


def compile_score(model: Model, intervals: Intervals) -> None:
    """The usual program for slots' gradients, which takes the longest to compile."""
    room = general.room_for(general.LEAST_LEVEL)
    size = general.slots_for(general.slot_lanes(1), room, intervals.start.shape[1])
    blank = select_rows(intervals, np.zeros(size, int))
    routes = general.with_room(general.straight_routes(model, blank, general.elapsed_at(general.LEAST_LEVEL)), room)
    slots = np.arange(size, dtype=np.uint32), blank, routes
    level = np.int32(general.LEAST_LEVEL)
    _weighed_block(np.zeros(2, np.uint32), jax.device_put(model), slots, None, level, room, "each")
