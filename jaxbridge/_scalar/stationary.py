"""The stationary law of the transformed process on a chart, whose edges reflect."""

import jax.numpy as jnp

from .._numerics import find_cell, linear, running_sum, uniform_pairs
from .._runtime import Array, hybrid, xp
from .chart import Chart

_QUANTILES = 4096


def cell_probabilities(chart: Chart) -> Array:
    log_density = (chart.log_speed[1:] + chart.log_speed[:-1]) / 2
    density = xp.exp(log_density - log_density.max())
    return density / density.sum()


@hybrid
def tail_masses(chart: Chart, y: Array) -> Array:
    """The mass below and the mass above each position, along a new first axis."""
    masses = cell_probabilities(chart)
    return xp.stack([chart.read(running_sum(masses), y), chart.read(running_sum(masses[::-1])[::-1], y)])


@hybrid
def quantile_table(chart: Chart) -> Array:
    """Quantiles at the probabilities u⁴ / 2 from each edge, for evenly spaced u, so that the tails are resolved."""
    levels = xp.linspace(0, 1, _QUANTILES + 1) ** 4 / 2

    def from_edge(masses: Array) -> Array:
        below = running_sum(masses)
        cell = find_cell(below, levels)
        return (cell + xp.clip((levels - below[cell]) / xp.maximum(masses[cell], 1e-37), 0, 1)) * chart.spacing

    masses = cell_probabilities(chart)
    return xp.concatenate([from_edge(masses), chart.span - from_edge(masses[::-1])[-2::-1]])


def stationary_draws(seed: Array, quantiles: Array, count: int) -> Array:
    """Independent positions, from a `quantile_table`."""
    side, uniform = uniform_pairs(seed, 0, (count,))
    position = jnp.sqrt(jnp.sqrt(uniform)) * _QUANTILES
    return linear(quantiles, jnp.where(side < 0.5, position, 2 * _QUANTILES - position))
