"""How the densities of a general model are to be estimated: by how many proposals, dealt to which blocks.

The variance of the sum is the sum of each interval's variance over its number of proposals. At a given cost that is
least if those numbers go with the root of the variance over the cost of one proposal, as in Neyman's allocation.
"""

import numpy as np

from ... import _general as general
from ..._runtime import (
    Array,
    joined_rows,
    padded_indices,
    record,
    static,
)
from ..._sde import Intervals, Model, Status, explained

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
    grid: general.AnyGrid | None
    room: int = static()


def surveyed(model: Model, intervals: Intervals, samples: int, summed: bool, may_use_grid: bool) -> list[general.Group]:
    """Step errors that are each too small to see may add up. If they do, all steps are halved."""
    with general.where_surveyed(model, rows := np.arange(len(intervals.duration))):
        groups = general.survey(model, intervals, rows, samples, may_use_grid)
    bias = sum(np.nansum(group.verdict.bias) for group in groups)
    variance = sum(np.nansum(group.verdict.bias_variance) for group in groups)
    if summed and abs(bias) > _STEP_BIAS + 1.5 * np.sqrt(variance):
        return refined(groups, 2 ** int(min(np.ceil(np.log(abs(bias) / _STEP_BIAS) / np.log(4)), _MOST_HALVINGS)))
    return groups


def refined(groups: list[general.Group], factor: int) -> list[general.Group]:
    return [group.refined(general.finer_level(group.level, factor)) for group in groups]


def status_of(groups: list[general.Group]) -> np.ndarray:
    rows, status = joined_rows((group.rows, group.verdict.status) for group in groups)
    return status[np.argsort(rows)]


def doubts_of(status: np.ndarray) -> tuple[str, ...]:
    return tuple(
        f"The density of {np.sum(status == code)} of {len(status)} intervals may be inaccurate, the first being number "
        f"{np.argmax(status == code)}: {Status(code).name}. {explained(code, True)}"
        for code in np.unique(status[status != Status.OK])
    )


def lanes_for(groups: list[general.Group], error: float) -> list[np.ndarray]:
    """Proposals for each interval of each group, shared out so that the sum has this error at the least cost."""
    costs = [group.cost for group in groups]
    variances = [np.nan_to_num(group.verdict.lane_variance, nan=1).clip(0, 1e3) for group in groups]
    effort = sum(np.sqrt(var * cost).sum() for var, cost in zip(variances, costs, strict=True)) + 1e-30
    factor = min(effort / error**2, _BUDGET / effort)
    return [
        np.maximum(factor * np.sqrt(variance / cost), variance / _LARGEST_VARIANCE)
        for variance, cost in zip(variances, costs, strict=True)
    ]


def dealt(groups: list[general.Group], lanes: list[np.ndarray]) -> tuple[Batch, ...]:
    """At least so many proposals for each interval, in whole slots."""
    alike: dict[tuple[int, ...], list[tuple[general.Group, np.ndarray]]] = {}
    for group, counts in zip(groups, lanes, strict=True):
        alike.setdefault((*group.kind, group.level > _LONG_MESH), []).append((group, counts))
    return tuple(_batch(parts, routes) for (routes, *_), parts in alike.items())


def _batch(parts: list[tuple[general.Group, np.ndarray]], routes: int) -> Batch:
    room, width = general.room_for(max(group.level for group, _ in parts)), general.slot_lanes(routes)
    size, first, blocks = general.slots_for(width, room, parts[0][0].routes.centre.shape[-1]), 0, []
    for group, lanes in parts:
        owners = first + np.repeat(np.arange(len(lanes)), np.maximum(np.ceil(lanes / width), 1).astype(int))
        blocks.append((group.rows, general.with_room(group.routes, room), *_in_blocks(owners, size, group.level)))
        first += len(lanes)
    rows, ways, *slots = joined_rows(blocks)
    return Batch(rows, ways, *slots, parts[0][0].grid, room)  # type: ignore[call-arg]


def blind_batch(model: Model, intervals: Intervals, samples: int | None) -> tuple[Batch, Array]:
    """For traced values, and the status of each interval."""
    count, level = len(intervals.duration), general.BLIND_LEVEL
    routes, status = general.blind_routes(model, intervals)
    width, size = general.slot_lanes(1), general.slots_for(general.slot_lanes(1), level, intervals.start.shape[1])
    lanes = samples or max(_BLIND_LANES // max(count, 8), 256)
    owners = np.repeat(np.arange(count, dtype=np.int32), -(-lanes // width))
    return Batch(np.arange(count), routes, *_in_blocks(owners, size, level), grid=None, room=level), status


def _in_blocks(owners: np.ndarray, size: int, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `owners`, `used` and `levels` of a batch, for slots that fill blocks of this size in turn."""
    padded = padded_indices(owners, len(owners) + -len(owners) % size).reshape(-1, size).astype(np.int32)
    used = np.arange(padded.size).reshape(padded.shape) < len(owners)
    return padded, used, np.full(len(padded), level, np.int32)
