"""One step of a diffusion, from a standard normal draw."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.backend import tuning
from .._numerics.interpolation import reflect
from .._numerics.random import normal_pairs
from .._numerics.records import record
from ..models._chart import Chart
from ..models._coefficients import Coefficients, inner_domain, slope

Step = Callable[[Array, Array, Array], Array]


def _kept_inside(model: Coefficients, x: Array) -> Array:
    return reflect(x, *inner_domain(model)) if np.isfinite(model.domain).any() else x


def euler_step(model: Coefficients, x: Array, duration: Array, normal: Array) -> Array:
    """An Euler step from each `x`, mirrored at the ends of the domain."""
    return _kept_inside(model, x + (model.drift(x) * duration + model.diffusion(x) * jnp.sqrt(duration) * normal))


def milstein_step(model: Coefficients, x: Array, duration: Array, normal: Array) -> Array:
    """A Milstein step from each `x`, mirrored at the ends of the domain."""
    sigma, sigma_slope = slope(model.diffusion, x)
    noise = jnp.sqrt(duration) * normal + sigma_slope * duration * (normal**2 - 1) / 2
    return _kept_inside(model, x + (model.drift(x) * duration + sigma * noise))


SCHEMES = {"euler": euler_step, "milstein": milstein_step}


@record
class UnitProcess:
    """The Lamperti-transformed process on a chart."""

    chart: Chart
    model: Coefficients | None  # an additive model, whose drift is cheaper to evaluate than to look up

    def drift(self, y: Array) -> Array:
        if self.model is None:
            return self.chart.read(self.chart.drift, y)
        return self.model.drift(self.chart.state_at(y)) * (1 / self.model.diffusion(self.chart.states[0]))

    def heun_step(self, y: Array, duration: Array, normal: Array) -> Array:
        """Heun's step, which has weak order two because the noise is additive."""
        root = jnp.sqrt(duration)

        def push(y: Array) -> Array:
            # Next to a wall the drift is unbounded, and would throw a path far away.
            return self.drift(y) * duration if self.model is not None else _tamed(self, y, duration, root)

        shaken, first = y + root * normal, push(y)
        y = shaken + (first + push(shaken + first)) / 2
        return y if self.model is not None else reflect(y, 0, self.chart.span)


def _tamed(process: UnitProcess, y: Array, duration: Array, root: Array) -> Array:
    room = jnp.where(process.chart.walls.any(), 3 * root + jnp.minimum(y, process.chart.span - y) / 2, jnp.inf)
    return jnp.clip(process.drift(y) * duration, -jnp.abs(room), jnp.abs(room))


def unit_process(model: Coefficients, chart: Chart) -> UnitProcess:
    return UnitProcess(chart, model if chart.additive and np.isinf(model.domain).all() else None)


def walk_pairs(seed: Array, step: Step, first: Array, shares: tuple[Array, Array], durations: Array) -> Array:
    """Two independent paths in each lane, packed as complex numbers: (steps + 1, lanes).

    Step k of the real path lasts `shares[0][k] * durations.real`, and likewise the imaginary one.
    Packing lets XLA fuse the random bits, both normals and both steps into one vector loop.
    """

    def advance(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        pair, walk = carry
        normal = normal_pairs(seed, k, pair.shape)
        pair = lax.complex(
            step(pair.real, shares[0][k] * durations.real, normal.real),
            step(pair.imag, shares[1][k] * durations.imag, normal.imag),
        )
        return pair, lax.dynamic_update_index_in_dim(walk, pair, k + 1, 0)

    count = len(shares[0])
    walk = jnp.broadcast_to(first, (count + 1, len(first)))
    return lax.fori_loop(0, count, advance, (first, walk), unroll=tuning().unroll)[1]
