"""How the densities of a general model are to be estimated: by how many proposals, dealt to which blocks."""

import dataclasses

import jax
import numpy as np

from ... import _general as general
from ..._runtime import (
    Array,
    padded_indices,
    record,
    static,
    to_host,
    warn,
)
from ..._sde import Intervals, Model, Status, explained, is_linear

_ERROR_OF_ONE, _ERROR_OF_SUM = 0.007, 0.05  # that the proposals are counted for
_LARGEST_VARIANCE = 0.01  # of one interval, up to which the bias of a logarithm can be corrected
_BUDGET = 2**27  # steps of proposals in all
_STEP_BIAS, _MOST_HALVINGS = 0.15, 4  # of the sum, and for its sake
_BLIND_LANES = 2**16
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
    pace: general.Pace | None = None  # of a plan

    @property
    def proposals(self) -> int:
        return sum(int(own.used.sum()) * general.slot_lanes(own.routes.count) for own in self.batches)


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
    bias = sum(np.nansum(group.verdict.bias) for group in groups)
    variance = sum(np.nansum(group.verdict.bias_variance) for group in groups)
    if summed and abs(bias) > _STEP_BIAS + 1.5 * np.sqrt(variance):
        return refined(groups, 2 ** int(min(np.ceil(np.log(abs(bias) / _STEP_BIAS) / np.log(4)), _MOST_HALVINGS)))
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
        blocks.append((group.rows, general.with_room(group.routes, room), *_in_blocks(owners, size, group.level)))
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
    return Weighing((Batch(np.arange(count), routes, *_in_blocks(owners, size, level), room=level),)), status


def _in_blocks(owners: np.ndarray, size: int, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `owners`, `used` and `levels` of a batch, for slots that fill blocks of this size in turn."""
    padded = padded_indices(owners, len(owners) + -len(owners) % size).reshape(-1, size).astype(np.int32)
    used = np.arange(padded.size).reshape(padded.shape) < len(owners)
    return padded, used, np.full(len(padded), level, np.int32)


def for_plan(model: Model, intervals: Intervals, samples: int | None) -> Weighing:
    weighing = make_weighing(model, intervals, samples, True)
    levels = np.full(len(intervals.duration), weighing.pieces)
    for batch in weighing.batches:
        levels[batch.rows[batch.owners]] = batch.levels[:, None]
    scales, pace = to_host(general.scales_of(model, intervals)), general.pace_of(model, intervals, levels)
    return dataclasses.replace(weighing, scales=scales, pace=pace)


def still_fits(model: Model, intervals: Intervals, weighing: Weighing, load: float = 1) -> Array:
    """A closed form without time serves any parameters."""
    if weighing.scales is None or (weighing.pieces and not model.time_dependent):
        return np.True_
    held = general.within_reach(general.scales_of(model, intervals), weighing.scales, load)
    return (held if weighing.pace is None else held & ~weighing.pace.is_outrun(model, intervals, load)).all()
