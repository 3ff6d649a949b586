"""Section 4.1: the E-step on the paper's own bridges.

1. Draw spliced bridges of the Lamperti-transformed process for all intervals at once, each with its weight T.
2. Subtract the straight line between the transformed ends. What is left, the paper's Z*, is held fixed.
3. For other parameters, add their own straight line again. The weighted mean of Girsanov's exponent along those
   paths is q, which the M-step maximises by autodiff, or in closed form for a linear drift (`linear.py`).

An interval that crossing cannot serve enters q as it does by default.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import derive, walks
from ..._runtime import (
    Array,
    Devices,
    check_memory,
    compiled_for,
    from_chunks,
    in_chunks,
    power_of_two,
    spread_map,
    to_host,
    tuning,
)
from ..._scalar import Charted, unit_process
from ..._sde import Intervals, Model
from ..densities import girsanov
from ..splicing import Splicer, make_splicer, select_intervals
from .expectation import Expectation, HeldPaths, evaluate, expect
from .surrogate import path_factors
from .weighing import each_batch

_STEP_IN_TIME_SCALES, _MOST_STEPS = 0.04, 1024
_STEPS_A_POINT = 8  # The action is of higher order than Heun's step, so few of the points need be held.
_SAMPLES_A_BATCH = 32
# The bridges held for each interval. The bias of normalising so few weights is corrected, up to 1 / their number².
FEWEST_HELD, _MOST_HELD, _HELD_POINTS = 64, 2048, 2**22


@compiled_for("steps", "devices", effort="full")
def _reparametrised(
    seed: Array, index: Array, splicer: Splicer, part: Charted, served: Array, steps: int, devices: Devices
) -> tuple[Array, Array]:
    """One batch of Z* at the points that are held, and the log of T exp(action)."""
    points = max(steps // _STEPS_A_POINT, girsanov.STEPS)

    def of_chunk(shared: tuple[Array, Splicer], chunk: tuple[Array, ...]) -> tuple[Array, Array]:
        (seed, splicer), (rows, origin, move, duration, served) = shared, chunk
        clock, ends = walks.Clock(jnp.full(steps, 1 / steps), duration), jnp.stack([origin, origin + move])
        paths, log_weights = splicer.weighted(derive(seed, rows[0]), ends, clock, ~served, _SAMPLES_A_BATCH)
        line = origin[:, None, None] + move[:, None, None] * jnp.linspace(0, 1, points + 1)
        offsets = jnp.where(log_weights[..., None] > -jnp.inf, paths[..., :: steps // points] - line, 0)[..., 1:-1]
        chart = splicer.stationary.process.chart
        table, lines = girsanov.Potential(chart.potential, chart.spacing), girsanov.Lines(origin, move, None)
        return offsets, log_weights + girsanov.skeleton_action(table, lines, duration, offsets.T).T

    count = len(served)
    width = min(power_of_two(count), max(tuning().block_values // (_SAMPLES_A_BATCH * max(steps, 256)), 1))
    chunks = in_chunks((jnp.arange(count), part.origin, part.move, part.duration, served), width)
    return from_chunks(spread_map(of_chunk, (derive(seed, index), splicer), chunks, devices), count)


def expect_by_crossing(
    seed: Array, model: Model, intervals: Intervals, samples: int, devices: Devices, method: str
) -> Expectation:
    count = len(intervals.duration)
    selection = select_intervals(seed, model, intervals, _STEP_IN_TIME_SCALES, _MOST_STEPS)
    if selection is None:
        default = expect(seed, model, intervals, samples, devices)
        return dataclasses.replace(default, method=method, num_handed_over=count)
    part, served, steps, log_likelihood = selection
    splicer = to_host(make_splicer(unit_process(model, part.chart), method))
    points = count * max(steps // _STEPS_A_POINT, girsanov.STEPS)
    repeats = -(-samples // int(np.clip(power_of_two(_HELD_POINTS / points / 1.1), FEWEST_HELD, _MOST_HELD)))
    batches = -(-samples // (repeats * _SAMPLES_A_BATCH))
    check_memory(16.0 * points * batches * _SAMPLES_A_BATCH, 'Use method="auto", which holds no bridges.')

    def drawn(number: int) -> tuple[np.ndarray, tuple, tuple]:
        stream = np.asarray(derive(seed, np.uint32(2**16 + number)))

        def batch(index: int) -> Any:
            return _reparametrised(stream, np.uint32(index), splicer, part, served, steps, devices)

        offsets, log_weights = zip(*each_batch(batch, batches, devices), strict=True)
        return stream, offsets, log_weights

    first = drawn(0)
    # Should the selection have missed an interval whose paths do not meet, that is handed over too.
    served = served & np.isfinite(first[2]).all((0, 2))
    rest = expect(seed, model, intervals, batches * _SAMPLES_A_BATCH, devices, np.flatnonzero(~served))
    rest = dataclasses.replace(rest, method=method, num_handed_over=int(np.sum(~served)))

    def holding(seed: np.ndarray, offsets: tuple, log_weights: tuple) -> Expectation:
        return dataclasses.replace(rest, _seed=seed, _held=HeldPaths(part.window, served, offsets, log_weights))

    def value_and_score(expectation: Expectation) -> tuple[float, Any]:
        here = evaluate(expectation, model.params)
        log_mean, factors = path_factors(here.log_weights)
        return here.direct + log_mean, here.pullback(factors, 1)

    expectation = holding(*first)
    value, score = value_and_score(expectation)
    scores = [score, *(value_and_score(holding(*drawn(number)))[1] for number in range(1, repeats))]
    tilt = jax.tree.map(lambda *slopes: np.mean(slopes, axis=0) - slopes[0], *scores)
    # The approximate sampler's fixed point is not the likelihood's maximum, so EM must not judge its steps by that.
    level = (log_likelihood if splicer.exact else 0) - value
    held = HeldPaths(part.window, served, *first[1:], repeats, tilt, level)
    return dataclasses.replace(expectation, num_samples=repeats * rest.num_samples, _held=held)
