"""An implicit Euler step for the masses of a chain that jumps between neighbouring cells.

Cells lie along the first axis, and independent chains along the second. `down` and `up` are the rates times the step.
What leaves the first cell downward, or the last one upward, is lost. The step solves

    (kept + down[j] + up[j]) new[j] - up[j - 1] new[j - 1] - down[j + 1] new[j + 1] = old[j]

where `kept` is one for a plain step. The elimination never subtracts (Grassmann, Taksar and Heyman 1985), so the
tiniest masses keep their relative precision, however long the step.
"""

import jax.numpy as jnp
from jax import lax

from .._runtime import Array, on_cpu
from .algebra import linear_recursion


def _from_below(x: Array) -> Array:
    return jnp.pad(x[:-1], [(1, 0), (0, 0)])


def _from_above(x: Array) -> Array:
    return jnp.pad(x[1:], [(0, 1), (0, 0)])


def _inverse_pivots(down: Array, up: Array, kept: Array) -> Array:
    """A pivot is `kept + up`, plus `down` times the share of the pivot before that is not its `up`."""

    def advance(share: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = 1 / ((rest := kept + rates[0] * share) + rates[1])
        return rest * inverse, inverse

    # A run of cells maps a share s to (a s + b) / (c s + d).
    def joined(earlier: tuple[Array, ...], later: tuple[Array, ...]) -> tuple[Array, ...]:
        (a, b, c, d), (e, f, g, h) = later, earlier
        product = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h
        return tuple(x / (product[2] + product[3]) for x in product)

    if on_cpu():
        return lax.scan(advance, jnp.ones_like(kept), (down, up))[1]
    maps = tuple(x / (kept + down + up) for x in (down, kept, down, kept + up))
    a, b, c, d = lax.associative_scan(joined, maps)
    return 1 / (kept + up + down * jnp.pad(((a + b) / (c + d))[:-1], [(1, 0), (0, 0)], constant_values=1))


def implicit_step(down: Array, up: Array, kept: Array, old: Array) -> Array:
    """Its derivatives are those of the equation, so that they store no part of the elimination."""
    fixed_down, fixed_up = lax.stop_gradient((down, up))
    inverse = _inverse_pivots(fixed_down, fixed_up, lax.stop_gradient(kept))

    def swept(below: Array, above: Array, right: Array) -> Array:
        return linear_recursion(above * inverse, linear_recursion(below * inverse, right * inverse), reverse=True)

    def left_side(new: Array) -> Array:
        return kept * new + (down * new - _from_below(up * new)) + (up * new - _from_above(down * new))

    return lax.custom_linear_solve(
        left_side,
        old,
        lambda _, right: swept(_from_below(fixed_up), _from_above(fixed_down), right),
        lambda _, right: swept(fixed_down, fixed_up, right),
    )


def implicit_step_on_ring(down: Array, up: Array, kept: Array, old: Array) -> Array:
    """What leaves at one end comes in at the other."""
    first = jnp.zeros_like(old).at[0].set(1)
    sources = jnp.hstack([old, first, first[::-1]])
    solved = implicit_step(jnp.tile(down, 3), jnp.tile(up, 3), jnp.tile(kept, 3), sources)
    plain, from_first, from_last = jnp.split(solved, 3, 1)
    # Mass that comes in at an end stays, leaves there again, or crosses the ring and comes in there anew.
    stays, returns = kept * from_first.sum(0), down[0] * from_first[0]
    other_stays, other_returns = kept * from_last.sum(0), up[-1] * from_last[-1]
    rising, falling = up[-1] * plain[-1], down[0] * plain[0]
    determinant = stays * (other_stays + other_returns) + returns * other_stays
    entering = (other_stays * rising + other_returns * (rising + falling)) / determinant
    return plain + entering * from_first + (stays * falling + returns * (rising + falling)) / determinant * from_last
