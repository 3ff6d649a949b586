"""One step of the hidden state as a normal move, and its linear stand-in over a normal law."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._general import ahead, bounds, drift_of, flow_of, is_bounded, is_small, just_inside, noise_matrix, state_at
from ..._numerics import lower_root
from ..._observations import Hidden
from ..._runtime import Array
from ..._sde import Model, is_linear
from .timeline import Nodes


def normal_step(model: Model, t: Array, x: Array, step: Array) -> tuple[Array, Array]:
    """The mean change of `x`, and the loadings of standard normals on it. For additive noise it is of weak order two.

    The loadings hold what the drift passes on within the step, so a component without noise of its own has some.
    """
    first, last = just_inside(model, t, step)
    drift = drift_of(model, first, x)
    noise = noise_matrix(model, t + step / 2, ahead(model, x, drift * (step / 2))) * jnp.sqrt(step)
    reach = noise.shape[1] ** 0.5

    def later(kick: Array) -> Array:
        return drift_of(model, last, ahead(model, x, drift * step + reach * kick))

    def for_columns(kicks: Array) -> Array:
        return jnp.stack([later(kick) for kick in kicks.T], 1) if is_small(model) else jax.vmap(later, 1, 1)(kicks)

    up, down = for_columns(noise), for_columns(-noise)
    return (drift + jnp.sum(up + down, 1) / (2 * noise.shape[1])) * (step / 2), noise + (up - down) * (step / 4 / reach)


class Linearised(NamedTuple):
    """An offset x from the centre changes by `shift + growth @ x + loadings @ normals`."""

    shift: Array
    growth: Array
    loadings: Array
    remainder: Array  # like the loadings, for what the linear stand-in misses

    def strain(self, size: int) -> Array:
        """The squared step, in the time scales of the first components. It has no units."""
        return jnp.abs(self.growth * self.growth.T)[:size, :size].sum()


def factors_at(hidden: Hidden, node: Nodes) -> tuple[Array, Array] | None:
    return hidden.law.factors(hidden.size, node.left == node.substeps - 1, node.left == 0, node.duration)


def linearised(
    hidden: Hidden, node: Nodes, centre: Array, root: Array, pieces: int, caution: Array = 1.0
) -> Linearised:
    """Averaged over a normal law with this root. A linear model's is exact, with time followed in so many `pieces`.

    Without `caution` only the shift is averaged and nothing counts as missed, which suits a narrow law on a curve.
    """
    move = _of_model(hidden.model, node, centre, root, pieces, caution)
    if (factors := factors_at(hidden, node)) is None:
        return move
    # No drift reads a component that has a factor.
    shift, growth, *noises = ((x.T * factors[1]).T for x in move)
    kept = factors[0] * factors[1] - 1
    return Linearised(shift + kept * centre, growth + jnp.diag(kept), *noises)


def _of_model(model: Model, node: Nodes, centre: Array, root: Array, pieces: int, caution: Array) -> Linearised:
    if is_linear(model):
        growth, shift, covariance = flow_of(model, centre, node.time, node.step, pieces)
        return Linearised(shift, growth, root_of(covariance), jnp.zeros((len(centre), 1)))

    def change(offset: Array) -> tuple[Array, Array]:
        x, (first, last) = state_at(model, centre, offset), just_inside(model, node.time, node.step)
        drift = drift_of(model, first, x)
        later = drift_of(model, last, ahead(model, x, drift * node.step))
        return ((drift + later) * (node.step / 2),) * 2

    size = len(centre)
    reach = jnp.sqrt(size * jnp.sum(root**2, 1)) + 1e-30
    axes = root.T * (size**0.5 * jnp.minimum(within_bounds(model, centre, reach) / reach, 1))
    slopes, changes = jax.vmap(jax.jacfwd(change, has_aux=True))(jnp.vstack([0 * centre, axes, -axes]))
    remainder = ((changes[1 : size + 1] + changes[size + 1 :]) / 2 - changes[0]) / size
    shift, loadings = normal_step(model, node.time, centre, node.step)
    # What is missed in one step is missed again in the next, so over an interval it adds up in step.
    missed = remainder.T * jnp.sqrt(2 * node.substeps) * caution
    growth = slopes[0] + caution * (slopes[1:].mean(0) - slopes[0])
    return Linearised(shift + remainder.sum(0), growth, loadings, missed)


def root_of(covariance: Array) -> Array:
    return lower_root(covariance) * (jnp.diagonal(covariance) > 0)[:, None]


def within_bounds(model: Model, centre: Array, spread: Array) -> Array:
    """A positive spread that keeps `centre ± spread` inside the domain."""
    spread = spread + 100 * jnp.finfo(centre.dtype).eps * jnp.abs(centre) + 1e-12
    lower, upper = bounds(model)
    return jnp.minimum(spread, 0.7 * jnp.minimum(centre - lower, upper - centre)) if is_bounded(model) else spread


def deviations_of(covariance: Array) -> Array:
    return jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 0))


def kept_inside(model: Model, mean: Array, covariance: Array) -> Array:
    """`mean`, at least a tenth of a deviation from the ends of the domain."""
    if not is_bounded(model):
        return mean
    (lower, upper), rounding = bounds(model), 1e-12 + 1e3 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
    margin = jnp.minimum(deviations_of(covariance) / 10 + rounding, (upper - lower) / 4)
    return jnp.clip(mean, lower + margin, upper - margin)
