"""One step of a diffusion, from the square root of its duration and a standard normal draw."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.interpolation import reflect
from .._numerics.records import record
from ..models._chart import Chart
from ..models._coefficients import Coefficients, inner_domain, slope

Step = Callable[[Array, Array, Array], Array]


def _kept_inside(model: Coefficients, x: Array) -> Array:
    return reflect(x, *inner_domain(model)) if np.isfinite(model.domain).any() else x


def euler_step(model: Coefficients, x: Array, root: Array, normal: Array) -> Array:
    """An Euler step of duration `root`² from each `x`, mirrored at the ends of the domain."""
    return _kept_inside(model, x + root * (model.drift(x) * root + model.diffusion(x) * normal))


def milstein_step(model: Coefficients, x: Array, root: Array, normal: Array) -> Array:
    """A Milstein step of duration `root`² from each `x`, mirrored at the ends of the domain."""
    sigma, sigma_slope = slope(model.diffusion, x)
    noise = normal + sigma_slope * root * (normal**2 - 1) / 2
    return _kept_inside(model, x + root * (model.drift(x) * root + sigma * noise))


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

    def heun_step(self, y: Array, root: Array, normal: Array) -> Array:
        """Heun's step, which has weak order two because the noise is additive."""
        shaken, first = y + root * normal, self._push(y, root)
        y = shaken + (first + self._push(shaken + first, root)) / 2
        return y if self.model is not None else reflect(y, 0, self.chart.span)

    def _push(self, y: Array, root: Array) -> Array:
        push = self.drift(y) * (root * root)
        if self.model is not None:
            return push
        # Next to a wall the drift is unbounded, and would throw a path far away.
        room = 3 * root + jnp.abs(jnp.minimum(y, self.chart.span - y)) / 2
        return jnp.where(self.chart.walls.any(), jnp.clip(push, -room, room), push)


def unit_process(model: Coefficients, chart: Chart) -> UnitProcess:
    return UnitProcess(chart, model if chart.additive and np.isinf(model.domain).all() else None)
