"""Steps of the Lamperti-transformed process (4.3), whose diffusion coefficient is one."""

import jax.numpy as jnp
import numpy as np

from .._numerics import reflect
from .._runtime import Array, record, static
from .._sde import Model
from .chart import Chart


@record
class UnitProcess:
    """The Lamperti-transformed process on a chart."""

    chart: Chart
    model: Model | None  # an additive model, whose drift is cheaper to evaluate than to look up
    reflects: bool = static()  # at the edges of the chart, which gives any model a stationary law there

    def drift(self, y: Array) -> Array:
        if self.model is None:
            return self.chart.read(self.chart.drift, y)
        return self.model._drift_at(self.chart.state_at(y)) * (1 / self.model._diffusion_at(self.chart.states[0]))

    def euler_step(self, y: Array, root: Array, normal: Array) -> Array:
        return self._inside(y + root * normal + self._push(y, root))

    def heun_step(self, y: Array, root: Array, normal: Array) -> Array:
        """Heun's step, which has weak order two because the noise is additive."""
        shaken, first = y + root * normal, self._push(y, root)
        return self._inside(shaken + (first + self._push(shaken + first, root)) / 2)

    def _inside(self, y: Array) -> Array:
        return reflect(y, 0, self.chart.span) if self.reflects else y

    def _push(self, y: Array, root: Array) -> Array:
        push = self.drift(y) * (root * root)
        if self.model is not None:
            return push
        # Next to a wall the drift is unbounded, and would throw a path far away.
        room = 3 * root + jnp.abs(jnp.minimum(y, self.chart.span - y)) / 2
        return jnp.where(self.chart.walls.any(), jnp.clip(push, -room, room), push)


def unit_process(model: Model, chart: Chart, reflects: bool = False) -> UnitProcess:
    direct = chart.additive and bool(np.isinf(model.domain).all())
    return UnitProcess(chart, model if direct else None, reflects or not direct)
