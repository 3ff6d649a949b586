"""Log transition densities of models with components or with time: in closed form, or as mean weights of proposals."""

import dataclasses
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
    padded_indices,
    padded_rows,
    record,
    select_rows,
    spread_map,
    static,
    to_host,
    warn,
    with_rows,
    xp,
)
from ..._sde import Intervals, Model, Status, explained, is_linear
from .densities import Estimate

_ERROR_OF_ONE, _ERROR_OF_SUM = 0.007, 0.05  # that the proposals are counted for
_LARGEST_VARIANCE = 0.01  # of one interval, up to which the bias of a logarithm can be corrected
_BUDGET = 2**27  # steps of proposals in all
_STEP_BIAS = 0.15  # of the sum
_BLIND_LANES = 2**16
_POOR_VARIANCE = 0.25**2
_LONG_MESH = 128


@record
class Batch:
    """Intervals with one number of routes, dealt to blocks of slots. All slots of a block have one level."""

    rows: Array  # among all intervals
    routes: general.Routes
    owners: Array  # (blocks, slots): places in `rows`
    used: Array  # whether the slot counts
    levels: Array  # (blocks,)
    room: int = static()


@record
class Weighing:
    """How the densities of some intervals are estimated."""

    batches: tuple[Batch, ...]
    scales: general.Scales | None = None  # that a plan was made for
    pieces: int = static(default=0)  # for a linear model, which needs no batches

    @property
    def proposals(self) -> int:
        return sum(int(own.used.sum()) * general.slot_lanes(own.routes.count) for own in self.batches)


class Slots(NamedTuple):
    log_mean: Array  # of the weights
    variance: Array  # of that
    gradient: Any = None  # of the log mean, in the model's parameters


def make_weighing(model: Model, intervals: Intervals, samples: int | None, summed: bool) -> Weighing:
    """From a survey on the host, with a warning about what it doubts. `summed` aims at the error of the sum."""
    if is_linear(model):
        pieces, _, status = general.linear_survey(model, intervals)
        warn_of_doubts(status)
        return Weighing((), None, pieces)
    groups = surveyed(model, intervals, summed)
    warn_of_doubts(status_of(groups))
    error = _ERROR_OF_SUM if summed else _ERROR_OF_ONE * np.sqrt(len(intervals.duration))
    return dealt(groups, lanes_for(groups, min(error, 0.02 * np.sqrt(len(intervals.duration))), samples))


def surveyed(model: Model, intervals: Intervals, summed: bool = True) -> list[general.Group]:
    """Step errors that are each too small to see may add up. If they do, all steps are halved."""
    groups = general.survey(model, intervals)
    verdicts = [group.verdict for group in groups]
    bias, variance = (
        sum(np.nansum(own[own > -np.inf]) for own in x)
        for x in zip(*((v.bias, v.bias_variance) for v in verdicts), strict=True)
    )
    if summed and abs(bias) > _STEP_BIAS + 1.5 * np.sqrt(variance):
        return refined(groups, 2 ** int(np.ceil(np.log(abs(bias) / _STEP_BIAS) / np.log(4))))
    return groups


def refined(groups: list[general.Group], factor: int) -> list[general.Group]:
    return [group.refined(min(factor * group.level, general.MOST_LEVEL)) for group in groups]


def status_of(groups: list[general.Group]) -> np.ndarray:
    rows, status = (np.concatenate(own) for own in zip(*((g.rows, g.verdict.status) for g in groups), strict=True))
    return status[np.argsort(rows)]


def doubts_of(status: np.ndarray) -> list[str]:
    return [
        f"The density of {np.sum(status == code)} of {len(status)} intervals may be inaccurate, the first being number "
        f"{np.argmax(status == code)}: {Status(code).name}. {explained(code, True)}"
        for code in np.unique(status[status != Status.OK])
    ]


def warn_of_doubts(status: np.ndarray) -> None:
    if status.any():
        warn("\n".join(doubts_of(status)))


def lanes_for(groups: list[general.Group], error: float, samples: int | None = None) -> list[np.ndarray]:
    """Proposals for each interval of each group, shared out so that the sum has this error at the least cost."""
    if samples is not None:
        return [np.full(len(group.rows), samples) for group in groups]
    costs = [group.cost for group in groups]
    variances = [np.nan_to_num(group.verdict.lane_variance, nan=1).clip(0, 1e3) for group in groups]
    effort = sum(np.sqrt(own * cost).sum() for own, cost in zip(variances, costs, strict=True)) + 1e-30
    factor = min(effort / error**2, _BUDGET / effort)
    return [
        np.maximum(factor * np.sqrt(own / cost), own / _LARGEST_VARIANCE)
        for own, cost in zip(variances, costs, strict=True)
    ]


def dealt(groups: list[general.Group], lanes: list[np.ndarray]) -> Weighing:
    """At least so many proposals for each interval, in whole slots."""
    alike: dict[tuple[int, bool], list[tuple[general.Group, np.ndarray]]] = {}
    for group, own in zip(groups, lanes, strict=True):
        alike.setdefault((group.routes.count, group.level > _LONG_MESH), []).append((group, own))
    return Weighing(tuple(_batch(parts, routes) for (routes, _), parts in sorted(alike.items())))


def _batch(parts: list[tuple[general.Group, np.ndarray]], routes: int) -> Batch:
    room, width = general.room_for(max(group.level for group, _ in parts)), general.slot_lanes(routes)
    size, first, blocks = general.slots_for(width, room, parts[0][0].routes.centre.shape[-1]), 0, []
    for group, lanes in parts:
        owners = first + np.repeat(np.arange(len(lanes)), np.maximum(np.ceil(lanes / width), 1).astype(int))
        padded = padded_indices(owners, len(owners) + -len(owners) % size).reshape(-1, size).astype(np.int32)
        used = np.arange(padded.size).reshape(padded.shape) < len(owners)
        blocks.append(
            (
                group.rows,
                general.with_room(group.routes, room),
                padded,
                used,
                np.full(len(padded), group.level, np.int32),
            )
        )
        first += len(lanes)
    rows, ways, *slots = jax.tree.map(lambda *own: np.concatenate(own), *blocks)
    return Batch(rows, ways, *slots, room)  # type: ignore[call-arg]


def blind_weighing(model: Model, intervals: Intervals, samples: int | None) -> tuple[Weighing, Array]:
    """For traced values, and the status of each interval."""
    count, level = len(intervals.duration), general.BLIND_LEVEL
    if is_linear(model):
        return Weighing((), None, level), general.varies_fast(model, intervals, level) * int(Status.COARSE_STEP)
    routes, status = general.blind_routes(model, intervals)
    width, size = general.slot_lanes(1), general.slots_for(general.slot_lanes(1), level, intervals.start.shape[1])
    owners = np.repeat(
        np.arange(count, dtype=np.int32), -(-(samples or max(_BLIND_LANES // max(count, 8), 256)) // width)
    )
    padded = padded_indices(owners, len(owners) + -len(owners) % size).reshape(-1, size)
    used = np.arange(padded.size).reshape(padded.shape) < len(owners)
    return Weighing(
        (Batch(np.arange(count), routes, padded, used, np.full(len(padded), level, np.int32), level),)
    ), status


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


def for_plan(model: Model, intervals: Intervals, samples: int | None) -> Weighing:
    weighing = make_weighing(model, intervals, samples, True)
    return dataclasses.replace(weighing, scales=to_host(general.scales_of(model, intervals)))


def still_fits(model: Model, intervals: Intervals, weighing: Weighing, load: float = 1) -> Array:
    """A closed form without time serves any parameters."""
    if weighing.pieces and not model.time_dependent:
        return np.True_
    return general.within_reach(general.scales_of(model, intervals), weighing.scales, load).all()


def is_sound(result: Estimate) -> Array:
    return constant(result.variance) < _POOR_VARIANCE
