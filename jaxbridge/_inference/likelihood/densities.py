"""Log transition densities of many intervals, by one estimator each. All are differentiable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics import derive, log_mean_weight
from ..._runtime import (
    Array,
    Devices,
    compiled,
    compiled_for,
    from_chunks,
    hybrid,
    in_chunks,
    power_of_two,
    spread_map,
    tuning,
    xp,
)
from ..._scalar import Chart, Window, generator, locate, make_chart, sigma_at
from ..._sde import Intervals, Model
from . import girsanov

LEAST_PAIRS = 8
FEW_INTERVALS = 16


class Estimate(NamedTuple):
    log_density: Array
    variance: Array  # Monte Carlo variance, or the square of a discretisation error


def tile_width(count: int) -> int:
    """The intervals that are weighed together."""
    return min(power_of_two(count), 2 * tuning().lanes)


def tile_pairs(count: int, samples: int) -> int:
    room = 2 * tuning().lanes * LEAST_PAIRS // tile_width(count)
    return min(room, power_of_two(samples / 2))


@compiled_for("samples", "devices")
def guided_density(
    seed: Array,
    table: girsanov.Potential,
    lines: girsanov.Lines,
    guide: girsanov.Guide,
    samples: int,
    devices: Devices = (),
) -> Estimate:
    count = len(lines.origin)
    pairs = tile_pairs(count, samples)
    rounds = -(-samples // (2 * pairs))

    def of_chunk(
        shared: tuple[Array, girsanov.Potential], chunk: tuple[Array, girsanov.Lines, girsanov.Guide]
    ) -> Estimate:
        rows, lines, guide = chunk

        @jax.checkpoint
        def sums(index: Array) -> Array:
            own = derive(derive(shared[0], index), rows[0])
            units = jax.nn.logsumexp(girsanov.log_weights(own, shared[1], lines, guide, pairs), axis=1, b=0.5)
            return jnp.stack([jax.nn.logsumexp(power * units, axis=0) for power in (1, 2)])

        log_mean, variance = log_mean_weight(
            list(jax.nn.logsumexp(lax.map(sums, jnp.arange(rounds)), axis=0)), pairs * rounds
        )
        return Estimate(lines.log_base + log_mean, jnp.maximum(variance, 0))

    chunks = in_chunks((jnp.arange(count), lines, guide), tile_width(count))
    return from_chunks(spread_map(of_chunk, (seed, table), chunks, devices), count)


@hybrid
def _lattice_inputs(
    model: Model, window: Window, intervals: Intervals, *, cells: int = 0
) -> tuple[Chart, Array, Array]:
    chart = make_chart(model, window, cells=2 * cells)
    ends, log_speed = locate(model, chart, intervals.ends)
    return chart, ends, log_speed[1] - xp.log(sigma_at(model, intervals.end))


@compiled_for(effort="least")
def _extrapolated_kernel(chart: Chart, ends: Array, duration: Array, wanted: Array) -> Estimate:
    horizon = jnp.max(duration, where=wanted, initial=duration.min())
    lattices = [generator.make_lattice(chart, horizon, stride) for stride in (1, 2)]

    asked = jnp.where(wanted, duration, horizon)
    if len(duration) > FEW_INTERVALS:
        kernels = jnp.stack([generator.tabulated_log_kernel(lattice, ends, asked) for lattice in lattices])
    else:
        kernels = jnp.stack(
            [generator.meet(lattice, ends, jnp.stack([asked / 2] * 2)).log_kernel for lattice in lattices]
        )
    found = jnp.isfinite(kernels).all(0)
    fine, coarse = jnp.where(found, kernels, 0)
    # Extrapolation removes the second-order error. What is left is about the square of it.
    error = jnp.abs(fine - coarse) * jnp.clip(jnp.abs(fine - coarse), 0.02, 1) / 3
    resolved = found & (duration > generator.MIN_STEP_IN_CELLS * lattices[0].width ** 2)
    return Estimate(fine + (fine - coarse) / 3, lax.stop_gradient(jnp.where(resolved, error**2, jnp.inf)))


def lattice_density(model: Model, window: Window, intervals: Intervals, wanted: Array, cells: int) -> Estimate:
    """From the generator on `cells` cells and on half as many. Only the `wanted` intervals are right."""
    chart, ends, log_measure = _lattice_inputs(model, window, intervals, cells=cells)
    kernel = _extrapolated_kernel(chart, ends, intervals.duration, wanted)
    return Estimate(kernel.log_density + log_measure, kernel.variance)


@compiled
def closed_density(model: Model, intervals: Intervals) -> Estimate:
    formula = model.closed_forms.log_transition_density
    assert formula is not None
    log_density = formula(intervals.start, intervals.end, intervals.duration, model.params)
    return Estimate(log_density, jnp.zeros_like(log_density))
