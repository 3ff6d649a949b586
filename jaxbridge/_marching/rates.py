"""The forward equation as a chain that jumps between neighbouring cells.

The flux through a border is that of a constant drift between the two centres (Scharfetter and Gummel 1969). So no rate
is negative, however strong the drift. Beside a wall the ratio of the drift to the variance may grow like one over the
distance, as where a population dies out. That power law is measured, and integrated exactly.

Cells lie along the first axis, and solves along the second.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._runtime import Array
from .._sde import Model, absorbing_ends, finite_ends, period_of

_TINY = 1e-30


class CellSizes(NamedTuple):
    """All are linear in the cells' points, and so glide as those do."""

    centres: Array
    widths: Array
    gaps: Array  # between the centres, and from the outer ones to the edges
    probes: Array  # the inner borders; then half and a quarter of the way from each edge to its centre

    @classmethod
    def of(cls, points: Array) -> "CellSizes":
        borders, centres = points[::2], points[1::2]
        beside = [borders[end] + (centres[end] - borders[end]) / parts for parts in (2, 4) for end in (0, -1)]
        gaps = jnp.diff(jnp.vstack([borders[0], centres, borders[-1]]), axis=0)
        return cls(centres, jnp.diff(borders, axis=0), gaps, jnp.vstack([borders[1:-1], *beside]))


def _flux_factors(peclet: Array) -> tuple[Array, Array]:
    """x / (exp(x) - 1) at minus and at plus the argument: for a jump with the drift, and against it."""
    is_small = jnp.abs(peclet) < 0.1
    small, size = jnp.where(is_small, peclet, 0), jnp.where(is_small, 1, jnp.abs(peclet))
    even, decay = 1 + small**2 / 12 - small**4 / 720, jnp.exp(-size)
    along = size / (1 - decay)
    up, down = jnp.where(peclet > 0, along, along * decay), jnp.where(peclet > 0, along * decay, along)
    return jnp.where(is_small, even + small / 2, up), jnp.where(is_small, even - small / 2, down)


def jump_rates(
    model: Model, sizes: CellSizes, glide: Array, walls: Array, coefficients: Callable[[Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Down and up, for each cell. `glide` is the velocity of the probes."""
    (drift, noise), gaps = coefficients(sizes.probes), jnp.maximum(sizes.gaps, _TINY)
    noise, outer = jnp.maximum(noise, _TINY), jnp.stack([gaps[0], gaps[-1]])
    peclet = 2 * ((drift - glide) / noise) * (jnp.vstack([gaps[1:-1], outer, outer]) / noise)
    peclet = jnp.clip(peclet, -1e12, 1e12)
    up, down = (factor / gaps[1:-1] for factor in _flux_factors(peclet[:-4]))
    central = coefficients(sizes.centres)[1]
    mobility = central * (central / jnp.maximum(2 * sizes.widths, _TINY))

    if period_of(model) is not None:
        leaving = jnp.stack(_flux_factors(peclet[-4] + peclet[-3])[::-1]) / outer.sum(0)
    else:
        half, quarter = (part * np.array([[1], [-1]], peclet.dtype) for part in (peclet[-4:-2], peclet[-2:]))
        power, absorbs = (quarter - half) / 2, np.array(absorbing_ends(model))[:, None]
        leaving = absorbs * jnp.maximum(1 - power, 0) * _flux_factors(2 * half - quarter)[1] / outer
        if (reflects := np.array(finite_ends(model))[:, None] & ~absorbs).any():
            # The density is a power of the distance there, so its value at the centre misjudges the cell's mass.
            exponent = jnp.clip(power - 2 * jnp.log2(noise[-4:-2] / noise[-2:]), -0.98, 3)
            factors = jnp.where(
                reflects & walls, (1 + exponent) * (outer / sizes.widths[np.array([0, -1])]) ** exponent, 1
            )
            mobility = jnp.vstack([mobility[0] * factors[0], mobility[1:-1], mobility[-1] * factors[1]])
    leaving = jnp.where(walls, leaving, 0)
    return mobility * jnp.vstack([leaving[0], down]), mobility * jnp.vstack([up, leaving[1]])
