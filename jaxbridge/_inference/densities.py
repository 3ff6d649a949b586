"""Log transition densities of many intervals, by one estimator each. All are differentiable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._bridges.tasks import Intervals
from .._numerics.backend import Devices, spread_map, tuning
from .._numerics.compiling import compiled, compiled_for
from .._numerics.diagnostics import log_mean_weight
from .._numerics.hybrid import hybrid, xp
from .._numerics.random import derive
from .._numerics.records import Array, from_chunks, in_chunks, power_of_two
from ..models._chart import Chart, locate, make_chart
from ..models._coefficients import Coefficients, sigma_at
from ..models._lattice import MIN_STEP_IN_CELLS, make_lattice, meet, tabulated_log_kernel
from ..models._window import Window
from .girsanov import Guide, Lines, Table, log_weights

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
    seed: Array, table: Table, lines: Lines, guide: Guide, samples: int, devices: Devices = ()
) -> Estimate:
    count = len(lines.origin)
    pairs = tile_pairs(count, samples)
    rounds = -(-samples // (2 * pairs))

    def of_chunk(shared: tuple[Array, Table], chunk: tuple[Array, Lines, Guide]) -> Estimate:
        rows, lines, guide = chunk

        @jax.checkpoint
        def sums(index: Array) -> Array:
            own = derive(derive(shared[0], index), rows[0])
            units = jax.nn.logsumexp(log_weights(own, shared[1], lines, guide, pairs), axis=1, b=0.5)
            return jnp.stack([jax.nn.logsumexp(power * units, axis=0) for power in (1, 2)])

        log_mean, variance = log_mean_weight(
            list(jax.nn.logsumexp(lax.map(sums, jnp.arange(rounds)), axis=0)), pairs * rounds
        )
        return Estimate(lines.log_base + log_mean, jnp.maximum(variance, 0))

    chunks = in_chunks((jnp.arange(count), lines, guide), tile_width(count))
    return from_chunks(spread_map(of_chunk, (seed, table), chunks, devices), count)


@hybrid
def _lattice_inputs(
    model: Coefficients, window: Window, intervals: Intervals, *, cells: int = 0
) -> tuple[Chart, Array, Array]:
    chart = make_chart(model, window, cells=2 * cells)
    ends, log_speed = locate(model, chart, intervals.ends)
    return chart, ends, log_speed[1] - xp.log(sigma_at(model, intervals.end))


@compiled_for(effort="least")
def _extrapolated_kernel(chart: Chart, ends: Array, duration: Array, wanted: Array) -> Estimate:
    horizon = jnp.max(duration, where=wanted, initial=duration.min())
    lattices = [make_lattice(chart, horizon, stride) for stride in (1, 2)]

    asked = jnp.where(wanted, duration, horizon)
    if len(duration) > FEW_INTERVALS:
        kernels = jnp.stack([tabulated_log_kernel(lattice, ends, asked) for lattice in lattices])
    else:
        kernels = jnp.stack([meet(lattice, ends, jnp.stack([asked / 2] * 2)).log_kernel for lattice in lattices])
    found = jnp.isfinite(kernels).all(0)
    fine, coarse = jnp.where(found, kernels, 0)
    # Extrapolation removes the second-order error. What is left is about the square of it.
    error = jnp.abs(fine - coarse) * jnp.clip(jnp.abs(fine - coarse), 0.02, 1) / 3
    resolved = found & (duration > MIN_STEP_IN_CELLS * lattices[0].width ** 2)
    return Estimate(fine + (fine - coarse) / 3, lax.stop_gradient(jnp.where(resolved, error**2, jnp.inf)))


def lattice_density(model: Coefficients, window: Window, intervals: Intervals, wanted: Array, cells: int) -> Estimate:
    """From the generator on `cells` cells and on half as many. Only the `wanted` intervals are right."""
    chart, ends, log_measure = _lattice_inputs(model, window, intervals, cells=cells)
    kernel = _extrapolated_kernel(chart, ends, intervals.duration, wanted)
    return Estimate(kernel.log_density + log_measure, kernel.variance)


@compiled
def closed_density(model: Coefficients, intervals: Intervals) -> Estimate:
    formula = model.closed_forms.log_transition_density
    assert formula is not None
    log_density = formula(intervals.start, intervals.end, intervals.duration, model.params)
    return Estimate(log_density, jnp.zeros_like(log_density))
