"""Integrals and quantiles of a density whose log is known at even points. Points lie along the first axis.

Between two points the log is taken as linear, which is exact in an exponential tail and adds nothing to the variance
of a normal law. Each cell's mass is mended for the curvature, so that modes of unequal widths keep their shares.
"""

import itertools

import jax.numpy as jnp
import numpy as np

from .._runtime import Array, constant

_FLAT = 0.02  # a rise of the log below which a series is more precise


def _cell_masses(logs: Array, to_ends: bool = False) -> Array:
    """For `logs` of at most zero. The outer two are mended only `to_ends`, since that slows a CPU down."""
    densities, rises = jnp.exp(logs), jnp.diff(logs, axis=0)
    steep = jnp.abs(rises) > _FLAT
    means = jnp.where(
        steep, jnp.diff(densities, axis=0) / jnp.where(steep, rises, 1), (densities[1:] + densities[:-1]) / 2
    )
    bend = jnp.clip((rises[:-2] - rises[2:]) / 24, -0.2, 0.2)
    bend = jnp.concatenate([bend[:1], bend, bend[-1:]]) if to_ends else jnp.pad(bend, [(1, 1), (0, 0)])
    return means * (1 + bend * (1 + bend / 2))


def log_integral(logs: Array) -> Array:
    """From the first point to the last, in units of their spacing."""
    peak = constant(logs.max(0))
    return peak + jnp.log(_cell_masses(logs - peak, to_ends=True).sum(0))


def _power_law_factors(power: Array, count: int) -> Array:
    """For a density in proportion to the distance to the `power` less one: each cell's true mass over the rule's."""
    power, places = jnp.minimum(power, 8), np.arange(count)[:, None] + 0.5  # a steeper one has no mass there
    logs = (power - 1) * np.log(places / count)
    return jnp.diff(places * jnp.exp(logs), axis=0) / power / _cell_masses(logs)


def quantile_position(logs: Array, level: Array, bounded: list[Array] | None = None, powers: Array = None) -> Array:
    """For (points, lanes): where the distribution function reaches each `level`, counted in points.

    In the lanes that are `bounded` below, or above, the law ends half a spacing beyond the outer point. The mass within
    some distance of that bound goes as one of the two `powers` of the distance.
    """
    logs, count = jnp.maximum(logs - constant(logs.max(0)), -60), len(logs)
    masses, tails = _cell_masses(logs), list[Array]([0.0, 0.0])
    for side, is_bound in enumerate(bounded or []):
        if is_bound is not False:
            masses *= jnp.where(is_bound, _power_law_factors(powers[side], count)[:: 1 - 2 * side], 1)
            tails[side] = jnp.where(is_bound, jnp.exp(logs[-side]) / (2 * powers[side]), 0)
    whole = masses.sum(0) + tails[0] + tails[1]
    target = level * whole
    # Written out, the running sum fuses with the count. `cumsum` would cost more than all the rest.
    totals = itertools.accumulate(constant(masses[k]) for k in range(count - 2))
    cell: Array = sum((total < constant(target - tails[0])).astype(jnp.int32) for total in totals)
    below = jnp.where(np.arange(count - 1, dtype=np.int32)[:, None] < cell, masses, 0).sum(0) + tails[0]

    def at(table: Array, shift: int = 0) -> Array:
        return jnp.take_along_axis(table, cell[None] + shift, 0, mode="promise_in_bounds")[0]

    share, rise = jnp.clip((target - below) / jnp.maximum(at(masses), 1e-18), 0, 1), at(logs, 1) - at(logs)
    steep = jnp.abs(rise) > _FLAT
    held = jnp.where(steep, jnp.clip(rise, -15, 15), 1)
    inside = cell + jnp.where(steep, jnp.log1p(share * jnp.expm1(held)) / held, share * (1 + (1 - share) * rise / 2))
    if bounded is None:
        return inside
    is_low, is_high = target < tails[0], target > whole - tails[1]
    mass = jnp.where(is_low, target, (1 - level) * whole)
    share = jnp.clip(mass / jnp.maximum(jnp.where(is_low, tails[0], tails[1]), 1e-18), 1e-12, 1)
    distance = share ** (1 / jnp.where(is_low, powers[0], powers[1])) / 2
    return jnp.where(is_low, distance - 0.5, jnp.where(is_high, count - 0.5 - distance, inside))
