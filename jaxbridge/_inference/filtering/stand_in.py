"""A normal stand-in for any filter. It gives the particles their first route, and a fit its first guess.

An extended Kalman filter jumps straight to each observation, and where the model curves that can throw it off for good.
So each interval is linearised again along the path that its observation implies, as in Gauss and Newton's method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics import applied, product
from ..._observations import Hidden
from ..._runtime import Array, compiled_for, either
from ..._sde import is_linear
from .kalman import Evidence, Filtered, kalman_filter, observed, predicted
from .steps import kept_inside, linearised, root_of
from .timeline import Nodes

_PASSES = 3


class _NodeMoments(NamedTuple):
    """For each node."""

    term: Array
    smoothed: tuple[Array, Array]  # the mean and the covariance, given the next observation too
    forecast: tuple[Array, Array]
    transition: Array  # of the step from it


def _at(tree: Any, node: Array) -> Any:
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(jnp.asarray(leaf), node, keepdims=False), tree)


def _with(tree: Any, node: Array, entries: Any) -> Any:
    return jax.tree.map(lambda leaf, entry: lax.dynamic_update_index_in_dim(leaf, entry, node, 0), tree, entries)


def stand_in_filter(hidden: Hidden, nodes: Nodes, pieces: int) -> Filtered:
    if is_linear(hidden.model):
        return kalman_filter(hidden, nodes, pieces)
    model, first, identity = hidden.model, hidden.first_state(), jnp.eye(hidden.size)

    def take_interval(state: tuple[Array, Any, _NodeMoments]) -> tuple[Array, Any, _NodeMoments]:
        begin, start, tables = state
        steps = jnp.asarray(nodes.substeps)[begin].astype(jnp.int32)
        end = _at(nodes, last := begin + steps - 1)
        steps = jnp.where(end.opens, 0, steps)

        def take_pass(number: Array, state: tuple[Any, _NodeMoments]) -> tuple[Any, _NodeMoments]:
            def advance(k: Array, state: tuple[Any, _NodeMoments]) -> tuple[Any, _NodeMoments]:
                moments, tables = state
                centre, covariance = either(number == 0, moments, _at(tables.smoothed, k - 1))
                centre = kept_inside(model, centre, covariance)
                move = linearised(hidden, _at(nodes, k), centre, root_of(covariance), pieces)
                forecast, transition = _with(tables[2:], k - 1, (moments, identity + move.growth))
                return predicted(move, centre, *moments), tables._replace(forecast=forecast, transition=transition)

            def look_back(i: Array, state: tuple[Evidence, _NodeMoments]) -> tuple[Evidence, _NodeMoments]:
                (slope, curvature), tables = state
                (mean, covariance), transition = _at(tables[2:], last - 1 - i)
                slope, curvature = applied(transition.T, slope), product(product(transition.T, curvature), transition)
                # A trace of the forecast's variance keeps the difference positive in float32.
                rest = covariance * (1 + 1e-3 * identity) - product(product(covariance, curvature), covariance)
                smoothed = _with(tables.smoothed, last - 1 - i, (mean + applied(covariance, slope), rest))
                return Evidence(slope, curvature), tables._replace(smoothed=smoothed)

            moments, tables = lax.fori_loop(begin, begin + steps, advance, (start, state[1]))
            moments = either(end.opens, hidden.opening(first, end.values, end.seen), moments)
            result, evidence = observed(hidden, end, *moments)
            moments = kept_inside(model, result.mean, result.covariance), result.covariance
            term, smoothed = _with(tables[:2], last, (jnp.where(end.closes, result.term, 0), moments))
            tables = tables._replace(term=term, smoothed=smoothed)
            return moments, lax.fori_loop(jnp.int32(0), steps, look_back, (evidence, tables))[1]

        return last + 1, *lax.fori_loop(0, jnp.where(end.closes & ~end.opens, _PASSES, 1), take_pass, (start, tables))

    room, count = len(nodes.live), jnp.sum(nodes.live, dtype=jnp.int32)
    blank = jnp.zeros((room, hidden.size)), jnp.zeros((room, hidden.size, hidden.size))
    state = jnp.int32(0), tuple(first[:2]), _NodeMoments(jnp.zeros(room), blank, blank, blank[1])
    tables = lax.while_loop(lambda state: state[0] < count, take_interval, state)[2]
    return Filtered(tables.term, *tables.smoothed, None, None)


@compiled_for("pieces", effort="least")
def filtered(hidden: Hidden, nodes: Nodes, pieces: int) -> Filtered:
    return stand_in_filter(hidden, nodes, pieces)
