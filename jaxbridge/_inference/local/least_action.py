"""A transition density from its likeliest path alone, for moves on which the drift dwarfs the noise.

Along that path v^2 / 2 - V is a constant, the energy, so its action is an integral over the states, however steep they
are. It either goes straight from end to end, or has time to turn at a state where the drift is weaker. The error is of
order one, which is little against the log densities that it serves.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._runtime import Array, constant
from .window import AtOffsets, JudgedDensity

_HALVINGS, _TURNS = 24, 128
_LOG_SPEEDS = (-3.0, 25.0)  # between which that at the slowest point is sought
_STRAIGHT_ERROR, _TURNING_ERROR, _RELATIVE_ERROR = 0.5, 3.0, 0.01


def least_action(u: Array, middles: AtOffsets, end: Array) -> JudgedDensity:
    """In Lamperti's coordinate, from the coefficients in the `middles` of the parts between the offsets `u`."""
    part = np.arange(len(u) - 1)[:, None]
    feet, heads = jnp.where(part == 0, -jnp.inf, u[:-1]), jnp.where(part == part[-1], jnp.inf, u[1:])
    squares = jnp.minimum(jnp.maximum(2 * middles.potential, middles.drift**2 / 2), 1e30)

    def lengths(one: Array, other: Array) -> Array:
        """Of each part, between two offsets."""
        return jnp.abs(jnp.clip(one, feet, heads) - jnp.clip(other, feet, heads)) * middles.stretch

    def speeds(energy: Array) -> Array:
        return jnp.sqrt(jnp.maximum(squares + 2 * energy, 1e-4))

    def action(ways: Array, energy: Array) -> Array:
        return jnp.sum(ways * speeds(energy[..., None, :]) - jnp.sign(end) * straight * middles.drift, -2) - energy

    def least(ways: Array) -> Array:
        return jnp.min(jnp.where(ways > 0, squares, squares.max(0)), -2)

    def halve(state: tuple[Array, float], _: None) -> tuple[tuple[Array, float], None]:
        is_late = jnp.sum(straight / speeds((jnp.exp(2 * state[0]) - slowest) / 2), 0) > 1
        return (state[0] + jnp.where(is_late, state[1], -state[1]), state[1] / 2), None

    slowest = least(straight := lengths(0, end))
    first = jnp.full_like(end, sum(_LOG_SPEEDS) / 2), (_LOG_SPEEDS[1] - _LOG_SPEEDS[0]) / 4
    log_speed = constant(lax.scan(halve, first, length=_HALVINGS)[0][0])

    places = slice(None, None, len(squares) // _TURNS)
    turns, levels = ((u[:-1] + u[1:]) / 2)[places], squares[places]
    detours = lengths(0, turns[:, None]) + lengths(end, turns[:, None])
    costs = constant(jnp.where(levels <= least(detours), action(detours, -levels / 2), jnp.inf))
    choices = jnp.stack([turns, levels, (straight[places] > 0) | (costs == jnp.inf)])
    turn, level, is_passed = jnp.take_along_axis(choices, costs.argmin(0)[None, None], 1, mode="clip")[:, 0]
    energy = jnp.where(is_straight := is_passed > 0, constant(jnp.exp(2 * log_speed) - slowest), -level) / 2
    cost = action(jnp.where(is_straight, straight, lengths(0, turn) + lengths(end, turn)), energy)

    # Van Vleck's factor, for the paths beside a straight one. Where the drift changes fast, other paths matter too.
    speed, changes = speeds(energy), straight * jnp.abs(2 * middles.potential - middles.drift**2)
    at_ends = (jnp.where((feet <= x) & (x < heads), speed, 0) for x in (0, end))
    sums = constant(jnp.stack([*at_ends, straight / speed**3, changes / jnp.maximum(speed, 1)])).sum(1)
    log_density = -cost - jnp.log(2 * jnp.pi * jnp.where(is_straight, sums[0] * sums[1] * sums[2], 1)) / 2
    error = jnp.where(is_straight, _STRAIGHT_ERROR, _TURNING_ERROR) + _RELATIVE_ERROR * jnp.abs(cost) + 0.1 * sums[3]
    return JudgedDensity(log_density, *constant((error, jnp.maximum(cost, 0))))
