"""The short-time expansion of the transformed process's transition density, against that of Brownian motion."""

import jax.numpy as jnp
import numpy as np

from .._numerics import clamped, quadratic
from .._runtime import Array, map_rows


def smoothed_potential(potential: Array, spacing: Array, y: Array, step: Array) -> list[Array]:
    """V, V' and V'' at `y` from a chart's table, by differences so wide that `step_action` gets V'''' right too."""
    room = clamped(clamped(y, -np.inf, spacing * (len(potential) - 1) - y) / 2, spacing)
    gap = clamped(clamped(jnp.sqrt(0.75 * step), 2 * spacing), 0, room)
    # Straight lines between the nodes would leave a ripple in the parameters, and spoil standard errors.
    below, here, above = map_rows(lambda k: quadratic(potential, (y + k * gap) * (1 / spacing))[0], jnp.arange(-1.0, 2))
    return [here, clamped((above - below) / (2 * gap), -1e15, 1e15), ((above - here) - (here - below)) / gap**2]


def step_action(smoothed: list[Array], move: Array, step: Array) -> tuple[Array, Array]:
    """Minus the log mean of exp(-∫ V dt) over a Brownian bridge of duration `step`, and the force V' that it feels.

    `smoothed` is the `smoothed_potential` midway between its ends. Summed over a path, the error is of third order.
    """
    (value, slope, curvature), variance = smoothed, move**2 / 12 + step / 6
    # The next terms of the expansion stand in the denominators, which keeps it bounded where V is stiff.
    stiffness = step**2 * jnp.abs(curvature)
    force = slope / (1 + stiffness / 10)
    return step * (value + curvature * variance / (2 + stiffness / 16) - step**2 * slope * force / 24), force
