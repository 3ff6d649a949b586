"""Kalman's filter. It is exact for a linear model with normal or exact observations.

For any other it runs on linear stand-ins for the steps and the observations. That gives the particles their first
route, and a fit its first guess.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import applied, conditioned, product
from ..._observations import Hidden, Site
from ..._runtime import Array, branch, compiled_for
from ..._sde import is_linear
from .steps import kept_inside, linearised, root_of, within_bounds
from .timeline import Nodes, over_blocks

_ROUNDS = 4  # in which a site that is not exact is moved to the state that it gives
_MARGIN = 0.1  # deviations, that a mean keeps from the ends of the domain


class Filtered(NamedTuple):
    """For each node, given the data up to it."""

    term: Array  # of the log-likelihood
    mean: Array
    covariance: Array
    scores: Array  # of each value in its forecast, if the law is normal


def is_exact(hidden: Hidden) -> bool:
    return is_linear(hidden.model) and hidden.law.is_gaussian


def weighed(hidden: Hidden, node: Nodes) -> Array:
    """The values that count. The first exact ones are a condition."""
    return node.seen & ~node.opens if hidden.exact_places else node.seen


def _deviations(covariance: Array) -> Array:
    return jnp.sqrt(jnp.maximum(jnp.diagonal(lax.stop_gradient(covariance)), 0))


def _updated(site: Site, offset: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """The mean's offset from the site's centre and the covariance after its rows, and their log density."""
    term = 0.0
    for slopes, misfit, noise in zip(*site, strict=True):
        gain, covariance, variance = conditioned(covariance, slopes, noise)
        misfit += jnp.sum(slopes * offset)
        offset, term = offset - gain * misfit, term - (misfit**2 / variance + jnp.log(variance)) / 2
    return offset, covariance, term


def _observed(hidden: Hidden, y: Array, seen: Array, mean: Array, covariance: Array) -> Filtered:
    model, law = hidden.model, hidden.law
    if law.is_gaussian:
        site = law.site(y, seen, mean, jnp.ones_like(mean), model.params)
        change, after, term = _updated(site, 0 * mean, covariance)
        scores = -site.offset / jnp.sqrt(jnp.sum(product(site.slopes, covariance) * site.slopes, 1) + site.variance)
        return Filtered(term - seen.sum(dtype=mean.dtype) * np.log(2 * np.pi) / 2, mean + change, after, scores)

    def improve(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        centre = kept_inside(model, state[0], _MARGIN * _deviations(state[1]))
        site = law.site(y, seen, centre, within_bounds(model, centre, _deviations(state[1])), model.params)
        change, after, term = _updated(site, mean - centre, covariance)
        # Laplace's approximation: the law's own height at the new mean stands in for the site's.
        term += jnp.sum((site.offset + applied(site.slopes, change)) ** 2 / site.variance + jnp.log(site.variance)) / 2
        return (centre + change, after, term), None

    mean, covariance, term = lax.scan(improve, (mean, covariance, jnp.zeros(())), length=_ROUNDS)[0]
    centre = kept_inside(model, mean, _MARGIN * _deviations(covariance))
    return Filtered(term + law.log_density(y, seen, centre, model.params), mean, covariance, jnp.zeros_like(y))


def kalman_filter(hidden: Hidden, nodes: Nodes, pieces: int) -> Filtered:
    model, first = hidden.model, hidden.first_state()
    origin = lax.stop_gradient(first.mean)

    def prepare(node: Nodes) -> Any:
        flow = linearised(model, node, origin, None, pieces) if is_linear(model) else None
        return hidden.opening(first, node.values, node.seen), flow

    def advance(state: tuple[Array, Array], own: tuple[Nodes, Any]) -> tuple[tuple[Array, Array], Filtered]:
        (mean, covariance), (node, (opening, move)) = state, own
        if move is None:
            move = linearised(model, node, mean, root_of(lax.stop_gradient(covariance)), pieces)
        else:
            move = move._replace(shift=move.shift + applied(move.growth, mean - origin))
        transition = jnp.eye(len(mean)) + move.growth
        covariance = product(product(transition, covariance), transition.T) + product(move.loadings, move.loadings.T)
        mean, covariance = (
            jnp.where(node.opens, opening[0], mean + move.shift),
            jnp.where(node.opens, opening[1], covariance),
        )
        result = branch(
            node.closes,
            lambda: _observed(hidden, node.values, weighed(hidden, node), mean, covariance),
            lambda: Filtered(jnp.zeros(()), mean, covariance, jnp.zeros_like(node.values)),
        )
        result = result._replace(mean=kept_inside(model, result.mean, _MARGIN * _deviations(result.covariance)))
        return (result.mean, result.covariance), result

    def run(state: tuple[Array, Array], block: Nodes) -> Any:
        return lax.scan(advance, state, (block, jax.vmap(prepare)(block)))

    return over_blocks(
        run, (kept_inside(model, origin, _deviations(first.covariance)), first.covariance), nodes, nodes.live
    )


@compiled_for("pieces", effort="least")
def filtered(hidden: Hidden, nodes: Nodes, pieces: int) -> Filtered:
    return kalman_filter(hidden, nodes, pieces)
