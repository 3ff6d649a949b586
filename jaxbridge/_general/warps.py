"""The coordinates that guides are linear in.

Noise that grows like a power of the distance from a bound, as that of prices and populations does, is far from linear
over a wide bridge. Box and Cox's transform with the complementary power makes it constant. Offsets are transformed
about an origin, in the units that the state has there, so small ones are unchanged.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, compiled_for, constant
from .._sde import Intervals, Model, is_additive
from .scheme import bounds, noise_matrix

_NEAREST = 1e-4  # of the origin's distance from the bound: the transform stops there
_LEAST_POWER = 0.03  # stands in for the logarithm


def warped_places(model: Model) -> list[int]:
    """The components with just one bound, if the noise depends on the state."""
    return [] if is_additive(model) else np.flatnonzero(np.isfinite(bounds(model)).sum(0) == 1).tolist()


def _bound(model: Model) -> np.ndarray:
    return np.nan_to_num(bounds(model), posinf=0, neginf=0).sum(0)


def _on_warped(model: Model, rule: Callable[..., Array], others: Array, origin: Array, *vectors: Array) -> Array:
    """`rule(distance of the origin from the bound, *vectors)` for the warped components, and `others` for the rest."""
    if not (places := warped_places(model)):
        return others
    chosen, distance = np.isin(np.arange(len(origin)), places), origin - _bound(model)
    if chosen.all():
        return rule(distance, *vectors)
    if len(origin) > 6:
        return jnp.where(chosen, rule(jnp.where(chosen, distance, 1), *(x * chosen + ~chosen for x in vectors)), others)
    return jnp.stack(
        [rule(distance[i], *(x[i] for x in vectors)) if warps else others[i] for i, warps in enumerate(chosen)]
    )


def warped(model: Model, powers: Array, origin: Array, offset: Array) -> Array:
    def rule(distance: Array, power: Array, offset: Array) -> Array:
        return distance / power * jnp.expm1(power * jnp.log1p(jnp.maximum(offset / distance, _NEAREST - 1)))

    return _on_warped(model, rule, offset, origin, powers, offset)


def unwarped(model: Model, powers: Array, origin: Array, offset: Array) -> Array:
    def rule(distance: Array, power: Array, offset: Array) -> Array:
        return distance * jnp.expm1(jnp.log1p(jnp.maximum(power * offset / distance, -0.9)) / power)

    return _on_warped(model, rule, offset, origin, powers, offset)


def stretch(model: Model, powers: Array, origin: Array, x: Array) -> Array:
    """The slope at `x` of the transform about `origin`."""

    def rule(distance: Array, power: Array, x: Array) -> Array:
        return (x / distance) ** (power - 1)

    return _on_warped(model, rule, jnp.ones_like(x), origin, powers, x - _bound(model))


def ito_drift(model: Model, powers: Array, t: Array, x: Array) -> Array:
    """What the transform about `x` adds to the drift there."""
    if not warped_places(model):
        return jnp.zeros_like(x)
    variance = jnp.sum(noise_matrix(model, t, x) ** 2, 1)
    return _on_warped(
        model, lambda distance, power, variance: (power - 1) / 2 * variance / distance, 0 * x, x, powers, variance
    )


@compiled_for(effort="none")
def powers_at(model: Model, intervals: Intervals) -> Array:
    """(intervals, components): one less the elasticity of each component's noise, averaged over the two ends."""

    def at(t: Array, x: Array) -> Array:
        def log_variances(scaling: Array) -> Array:
            return jnp.log(jnp.sum(noise_matrix(model, t, x + (x - _bound(model)) * scaling) ** 2, 1))

        return jnp.nan_to_num(jnp.diagonal(jax.jacfwd(log_variances)(0 * x)), posinf=0, neginf=0) / 2

    model, intervals = constant((model, intervals))
    first = jax.vmap(at)(intervals.start_time, intervals.start)
    last = jax.vmap(at)(intervals.start_time + intervals.duration, intervals.end)
    return jnp.clip(1 - (first + last) / 2, _LEAST_POWER, 1)
