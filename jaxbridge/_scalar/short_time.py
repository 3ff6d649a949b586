"""The short-time expansion of the transformed process's transition density, against that of Brownian motion."""

import jax.numpy as jnp

from .._numerics import linear
from .._runtime import Array


def step_action(potential: Array, spacing: Array, before: Array, after: Array, step: Array) -> tuple[Array, Array]:
    """Minus the log mean of exp(-∫ V dt) over a Brownian bridge of duration `step`, and the force V' that it feels.

    The error is of fourth order in the step. `potential` is a chart's table of V.
    """
    # The path's variance about the middle of the step, and a stencil whose width gets V'''' right as well.
    middle, variance = (before + after) / 2, (after - before) ** 2 / 12 + step / 6
    room = jnp.maximum(jnp.minimum(middle, spacing * (len(potential) - 1) - middle) / 2, spacing)
    gap = jnp.minimum(jnp.sqrt(2.5 * variance), room)
    below, here, above = (linear(potential, (middle + k * gap) * (1 / spacing)) for k in (-1, 0, 1))
    slope, curvature = jnp.clip((above - below) / (2 * gap), -1e15, 1e15), ((above - here) - (here - below)) / gap**2
    # The next terms of the expansion stand in the denominators, which keeps it bounded where V is stiff.
    stiffness = step**2 * jnp.abs(curvature)
    force = slope / (1 + stiffness / 10)
    return step * (here + curvature * variance / (2 + stiffness / 16) - step**2 * slope * force / 24), force
