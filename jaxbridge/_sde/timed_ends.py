"""Where states lie against ends that may move, and the host's checks of those ends."""

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import slope
from .._runtime import Array, compiled_for, constant, first_entry, float_type, in_batches, is_traced
from .boundaries import is_at
from .intervals import Intervals
from .model import Model, ends_at
from .states import absorbed_side, absorbing_ends, finite_ends, moving_ends
from .traits import breaks_of, with_leaves

OUTSIDE = 2  # in place of a side
_ROUNDINGS, _SAMPLES = 8, 256
_JUMP = 0.5  # the share of an end's move over a short time that it makes over a hundredth of that time


def side_at(model: Model, t: Array, x: Array) -> Array:
    """-1 on an absorbing lower end, 1 on an absorbing upper end, 0 inside the domain, and else `OUTSIDE`.

    An end that moves is met within its own rounding, in whichever precision the state was written.
    """
    if not any(finite_ends(model)):
        return jnp.zeros((), jnp.int8)
    ends, speeds = slope(lambda t: ends_at(model, t), t)
    precision = jnp.where(x == x.astype(np.float32), np.finfo(np.float32).eps, _ROUNDINGS * jnp.finfo(x.dtype).eps)
    rounding = _ROUNDINGS * precision * (jnp.abs(ends) + jnp.nan_to_num(jnp.abs(speeds * t)))
    side = jnp.where((x > ends[0]) & (x < ends[1]), 0, OUTSIDE)
    for end in np.flatnonzero(absorbing_ends(model)).tolist():
        is_on = jnp.abs(x - ends[end]) <= rounding[end] if moving_ends(model)[end] else is_at(x, model.domain[end])
        side = jnp.where(is_on, 2 * end - 1, side)
    return side.astype(jnp.int8)


def lie_between_ends(model: Model, intervals: Intervals) -> Array:
    """`valid_intervals` for a model with time."""
    sides, intervals = jax.vmap(lambda t, x: side_at(constant(model), t, x[0])), constant(intervals)
    first, last = (
        sides(intervals.start_time, intervals.start),
        sides(intervals.start_time + intervals.duration, intervals.end),
    )
    is_finite = jnp.isfinite(intervals.start_time + intervals.duration + intervals.change[:, 0])
    return is_finite & (intervals.duration > 0) & (last != OUTSIDE) & ((first == 0) | (first == last))


@compiled_for(effort="none")
def _ends_and_sides(model: Model, params: Array, times: Array, states: Array) -> tuple[Array, Array]:
    def at(params: Array, t: Array, x: Array) -> tuple[Array, Array]:
        one = model if params is None else with_leaves(model, params)
        return ends_at(one, t), side_at(one, t, x)

    return jax.vmap(at)(params, times, states)


def ends_and_sides(model: Model, times: Array, states: Array, params: Array = None) -> tuple[np.ndarray, np.ndarray]:
    """On the host. Any `params` have a row for each entry of the first axis."""
    shape = np.broadcast_shapes(np.shape(times), np.shape(states))
    times, states = (np.broadcast_to(x, shape).ravel().astype(float_type()) for x in (times, states))
    each = len(times) // shape[0] if shape else 1

    def of_rows(rows: np.ndarray) -> tuple[Array, Array]:
        return _ends_and_sides(model, jax.tree.map(lambda x: x[rows // each], params), times[rows], states[rows])

    ends, sides = in_batches(of_rows, len(times), 2048)
    return ends.reshape(*shape, 2).astype(float), sides.reshape(shape)


def sides_of(model: Model, times: Array, states: Array) -> np.ndarray:
    """On the host, `absorbed_side` for any one-dimensional model."""
    if times is None or not any(moving_ends(model)):
        return absorbed_side(model, states)
    sides = ends_and_sides(model, times, states)[1]
    return np.where(sides == OUTSIDE, 0, sides)


def check_stays_absorbed(model: Model, name: str, values: np.ndarray, times: Array = None) -> None:
    """For one series, in which NaN marks a missing value. Without its `times`, ends that move are left out."""
    rows = np.flatnonzero(~np.isnan(values))
    sides = sides_of(model, None if times is None else times[rows], values[rows])
    if (leaves := (sides[:-1] != 0) & (sides[1:] != sides[:-1])).any():
        before, after = rows[np.argmax(leaves) :][:2]
        raise ValueError(
            f"{name}[{after}] = {values[after]:.10g} leaves the absorbing boundary that row {before} is on, at "
            f"{values[before]:.10g}. An absorbed path stays there. Correct one of the two, split the series there, or "
            "pass observation= if a value on the boundary only means that little was seen."
        )


def _check_order(times: np.ndarray, ends: np.ndarray, model: Model, is_first: bool) -> None:
    if (bad := (~np.isfinite(ends) & finite_ends(model)).any(-1)).any():
        raise ValueError(
            f"An end of the domain is not finite at t = {times[bad].min():g}. Check the parameters, and that any "
            "covariate covers that time. For an end that does not exist, return None."
        )
    if (bad := (ends[..., 0] > ends[..., 1]) | (is_first & (ends[..., 0] == ends[..., 1]))).any():
        lower, upper = ends[bad][np.argmin(times[bad])]
        raise ValueError(
            f"The ends of the domain cross: at t = {times[bad].min():g} the lower one is {lower:g} and the upper one "
            f"{upper:g}. Check the parameters, or keep to the times before they meet."
        )


def check_between_ends(model: Model, name: str, times: Array, states: Array, params: Array = None) -> None:
    """States must lie inside a domain that moves, or on an absorbing end."""
    if not any(moving_ends(model)) or is_traced(model, times, states, params) or not np.size(states):
        return
    ends, sides = ends_and_sides(model, times, states, params)
    times, states = (np.broadcast_to(x, sides.shape) for x in (times, states))
    _check_order(times, ends, model, True)
    if (bad := sides == OUTSIDE).any():
        (lower, upper), on = ends[bad][0], " An absorbed path stays on its end, and moves with it."
        raise ValueError(
            f"{first_entry(name, states, bad)} is outside the domain, which at t = {times[bad][0]:g} runs from "
            f"{lower:.8g} to {upper:.8g}. Correct the value, or the parameters of the ends."
            + on
            * (any(absorbing_ends(model)) and name != "start")
        )


def check_ends_throughout(model: Model, first: Array, last: Array, params: Array = None) -> None:
    """Between each `first` time and its `last`, ends that move may neither cross nor jump."""
    if not any(moving_ends(model)) or is_traced(model, first, last, params) or not np.size(first):
        return
    first, last = (np.ravel(x).astype(float)[:, None] for x in np.broadcast_arrays(first, last))
    times = first + (last - first) * np.linspace(0, 1, max(_SAMPLES // len(first), 8) + 1)[1:]
    _check_order(times, ends_and_sides(model, times, 0.0, params)[0], model, False)
    breaks = breaks_of(model)
    if len(breaks := breaks[(breaks > first.min()) & (breaks < last.max())]):
        times = breaks[:, None] + 2e-4 * np.abs(breaks[:, None]).clip(np.ptp(times)) * np.array([-1, -0.01, 0.01, 1])
        ends = np.nan_to_num(ends_and_sides(model, times[None], 0.0, params)[0][0], posinf=0, neginf=0)
        near, far = np.abs(ends[:, 2] - ends[:, 1]), np.abs(np.diff(ends, axis=1)).sum(1)
        if (jumps := (near > _JUMP * far + 1e-5 * np.abs(ends).max(1)).any(1)).any():
            raise ValueError(
                f"An end of the domain jumps at t = {breaks[jumps][0]:g}, but ends must move continuously. Let it move "
                "over a short time, as with jnp.interp or a linear Covariate."
            )
