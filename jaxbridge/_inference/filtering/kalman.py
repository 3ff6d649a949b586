"""Kalman's filter for a linear model. It is exact if the observations are normal or exact, and else a stand-in.

The state is normal given the rows so far. A step moves its mean and covariance by the model's exact flow. A row then
pulls the mean towards its values and narrows the covariance, one column at a time, so missing values need no special
case. Any other law is replaced by a normal one about the latest mean, which is called a site, a few times over.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import applied, conditioned, product
from ..._observations import Hidden, Site
from ..._runtime import Array, branch, either, on_cpu
from ..._sde import is_linear
from .kalman_runs import Belief, KalmanRun, all_at_once
from .steps import Linearised, deviations_of, kept_inside, linearised, within_bounds
from .timeline import BLOCK, Nodes, nodes_within, over_blocks

_ROUNDS = 4  # in which a site that is not exact is moved to the state that it gives
_ROUNDING = 0.5  # of a variance. The bound is loose: this much costs the log-likelihood about 0.1.


class Filtered(NamedTuple):
    """For each node, given the data up to it."""

    term: Array  # of the log-likelihood
    mean: Array
    covariance: Array
    scores: Array  # of each value in its forecast, if the law is normal
    rounding: Array  # a bound on what rounding does to each variance in the row's update; in a filter, relative to it


class Evidence(NamedTuple):
    """The slope, and minus the curvature, of an observation's log-likelihood in the mean of the state before it."""

    slope: Array
    curvature: Array


def is_exact(hidden: Hidden) -> bool:
    return is_linear(hidden.model) and hidden.law.is_gaussian


def is_rounded(result: Filtered) -> Array:
    """Whether a row narrowed a vague law by more than the working precision can follow."""
    return (result.rounding > _ROUNDING).any()


def weighed(hidden: Hidden, node: Nodes) -> Array:
    """The values that count. The first exact ones are a condition."""
    return node.seen & ~node.opens if hidden.exact_places else node.seen


def predicted(move: Linearised, centre: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """After a step that was linearised about `centre`."""
    transition = jnp.eye(len(mean)) + move.growth
    covariance = product(product(transition, covariance), transition.T) + product(move.loadings, move.loadings.T)
    return mean + (move.shift + applied(move.growth, mean - centre)), covariance


def _updated(site: Site, offset: Array, covariance: Array) -> tuple[Array, Array, Array, Evidence, Array]:
    """The mean's offset from the site's centre and the covariance after its rows, and their log density.

    Last come their evidence, and the slope of that offset in the one before.
    """
    term, kept, evidence = 0.0, jnp.eye(len(offset)), Evidence(0 * offset, 0 * covariance)
    for slopes, misfit, noise in zip(*site, strict=True):
        gain, covariance, variance = conditioned(covariance, slopes, noise)
        misfit, felt = misfit + jnp.sum(slopes * offset), applied(kept.T, slopes)
        offset, term = offset - gain * misfit, term - (misfit**2 / variance + jnp.log(variance)) / 2
        slope = evidence.slope - felt * misfit / variance
        evidence = Evidence(slope, evidence.curvature + felt[:, None] * felt / variance)
        kept -= gain[:, None] * felt
    return offset, covariance, term, evidence, kept


def observed(hidden: Hidden, node: Nodes, mean: Array, covariance: Array) -> tuple[Filtered, Evidence]:
    model, law, y, seen = hidden.model, hidden.law, node.values, weighed(hidden, node)
    if law.is_gaussian:
        site = law.site(y, seen, mean, jnp.ones_like(mean), model.params)
        change, after, term, evidence, kept = _updated(site, 0 * mean, covariance)
        rounding = jnp.finfo(mean.dtype).eps * applied(jnp.abs(kept), deviations_of(covariance)) ** 2
        scores = -site.offset / jnp.sqrt(jnp.sum(product(site.slopes, covariance) * site.slopes, 1) + site.variance)
        term -= seen.sum(dtype=mean.dtype) * np.log(2 * np.pi) / 2
        return Filtered(term, mean + change, after, scores, lax.stop_gradient(rounding)), evidence

    def improve(state: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
        centre = kept_inside(model, *state[:2])
        site = law.site(y, seen, centre, within_bounds(model, centre, deviations_of(state[1])), model.params)
        change, after, term, evidence, _ = _updated(site, mean - centre, covariance)
        # Laplace's approximation: the law's own log density at the new mean stands in for the site's.
        term += jnp.sum((site.offset + applied(site.slopes, change)) ** 2 / site.variance + jnp.log(site.variance)) / 2
        return (centre + change, after, term, evidence), None

    first = mean, covariance, jnp.zeros(()), Evidence(0 * mean, 0 * covariance)
    mean, covariance, term, evidence = lax.scan(improve, first, length=_ROUNDS)[0]
    # The correction is never positive. Where rounding has swamped it, it must not pass for a good fit.
    term = law.log_density(y, seen, kept_inside(model, mean, covariance), model.params) - jnp.abs(term)
    return Filtered(term, mean, covariance, jnp.zeros(seen.shape), jnp.zeros_like(mean)), evidence


def kalman_filter(hidden: Hidden, nodes: Nodes, pieces: int, in_turn: bool = False) -> Filtered:
    """A caller that fills the device with many series at once wants their nodes `in_turn`."""
    first, in_turn = hidden.first_state(), in_turn or on_cpu() or not hidden.law.is_gaussian
    origin = lax.stop_gradient(first.mean)

    def prepare(node: Nodes) -> Any:
        return node, hidden.opening(first, node.values, node.seen), linearised(hidden, node, origin, None, pieces)

    def advance(state: Belief, inputs: tuple[Any, ...]) -> tuple[Belief, Filtered]:
        node, opening, move = inputs
        mean, covariance = either(node.opens, opening, predicted(move, origin, *state))
        result = branch(
            node.closes,
            lambda: observed(hidden, node, mean, covariance)[0],
            lambda: Filtered(jnp.zeros(()), mean, covariance, jnp.zeros(node.seen.shape), jnp.zeros_like(mean)),
        )
        variance = lax.stop_gradient(jnp.abs(jnp.diagonal(result.covariance)) + jnp.sum(move.loadings**2, 1))
        return (result.mean, result.covariance), result._replace(rounding=result.rounding / variance)

    def run_from(state: Belief, inputs: tuple[Any, ...]) -> KalmanRun:
        node, opening, move = inputs
        mean, covariance = either(node.opens, opening, predicted(move, origin, *state))
        site = hidden.law.site(node.values, weighed(hidden, node), mean, jnp.ones_like(mean), hidden.model.params)
        change, covariance, _, (slope, curvature), kept = _updated(site, 0 * mean, covariance)
        transition = jnp.where(node.opens, 0, jnp.eye(len(mean)) + move.growth)
        evidence = applied(transition.T, slope), product(transition.T, product(curvature, transition))
        return KalmanRun(mean + change, covariance, product(kept, transition), *evidence)

    def run(state: Belief, block: Nodes) -> Any:
        inputs = jax.vmap(prepare)(block)
        return lax.scan(advance, state, inputs) if in_turn else all_at_once(advance, run_from, state, inputs)

    most = BLOCK if in_turn else nodes_within(64 * hidden.size**2)
    return over_blocks(run, (origin, first.covariance), nodes, nodes.live, most=most)
