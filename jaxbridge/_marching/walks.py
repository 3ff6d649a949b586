"""Paths between ends that absorb or move, each on steps of its own.

A step is Platen's of weak order two. It is short where the drift is steep, the noise fades, the ends accelerate or the
domain is narrow, so no pilot is needed. A Brownian bridge between its two states decides whether it met an end, and
when. Lifting the path by that bridge's least value reflects it (Skorokhod).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._general import has_breaks, just_inside, rounding_at
from .._numerics import slope, tagged_normals, uniforms
from .._runtime import Array, anywhere, float_type
from .._sde import Model, absorbing_ends, breaks_of, finite_ends, is_additive, moving_ends
from .frames import coefficients, model_with, plain_ends

_STEP, _BEND = 0.05, 0.02  # in the fastest time scale; and what acceleration may add in a step, in deviations
_SHORTEST = 2.0**-11  # of the longest step. Only at an end where the noise fades may that be too long.
_ROUND, MOST_STEPS = 8, 2**20
_INWARD = np.array([1, -1], np.float32)

# Of the elapsed time, the state and the length of the step: what a path that runs backward adds to minus the drift.
Pull = Callable[[Array, Array, Array], Array]


class Itinerary(NamedTuple):
    start_time: Array
    elapsed: Array  # at the points shown, in the order in which they are met
    longest: Array  # step, before each
    warm_up: Array = np.inf  # for each path, or for all. No step is long against this plus the elapsed time.


class Walker(NamedTuple):
    state: Array
    elapsed: Array  # For an absorbed path, that is when it met its end.
    passed: Array  # the number of points
    side: Array
    is_sound: Array


def inside(model: Model, t: Array, x: Array) -> Array:
    """A rounding away from the ends, where the coefficients may fail."""
    ends = plain_ends(model, t)
    inner = ends + _INWARD * (2 * jnp.finfo(x.dtype).eps * jnp.abs(ends) + 1e-30)
    for end in np.flatnonzero(finite_ends(model)).tolist():
        x = (jnp.maximum, jnp.minimum)[end](x, inner[end])
    return x


def _step_rates(model: Model, t: Array, x: Array, is_reversed: bool) -> tuple[Array, Array]:
    """Those of the drift, and all. They are one over a time scale."""
    (drift, noise), along = jax.linearize(lambda t, x: coefficients(model, t, x), t, x)
    (drift_slope, noise_slope), (trend, noise_trend) = along(0 * t, 1 + 0 * x), along(1 + 0 * t, 0 * x)
    rate = noise_slope**2 + jnp.abs(noise_slope * drift / noise) + jnp.abs(noise_trend / noise)
    ends, speeds, bends = plain_ends(model, t), jnp.zeros(2), jnp.zeros(2)
    if any(moving_ends(model)):
        speeds, bends = jnp.nan_to_num(jnp.stack(slope(lambda t: slope(lambda t: plain_ends(model, t), t)[1], t)))
    rate += _STEP * (jnp.abs(trend + drift_slope * drift - bends).max() / (_BEND * noise)) ** (2 / 3)
    if all(finite_ends(model)):
        rate += (noise / (width := ends[1] - ends[0])) ** 2 + jnp.abs((speeds[1] - speeds[0]) / width)
    if is_reversed:  # Absorbing ends then repel.
        rate += jnp.sum(np.array(absorbing_ends(model)) * (noise / jnp.maximum(jnp.abs(x - ends), 1e-30)) ** 2) / 2
    return jnp.abs(drift_slope), jnp.nan_to_num(rate + jnp.abs(drift_slope), nan=1e30)


def _next_break(model: Model, t: Array, sign: int) -> Array:
    """The time until it."""
    breaks = jnp.asarray(np.append(sign * breaks_of(model)[::sign], np.inf).astype(float_type()))
    passed = sign * t + 2 * rounding_at(t, 0.0)
    return breaks[jnp.searchsorted(breaks, passed, side="right", method="scan_unrolled")] - sign * t


def _share_until_hit(before: Array, after: Array, normal: Array, uniform: Array) -> Array:
    """For a bridge between these distances, in deviations. Its odds are inverse Gaussian (Michael and others 1976)."""
    product = jnp.maximum(before * after, 1e-20)
    smaller = 1 / (1 + (normal**2 + jnp.abs(normal) * jnp.sqrt(normal**2 + 4 * product)) / (2 * product))
    ratio = jnp.where(uniform * (1 + smaller) <= 1, smaller, 1 / smaller)
    return 1 - after / jnp.maximum(after + before * ratio, 1e-30)


def _met_end(
    model: Model, times: tuple[Array, Array], x: Array, moved: Array, root: Array, draws: Array, may_absorb: bool
) -> tuple[Array, Array, Array]:
    """The state after meeting the nearer end, the side that absorbed it if one did, and the share of the step."""
    first, last = (plain_ends(model, t) for t in times)
    before, after = _INWARD * (x - first), _INWARD * (moved - last)
    is_upper = finite_ends(model)[1] & ((before[1] + after[1] < before[0] + after[0]) | (not finite_ends(model)[0]))
    pairs = before, after, last, _INWARD, np.array(absorbing_ends(model))
    before, after, end, inward, absorbs = (jnp.where(is_upper, pair[1], pair[0]) for pair in pairs)
    halfway = jnp.stack([x - inward * before / 2, inside(model, times[1], end + inward * jnp.abs(after) / 2)])
    drift, noise = jax.vmap(lambda t, x: coefficients(model, t, x))(jnp.stack(times), halfway)
    scale = jnp.maximum(noise * root, 1e-30)
    near, far = jnp.clip(before / scale[0], 0, 1e9), jnp.clip(after / scale[1], -1e9, 1e9)
    lowest = (near + far - jnp.sqrt((near - far) ** 2 - 2 * jnp.log(draws[1]))) / 2
    has_met = (far <= 0) | (-2 * near * far > jnp.log(draws[1]))
    is_absorbed = has_met & absorbs & may_absorb
    if not is_additive(model):  # Where the noise fades, a drift of half its variance's slope keeps all paths away.
        fades = noise[0] < 0.85 * coefficients(model, times[0], x)[1]
        is_absorbed &= ~(fades & (inward * drift[0] * before >= 0.999 * noise[0] ** 2))
    lifted = end + inward * jnp.maximum(far - lowest, 0) * scale[1]
    share = _share_until_hit(near, jnp.abs(far), draws[2], draws[3])
    return jnp.where(has_met, lifted, moved), jnp.where(is_absorbed, -inward, 0).astype(jnp.int8), share


def _stepped(model: Model, itinerary: Itinerary, pull: Pull | None, walker: Walker, draws: Array) -> Walker:
    (x, elapsed, passed, _, is_sound), sign, count = walker, 1 if pull is None else -1, len(itinerary.elapsed)
    goal, longest = (jnp.asarray(column)[jnp.minimum(passed, count - 1)] for column in itinerary[1:3])
    longest, t = jnp.minimum(longest, _STEP * (elapsed + itinerary.warm_up) / 2), itinerary.start_time + elapsed
    stiffness, rate = _step_rates(model, t, x, sign < 0)
    shortest = jnp.maximum(_SHORTEST * longest, 8 * jnp.finfo(x.dtype).eps * elapsed)
    step = jnp.clip(_STEP / rate, shortest, longest)
    if has_breaks(model):
        step = jnp.minimum(step, jnp.maximum(_next_break(model, t, sign), 8 * jnp.finfo(x.dtype).eps * elapsed))
    arrives = step >= sign * (goal - elapsed)
    later = jnp.where(arrives, goal, elapsed + sign * step)
    root = jnp.sqrt(step := jnp.abs(later - elapsed))
    times = just_inside(model, itinerary.start_time + jnp.minimum(elapsed, later), step)[::sign]

    def drift_and_noise(end: int, x: Array) -> tuple[Array, Array]:
        drift, noise = coefficients(model, times[end], x := inside(model, times[end], x))
        return (drift if pull is None else pull((elapsed, later)[end], x, step) - drift), noise

    (drift, noise), normal = drift_and_noise(0, x), draws[0]
    carried = x + drift * step
    above, below = (
        coefficients(model, times[1], inside(model, times[1], carried + k * noise * root))[1] for k in (1, -1)
    )
    moved = x + (drift + drift_and_noise(1, carried + noise * root * normal)[0]) * step / 2
    moved += root * ((above + below + 2 * noise) * normal + (above - below) * (normal**2 - 1)) / 4
    side, is_clear = walker.side, True
    if any(finite_ends(model)):
        distance = jnp.min(jnp.abs(x - plain_ends(model, t)), where=np.array(finite_ends(model)), initial=np.inf)
        is_clear = distance > 4 * noise * root
        moved, side, share = _met_end(model, times, x, moved, root, draws, pull is None)
        later = jnp.where(side == 0, later, elapsed + share * step)
    is_sound &= jnp.isfinite(moved) & ~(is_clear & (stiffness * step > 1))
    onward = Walker(inside(model, times[1], moved), later, passed + (arrives & (side == 0)), side, is_sound)
    return jax.tree.map(lambda new, old: jnp.where(_is_walking(walker, count), new, old), onward, walker)


def _is_walking(walker: Walker, count: int) -> Array:
    return (walker.passed < count) & (walker.side == 0) & walker.is_sound


def walked(
    seed: Array, model: Model, params: Any, first: Walker, itinerary: Itinerary, lanes: Array, pull: Pull | None = None
) -> tuple[Array, Walker]:
    """The states at the points that each path has passed, (points, paths); and the paths as they end.

    With a `pull` they run backward in time. Any `params` have a row for each path, and `lanes` are their numbers.
    """
    count, columns, lanes = len(itinerary.elapsed), np.arange(len(lanes)), lanes.astype(jnp.uint32)
    warm_up = jnp.broadcast_to(itinerary.warm_up, len(lanes))

    def of_path(params: Any, warm_up: Array, walker: Walker, draws: Array) -> Walker:
        return _stepped(model_with(model, params), itinerary._replace(warm_up=warm_up), pull, walker, draws)

    def draws_of(step: Array) -> Array:
        rows = 4 * step.astype(jnp.uint32) + np.arange(2, dtype=np.uint32)[:, None]
        pair = tagged_normals(seed, rows, lanes), uniforms(seed, rows + 2, (), lanes)
        return jnp.stack(pair, 1).reshape(4, -1)

    def advance(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, walkers, shown, draws = state
        later = jax.vmap(of_path, (0, 0, 0, 1))(params, warm_up, walkers, draws)
        shown = shown.at[walkers.passed, columns].set(later.state, unique_indices=True, mode="promise_in_bounds")
        return step + 1, later, shown, draws_of(step + 1)

    state = jnp.int32(0), first, jnp.zeros((count + 1, len(lanes)), first.state.dtype), draws_of(jnp.int32(0))
    _, last, shown, _ = lax.while_loop(
        lambda state: (state[0] < MOST_STEPS + count) & anywhere(_is_walking(state[1], count)),
        lambda state: lax.fori_loop(0, _ROUND, advance, state),
        state,
    )
    return shown[:-1], last


def walkers_from(states: Array, elapsed: Array = 0.0, passed: Array = 0, side: Array = 0) -> Walker:
    columns = zip((elapsed, passed, side, True), (states.dtype, jnp.int32, jnp.int8, bool), strict=True)
    return Walker(states, *(jnp.broadcast_to(jnp.asarray(x, kind), states.shape) for x, kind in columns))
