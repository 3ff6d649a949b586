"""Unconditioned paths of a model with time, between ends that absorb or move."""

import jax
import jax.numpy as jnp
import numpy as np

from .._general import level_for_time, steps_for_pulses
from .._marching import Itinerary, plain_ends, walked, walkers_from
from .._runtime import (
    Array,
    array_module,
    capacity,
    compiled_for,
    float_type,
    in_batches,
    is_traced,
    on_cpu,
    padded_indices,
    power_of_two,
    underivable,
)
from .._sde import OUTSIDE, Intervals, Model, side_at

_FEWEST_STEPS = 64  # in all
_BLOCK_ROWS, _BLOCK_VALUES = 1024, 2**24
_NO_DERIVATIVE = (
    "Whether a path meets an end has no pathwise derivative, so a gradient through simulate would be biased. "
    "Differentiate first_passage or log_likelihood, or pass the model and start through jax.lax.stop_gradient."
)


@compiled_for(effort="brisk")
def _block(seed: Array, model: Model, starts: Array, itinerary: Itinerary, lanes: Array) -> Array:
    sides = jax.vmap(lambda x: side_at(model, itinerary.start_time, x))(starts)
    paths, last = walked(seed, model, None, walkers_from(starts, side=sides), itinerary, lanes)
    ends = jax.vmap(lambda t: plain_ends(model, t))(itinerary.start_time + itinerary.elapsed)
    after = jnp.where((last.side == 0) | (last.side == OUTSIDE), np.nan, ends[:, (last.side > 0).astype(int)])
    return jnp.where(np.arange(len(paths))[:, None] < last.passed, paths, after).T


def paths_between_ends(seed: Array, model: Model, first: Array, times: Array, samples: int, steps: int | None) -> Array:
    """(rows, times): `samples` rows for each of `first`, with at least so many `steps` between two times."""
    model, first, times = underivable((model, first, times), _NO_DERIVATIVE)
    starts, numbers = first.repeat(samples), array_module(model, first, times)
    durations, elapsed = numbers.diff(times), (times[1:] - times[0]).astype(float_type())
    begins, lengths = (x.astype(float_type()) for x in (times[:-1], durations))
    stretches = Intervals(numbers.broadcast_to(first[0], (len(lengths), 1)), None, None, lengths, begins)
    counts = numbers.maximum(steps_for_pulses(model, stretches), steps or 1)
    longest = numbers.minimum(durations / counts, elapsed[-1] / _FEWEST_STEPS)
    itinerary = Itinerary(times[0].astype(float_type()), elapsed, longest.astype(float_type()))
    if is_traced(seed, model, first, times):
        return jnp.hstack([starts[:, None], _block(seed, model, starts, itinerary, jnp.arange(len(starts)))])
    points = padded_indices(np.arange(len(elapsed)), capacity(len(elapsed)))
    itinerary = itinerary._replace(elapsed=elapsed[points], longest=itinerary.longest[points])
    widths = (1, 32, _BLOCK_ROWS) if on_cpu() else (power_of_two(len(starts)),)
    width = min(next((x for x in widths if x >= len(starts)), _BLOCK_ROWS), max(_BLOCK_VALUES // len(points), 1))
    later = in_batches(lambda rows: _block(seed, model, starts[rows], itinerary, rows), len(starts), width)
    return np.hstack([starts[:, None], later[:, : len(elapsed)]])


@compiled_for("count", effort="brisk")
def _forecasts(seed: Array, model: Model, start: Array, itinerary: Itinerary, number: Array, count: int) -> Array:
    lanes = number.astype(jnp.uint32) * count + jnp.arange(count, dtype=jnp.uint32)
    return _block(seed, model, jnp.full(count, start), itinerary, lanes)[:, 0]


def one_step_forecasts(seed: Array, model: Model, intervals: Intervals, count: int) -> np.ndarray:
    """On the host: (intervals, count) states at each one's end, from its start. Those on a circle are not wrapped."""
    start, begin, duration = (
        np.asarray(x, float_type()) for x in (intervals.start, intervals.start_time, intervals.duration)
    )
    longest = (duration / level_for_time(model, begin, duration, start)).astype(float_type())

    def of_interval(rows: np.ndarray) -> Array:
        itinerary = Itinerary(begin[rows[0]], duration[rows], longest[rows])
        return np.asarray(_forecasts(seed, model, start[rows[0], 0], itinerary, rows[0], count))[None]

    return in_batches(of_interval, len(duration), 1).astype(float)
