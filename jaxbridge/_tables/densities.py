"""What the table says of a whole interval: the slope of its log density, and the share of its paths between levels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import linear, slope
from .._runtime import (
    Array,
    branch,
    compiled,
    constant,
    from_chunks,
    in_batches,
    in_chunks,
    is_traced,
    on_cpu,
    select_rows,
)
from .._sde import Intervals, Model
from .cover import FEWEST_NODES, Resolution, Tables, placed, refinements, sides_of, tables_for, window_of
from .endings import images, is_unreachable, log_arrived
from .landscape import Landscape
from .points import Gap, nearly_normal, tabulated

_CPU_CHUNK, _ACCELERATOR_CHUNK = 1024, 2**17
_SLOPE_TOLERANCE = 0.02  # over the root of the duration
_MARGIN = 0.003  # times that root


def _log_density(tables: Tables, ends: Array, sides: Array, duration: Array) -> tuple[Array, Array]:
    """Up to terms in either end alone; and the position of the likeliest end."""
    kernel, end = tables.kernel, ends[1]
    assert kernel is not None
    if tables.period is not None:
        places, logs = images(kernel, ends[0], end, duration, tables.period)
        return jax.nn.logsumexp(logs, 0), jnp.take_along_axis(places, logs.argmax(0, keepdims=True), 0)[0]
    logs = kernel.log_kernel(duration, ends[0], end)
    if sides is not None:
        arrived = branch(sides[1].any(), lambda: log_arrived(kernel, ends[0], end, duration), lambda: logs)
        logs = jnp.where(sides[1] == 0, logs, arrived)
    return logs, end


def _is_unresolved(tables: Tables, start: Array, end: Array, duration: Array) -> Array:
    assert tables.kernel is not None
    return tabulated(*constant((tables.kernel, Gap(start, end, duration / 2, duration / 2), 0 * start)))[1]


def _clear_of_arrival(landscape: Landscape, start: Array, side: Array, duration: Array) -> Array:
    """By a regular wall, the drift towards it is a small sum of huge terms. It is the same a little way off."""
    margin = _MARGIN * jnp.minimum(jnp.sqrt(duration), landscape.span / 8)
    lower, upper = (
        margin * (side == sign) * (jnp.abs(order - 0.5) < 1e-3)
        for sign, order in zip((-1, 1), landscape.orders, strict=True)
    )
    return jnp.clip(start, lower, landscape.span - upper)


@compiled
def _slopes(tables: Tables, intervals: Intervals, sides: Array) -> tuple[Array, Array]:
    landscape, sides = tables.landscape, None if sides is None else sides.T
    (start, end), duration, doubtful, _ = placed(tables, intervals, sides)

    # The drift is the rate at which the mean of the next point leaves the start.
    def law(lapse: Array) -> Array:
        return nearly_normal(landscape, Gap(start, end, lapse, duration - lapse)).mean

    near = slope(law, jnp.zeros_like(start))[1]
    if tables.kernel is None:
        return near / landscape.unit, doubtful
    holds = nearly_normal(landscape, Gap(start, end, duration / 2, duration / 2)).holds & (tables.period is None)
    _, far, likeliest = jax.jvp(
        lambda start: _log_density(tables, jnp.stack([start, end]), sides, duration),
        (start if sides is None else _clear_of_arrival(landscape, start, sides[1], duration),),
        (jnp.ones_like(start),),
        has_aux=True,
    )
    allowed = _SLOPE_TOLERANCE / jnp.minimum(jnp.sqrt(duration), landscape.span / 4)
    is_rough = linear(landscape.slope_errors, start / landscape.spacing) > allowed
    doubtful |= ~holds & (is_rough | _is_unresolved(tables, start, likeliest, duration))
    slopes = jnp.where(holds, near, far) * jnp.where(is_unreachable(landscape.absorbs, sides), jnp.nan, 1)
    return slopes / landscape.unit, doubtful & (True if sides is None else sides[0] == 0)


@compiled
def _log_shares(both: tuple[Tables, Tables], intervals: Intervals, sides: Array) -> tuple[Array, Array]:
    sides, logs = None if sides is None else sides.T, []
    doubtful: Any = False
    for tables in both:
        ends, duration, is_coarse, _ = placed(tables, intervals, sides)
        log_density, likeliest = _log_density(tables, ends, sides, duration)
        logs.append(log_density)
        doubtful |= is_coarse | _is_unresolved(tables, ends[0], likeliest, duration)
    return (logs[1] - logs[0]) * jnp.where(is_unreachable(both[0].landscape.absorbs, sides), jnp.nan, 1), doubtful


def _in_chunks(function: Callable[..., Any], tables: Any, model: Model, intervals: Intervals) -> tuple[Array, Array]:
    count, size = len(intervals.duration), _CPU_CHUNK if on_cpu() else _ACCELERATOR_CHUNK
    columns = intervals, None if (sides := sides_of(model, intervals)) is None else sides.T
    if not is_traced(tables, columns):
        return in_batches(lambda rows: function(tables, *select_rows(columns, rows)), count, size)
    if count <= size:
        return function(tables, *columns)
    return from_chunks(lax.map(lambda chunk: function(tables, *chunk), in_chunks(columns, size)), count)


def _resolved(evaluate: Callable[..., tuple[Array, Array]], model: Model, intervals: Intervals, *others: Any) -> tuple:
    """The values of `evaluate(model, intervals, nodes, *others)`, and which are in doubt after all refinement."""
    if is_traced(model, intervals, others):
        return evaluate(model, intervals, Resolution().nodes, *others)
    count = len(intervals.duration)
    values, doubtful = np.empty(count, intervals.duration.dtype), np.zeros(count, bool)
    waiting = [(np.arange(count), Resolution())]
    with jax.core.eval_context():
        while waiting:
            rows, resolution = waiting.pop()
            values[rows], doubtful[rows] = evaluate(model, select_rows(intervals, rows), resolution.nodes, *others)
            if len(rows := rows[doubtful[rows]]):
                waiting += refinements(model, intervals, rows, resolution)
    return values, doubtful


def _slopes_on(model: Model, intervals: Intervals, nodes: int) -> tuple[Array, Array]:
    tables = tables_for(model, window_of(model, intervals), intervals.duration.max(), nodes)
    return drift_from(tables, model, intervals)


def drift_from(tables: Tables, model: Model, intervals: Intervals) -> tuple[Array, Array]:
    """`unit_bridge_drift` from given tables, with no refinement."""
    return _in_chunks(_slopes, tables, model, intervals)


def _log_shares_on(model: Model, intervals: Intervals, nodes: int, levels: Array) -> tuple[Array, Array]:
    # A small probability is the difference of two tables, so they are finer than usual.
    nodes = max(nodes, 2 * FEWEST_NODES)
    make = functools.partial(tables_for, model, window_of(model, intervals), intervals.duration.max(), nodes)
    return _in_chunks(_log_shares, (make(np.array([-np.inf, np.inf])), make(levels)), model, intervals)


def unit_bridge_drift(model: Model, intervals: Intervals) -> tuple[Array, Array]:
    """The drift of each bridge at its start, in Lamperti space; and which are in doubt."""
    return _resolved(_slopes_on, model, intervals)


def log_share_between(model: Model, intervals: Intervals, levels: Array) -> tuple[Array, Array]:
    """The log probability that each bridge stays between the two `levels`, as its ends are; and which are in doubt."""
    return _resolved(_log_shares_on, model, intervals, levels)
