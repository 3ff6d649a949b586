"""The table for a batch of intervals, and finer ones for those that it does not resolve."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._boundaries import bounded_window, circle, even_window, make_atlas
from .._runtime import Array, constant, float_type, hybrid, is_traced, select_rows, xp
from .._scalar import Window, check_window, halves, speed_measure_is_finite
from .._sde import Intervals, Model, absorbed_side, hull, is_additive, period_of, unrolled
from .kernel import DOUBLINGS, TRACED_DOUBLINGS, KernelTable, tabulate
from .landscape import Landscape, make_landscape

FEWEST_NODES, _MOST_NODES = 128, 512
_MOST_SPLITS = 5
_MARGIN = 0.04  # of the ends' range, which keeps the outermost a few nodes away from the table's edge
_TURNING_DEVIATIONS = 5.5  # of the noise, that a window on a circle allows for
_ROUNDING = 0.01  # of the deviation of the midpoint, which the rounding of positions may reach


class Tables(NamedTuple):
    landscape: Landscape
    kernel: KernelTable | None  # A linear model's bridges need none.
    period: Array  # in the landscape's unit, or None


@hybrid
def _window(model: Model, states: Array, durations: Array, *, finite_speed: bool | None = None) -> Window:
    if (period := period_of(model)) is None:
        room = xp.abs(states - xp.asarray(model.domain)) / 2
        margins = xp.minimum(_MARGIN * (states[1] - states[0]), room)
        return bounded_window(model, states + np.array([-1, 1]) * margins, durations, finite_speed=finite_speed)
    atlas = circle.circle_atlas(model)
    turns = circle.turning_rate(atlas) * durations[1]
    reach = 1.2 + _TURNING_DEVIATIONS * xp.sqrt(durations[1]) / atlas.span
    beyond = xp.stack([xp.minimum(turns, 0) - reach, xp.maximum(turns, 0) + reach])
    return even_window(xp.asarray(period) + (period[1] - period[0]) * beyond)


def window_of(model: Model, intervals: Intervals) -> Window:
    """On a circle, it is unrolled over all likely windings."""
    model, ranges = constant(model), hull(constant(intervals))
    # What the host can tell of the model need not be compiled into the user's program.
    finite_speed = bool(speed_measure_is_finite(model)) if is_traced(ranges) and not is_traced(model) else None
    check_window(window := _window(model, *ranges, finite_speed=finite_speed))
    return window


def landscape_for(model: Model, window: Window, nodes: int, levels: Array = None) -> Landscape:
    if levels is not None:
        walled: tuple[bool, ...] = True, True
    elif is_traced(window):
        # Noise that grows fast enough makes a wall of an infinite end.
        is_plain = is_additive(model) or period_of(model) is not None
        walled = tuple(bool(np.isfinite(end)) or not is_plain for end in unrolled(model).domain)
    else:
        walled = tuple(window.walls.tolist())
    if not any(walled):  # Then the compiler can drop all that concerns walls.
        window = dataclasses.replace(window, walls=np.zeros(2, bool))
    return make_landscape(model, make_atlas(model, window), levels, nodes=nodes, walled=walled)


def tables_for(model: Model, window: Window, horizon: Array, nodes: int, levels: Array = None) -> Tables:
    """For durations up to `horizon`, or with no kernel yet if that is None. Paths are killed at the two `levels`."""
    landscape = landscape_for(model, window, nodes, levels)
    tables = Tables(
        landscape, None, None if period_of(model) is None else circle.circle_atlas(model).span / landscape.unit
    )
    return tables if horizon is None else with_kernel(tables, horizon)


def with_kernel(tables: Tables, horizon: Array) -> Tables:
    """With a plan and a fixed model, the kernel's table is made once, outside the user's program."""
    if (landscape := tables.landscape).linear or tables.kernel is not None:
        return tables
    horizon = constant(horizon) / landscape.unit**2
    if is_traced(landscape):
        doublings = TRACED_DOUBLINGS if is_traced(constant(landscape)) else DOUBLINGS
        return tables._replace(kernel=tabulate(landscape, horizon, doublings))
    with jax.core.eval_context():
        horizon = np.asarray(np.inf if is_traced(horizon) else horizon, float_type())
        return tables._replace(kernel=tabulate(landscape, horizon, DOUBLINGS))


class Placed(NamedTuple):
    ends: Array  # (2, lanes) of positions
    duration: Array
    unresolved: Array  # by the precision, or by the table's times
    outside: Array


def placed(tables: Tables, intervals: Intervals, sides: Array) -> Placed:
    """The intervals in the landscape's units. `sides` are their ends' `absorbed_side`, or None."""
    landscape = tables.landscape
    ends, duration = landscape.locate(intervals.ends), intervals.duration / landscape.unit**2
    outside = (~landscape.walls[0] & (ends <= 0)) | (~landscape.walls[1] & (ends >= landscape.span))
    if sides is not None:
        ends = jnp.where(sides == 0, ends, landscape.span * (sides > 0))
    unresolved = (landscape.span * np.finfo(float_type()).eps) ** 2 > _ROUNDING**2 * duration / 4
    if tables.kernel is not None:
        unresolved |= duration > tables.kernel.longest
    return Placed(jnp.clip(ends, 0, landscape.span), duration, unresolved, outside.any(0))


def sides_of(model: Model, intervals: Intervals) -> Array:
    """(2, intervals) of `absorbed_side`, or None if no end is known to be absorbed."""
    if "absorbing" not in model.boundaries:
        return None
    sides = [absorbed_side(model, x) for x in constant((intervals.start, intervals.end))]
    return jnp.stack(sides) if is_traced(sides) else np.stack(sides) if np.any(sides) else None


class Resolution(NamedTuple):
    nodes: int = FEWEST_NODES
    splits: int = 0  # of the batch, so far


def refinements(
    model: Model, intervals: Intervals, rows: np.ndarray, resolution: Resolution
) -> Iterator[tuple[np.ndarray, Resolution]]:
    """What to try for the `rows` that a table did not resolve: narrower windows if that helps, and else more nodes."""

    def span(rows: np.ndarray) -> float:
        return float(make_atlas(model, window_of(model, select_rows(intervals, rows))).span)

    parts = [half for half in halves(select_rows(intervals, rows), rows) if len(half)]
    finer = resolution._replace(nodes=min(2 * resolution.nodes, _MOST_NODES))
    if len(parts) > 1 and resolution.splits < _MOST_SPLITS and min(map(span, parts)) < 0.6 * span(rows):
        yield from ((part, finer._replace(splits=resolution.splits + 1)) for part in parts)
    elif finer != resolution:
        yield rows, finer
