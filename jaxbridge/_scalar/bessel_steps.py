"""Steps next to a boundary that the process can come close to, where the drift is singular.

There the transformed process is a Bessel process plus a regular drift. Splitting the two, with an
exact Bessel step, keeps the mass that piles up at the wall.
"""

import jax.numpy as jnp

from .._numerics import reflect, sample_poisson_gamma
from .._runtime import Array, hybrid, with_ends, xp
from . import walls
from .chart import Chart


def _dimensions(chart: Chart) -> Array:
    return xp.where(walls.below(chart, walls.FELT), xp.maximum(chart.dimensions, 1e-9), 1)


@hybrid
def regular_drift(chart: Chart) -> Array:
    """The drift table less the Bessel drift of each soft wall."""
    distance = chart.spacing * xp.maximum(xp.arange(len(chart.drift)), 1)
    lower, upper = (_dimensions(chart) - 1) / 2
    rest = chart.drift - lower / distance + upper / distance[::-1]
    return with_ends(rest, rest[1], rest[-2])


def split_step(key: Array, chart: Chart, regular: Array, y: Array, duration: Array) -> Array:
    """Half the regular drift, a Bessel step from the nearer soft wall, and the other half."""
    soft, dimensions = walls.below(chart, walls.FELT), _dimensions(chart)
    upper = soft[1] & (~soft[0] | (y > chart.span / 2))

    def drift(y: Array) -> Array:
        far = jnp.maximum(jnp.where(upper, y, chart.span - y), chart.span / 8)
        return chart.read(regular, y) + jnp.where(upper, dimensions[0] - 1, 1 - dimensions[1]) / (2 * far)

    def flow(y: Array) -> Array:
        return reflect(y + drift(y + drift(y) * duration / 4) * duration / 2, 0, chart.span)

    y = flow(y)
    distance = jnp.where(upper, chart.span - y, y)
    shape = jnp.where(upper, dimensions[1], dimensions[0]) / 2
    distance = jnp.sqrt(2 * duration * sample_poisson_gamma(key, distance**2 / (2 * duration), shape))
    return flow(jnp.where(upper, chart.span - distance, distance))
