"""Kalman's filter for a linear model. It is exact if the observations are normal or exact, and else a stand-in.

The state is normal given the rows so far. A step moves its mean and covariance by the model's exact flow. A row then
pulls the mean towards its values and narrows the covariance, one column at a time, so missing values need no special
case. Any other law is replaced by a normal one about the latest mean, which is called a site, a few times over.

An accelerator finds the moments at all nodes in logarithmic depth. Given the state before them, some steps and their
rows have an affine mean, a covariance and a normal likelihood, and two such runs join into one (Särkkä and
García-Fernández 2021).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import applied, conditioned, inverted, product
from ..._observations import Hidden, Site
from ..._runtime import Array, StepMaps, branch, either, on_cpu, prefix_scan, select_rows
from ..._sde import is_linear
from .steps import Linearised, deviations_of, kept_inside, linearised, within_bounds
from .timeline import BLOCK, Nodes, nodes_within, over_blocks

_ROUNDS = 4  # in which a site that is not exact is moved to the state that it gives


class Filtered(NamedTuple):
    """For each node, given the data up to it."""

    term: Array  # of the log-likelihood
    mean: Array
    covariance: Array
    scores: Array  # of each value in its forecast, if the law is normal


class Evidence(NamedTuple):
    """The slope, and minus the curvature, of an observation's log-likelihood in the mean of the state before it."""

    slope: Array
    curvature: Array


def is_exact(hidden: Hidden) -> bool:
    return is_linear(hidden.model) and hidden.law.is_gaussian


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
        change, after, term, evidence, _ = _updated(site, 0 * mean, covariance)
        scores = -site.offset / jnp.sqrt(jnp.sum(product(site.slopes, covariance) * site.slopes, 1) + site.variance)
        term -= seen.sum(dtype=mean.dtype) * np.log(2 * np.pi) / 2
        return Filtered(term, mean + change, after, scores), evidence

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
    return Filtered(term, mean, covariance, jnp.zeros(seen.shape)), evidence


class _Run(NamedTuple):
    """Some steps with their rows, given the state x before them. States are offsets from an origin."""

    transition: Array  # The state after them has the mean `transition @ x + shift`.
    shift: Array
    covariance: Array
    evidence: Evidence  # at x = 0


def _joined(earlier: _Run, later: _Run) -> _Run:
    slope, curvature = later.evidence
    narrowing = jnp.eye(len(slope)) + product(earlier.covariance, curvature)
    kept = inverted(narrowing, deviations_of(lax.stop_gradient(earlier.covariance)))
    slope -= applied(curvature, earlier.shift)
    carried, narrowed = product(kept, earlier.transition), product(kept, earlier.covariance)
    evidence = Evidence(
        earlier.evidence.slope + applied(carried.T, slope),
        earlier.evidence.curvature + product(carried.T, product(curvature, earlier.transition)),
    )
    shift = applied(later.transition, earlier.shift + applied(narrowed, slope)) + later.shift
    covariance = product(later.transition, product(narrowed, later.transition.T)) + later.covariance
    return _Run(product(later.transition, carried), shift, covariance, evidence)


def _runs(hidden: Hidden, origin: Array) -> StepMaps:
    zero = jnp.zeros((len(origin),) * 2)

    def of_node(inputs: tuple[Nodes, Any]) -> _Run:
        node, ((mean, covariance), move) = inputs
        onward = jnp.eye(len(origin)) + move.growth, move.shift, product(move.loadings, move.loadings.T)
        transition, *moments = either(node.opens, (zero, mean - origin, covariance), onward)
        site = hidden.law.site(node.values, weighed(hidden, node), origin, jnp.ones_like(origin), hidden.model.params)
        shift, covariance, _, (slope, curvature), kept = _updated(site, *moments)
        evidence = Evidence(applied(transition.T, slope), product(transition.T, product(curvature, transition)))
        return _Run(product(kept, transition), shift, covariance, evidence)

    def after(state: tuple[Array, Array], run: _Run) -> tuple[Array, Array]:
        run = _joined(_Run(zero, state[0] - origin, state[1], Evidence(zero[0], zero)), run)
        return origin + run.shift, run.covariance

    return StepMaps(of_node, _joined, after)


def kalman_filter(hidden: Hidden, nodes: Nodes, pieces: int, in_turn: bool = False) -> Filtered:
    """A caller that fills the device with many series at once wants their nodes `in_turn`."""
    first, in_turn = hidden.first_state(), in_turn or on_cpu() or not hidden.law.is_gaussian
    origin = lax.stop_gradient(first.mean)

    def prepare(node: Nodes) -> Any:
        return hidden.opening(first, node.values, node.seen), linearised(hidden, node, origin, None, pieces)

    def advance(state: tuple[Array, Array], inputs: tuple[Nodes, Any]) -> tuple[tuple[Array, Array], Filtered]:
        node, (opening, move) = inputs
        mean, covariance = either(node.opens, opening, predicted(move, origin, *state))
        result = branch(
            node.closes,
            lambda: observed(hidden, node, mean, covariance)[0],
            lambda: Filtered(jnp.zeros(()), mean, covariance, jnp.zeros(node.seen.shape)),
        )
        return (result.mean, result.covariance), result

    def run(state: tuple[Array, Array], block: Nodes) -> Any:
        inputs = block, jax.vmap(prepare)(block)
        if in_turn:
            return lax.scan(advance, state, inputs)
        ends, results = prefix_scan(advance, state, inputs, _runs(hidden, origin), 1)
        return select_rows(ends, -1), results

    most = BLOCK if in_turn else nodes_within(64 * hidden.size**2)
    return over_blocks(run, (origin, first.covariance), nodes, nodes.live, most=most)
