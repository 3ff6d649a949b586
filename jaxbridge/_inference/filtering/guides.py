"""The guide of the particles: a normal stand-in for the likelihood of the data still to come, given the state.

The steps and the observations are linearised along a *route*, and go through the bridges' backward filter
(`_general/backward.py`). Its potentials are in the offset from the route. An exact guide makes the estimated likelihood
exact. The guide follows the parameters, so most of the likelihood's gradient is found without Monte Carlo error too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._general import combined, noise_matrix, stepped_back, tether
from ..._numerics import applied, product
from ..._observations import FirstState, Hidden
from ..._runtime import Array, either, record, settling_scan
from ..._sde import is_additive, is_linear
from .kalman import weighed
from .steps import Linearised, linearised, root_of, within_bounds
from .timeline import BLOCK, Nodes, over_blocks

# An exact value is given this much noise, as a fraction of the last step's and of what the drift passes on in a step.
_BLUR, _PASSED_BLUR = 2e-3, 0.05
_TETHER = 3e-3  # of the route's precision: it keeps the rows' rank full, and so their derivatives finite
_SETTLED = 1e-3  # a change of a potential over the route's width
WIDENED = 1.5  # the normal law that a tabulated one is drawn from has heavier tails by this factor


@record
class Route:
    """Where the hidden path is thought to be at each node, and how far the guide is trusted."""

    centre: Array
    spread: Array
    root: Array  # of the covariance
    caution: Array  # from 0 to 1; see `linearised`
    reach: Array  # 1, or less to discount what lies beyond each observation: with 0 the weights are the filter's
    trust: Array  # likewise for the sites: with 0 the particles are blind
    noise_trust: Array  # and for what the size of the moves says of the state
    lenient: Array  # whether weights are tempered, which gives no likelihood but keeps blind particles near the data
    draws: Array  # (nodes, 2): the rows of normals that a pilot's step adds up, to follow the noise of finer steps


class FilterGuide(NamedTuple):
    """For each node."""

    aim: Array  # the potential of its observation and all later ones, which the step to it is twisted by
    prospect: Array  # that of the later ones alone
    site: Array  # the rows of its observation
    log_peak: Array  # and their log density where they vanish
    move: Linearised  # the step to it from the centre before, as an offset from its own centre
    strain: Array


def previous(centre: Array, opens: Array) -> Array:
    return jnp.where(opens[:, None], centre, jnp.roll(centre, 1, 0))


def _widened(matrix: Array, columns: int) -> Array:
    return jnp.pad(matrix, ((0, 0), (0, columns - matrix.shape[1])))


def _local(
    hidden: Hidden, first: FirstState, pieces: int, node: Nodes, before: tuple[Array, ...], here: tuple[Array, ...]
) -> tuple[FilterGuide, Any]:
    """All of a node's guide that needs no other node; and the slopes of the loadings in the state."""
    model, (centre, spread, caution), seen = hidden.model, here, weighed(hidden, node)
    move = linearised(hidden, node, before[0], before[1], pieces, caution)
    site = hidden.law.site(node.values, seen, centre, within_bounds(model, centre, spread), model.params)
    mean, covariance = hidden.opening(first, node.values, node.seen)
    root, columns = root_of(covariance) * (1 if first.table is None else WIDENED), max(move.loadings.shape)
    carried, blur = site.slopes, jnp.zeros_like(site.variance)
    for order in range(1 if is_linear(model) else min(len(centre), 3)):
        blur += (_PASSED_BLUR if order else _BLUR) ** 2 * jnp.sum(product(carried, move.loadings) ** 2, 1)
        carried = product(carried, move.growth)
    at_opening = jnp.minimum(blur, _BLUR**2 * jnp.sum(product(site.slopes, root) ** 2, 1))
    variance = site.variance + jnp.where(node.opens, at_opening, blur)
    variance += (10 * jnp.finfo(centre.dtype).eps * applied(jnp.abs(site.slopes), spread)) ** 2
    rows = jnp.column_stack([site.slopes, site.offset]) * lax.rsqrt(variance)[:, None]
    log_peak = -jnp.sum(jnp.where(seen, jnp.log(2 * np.pi * variance), 0)) / 2 if hidden.law.is_gaussian else 0.0
    if not hidden.law.is_gaussian:
        rows = jnp.nan_to_num(rows, posinf=0, neginf=0)

    opening = Linearised(mean - centre, -jnp.eye(len(centre)), _widened(root, columns), 0 * move.remainder)
    onward = move._replace(shift=move.shift - (centre - before[0]), loadings=_widened(move.loadings, columns))
    chosen = either(node.opens, opening, onward)
    slopes = None
    if not is_additive(model):
        slopes = jax.jacfwd(lambda x: _widened(noise_matrix(model, node.time, x), columns))(before[0])
        slopes = lax.stop_gradient(jnp.where(node.opens, 0, slopes * jnp.sqrt(node.step)))
    strain = jnp.where(node.opens, 0, move.strain(hidden.initial.size))
    return FilterGuide(None, None, rows, log_peak, chosen, strain), slopes


def _through(aim: Array, move: Linearised, loadings: Array) -> tuple[Array, Array]:
    """The potential a step earlier, and the log of the factor that it leaves out."""
    transition = jnp.eye(len(move.shift)) + move.growth
    earlier, law = stepped_back(aim, move.shift, transition, jnp.hstack([loadings, move.remainder]))
    return earlier, -law.log_determinant


def _noise_row(aim: Array, move: Linearised, slopes: Array, root: Array) -> Array:
    """Where the noise depends on the state, the size of a move tells of the state, which no linear step knows.

    The row has the mean slope of the log potential through the loadings, and the curvature of a log variance's.
    """

    def mean_potential(loadings: Array) -> Array:
        rows, log_determinant = _through(aim, move, loadings)
        squares = jnp.sum(rows[:, -1] ** 2) + jnp.sum(product(rows[:, :-1], root) ** 2)
        return jnp.stack([log_determinant, -squares / 2])

    parts = jnp.nan_to_num(jnp.sum(jax.jacrev(mean_potential)(move.loadings)[..., None] * slopes, (1, 2)))
    widening, fit = product(parts, root)
    steepness = jnp.sum((widening + fit) ** 2) + 1e-12
    curvature = jnp.abs(jnp.sum(widening * fit)) * 1.5 + jnp.sum(widening**2) / 2 + steepness / (100 + 4 * steepness)
    level = jnp.sqrt(steepness / curvature)
    return jnp.append(parts.sum(0) / level, -level)


def _is_near(one: tuple[Array, Array], other: tuple[Array, Array]) -> Array:
    """Whether two potentials have nearly one slope and curvature. Each comes with a root of its states' covariance."""
    rows = (jnp.column_stack([product(x[:, :-1], other[1]), x[:, -1]]) for x in (one[0], other[0]))
    old, new = (product(x[:, :-1].T, x) for x in rows)
    return ~(jnp.abs(new - old) > _SETTLED * (1 + jnp.abs(new))).any()


def guide_for(hidden: Hidden, first: FirstState, nodes: Nodes, route: Route, pieces: int, in_turn: bool) -> FilterGuide:
    """Unless it goes through the nodes `in_turn`, it takes all blocks at once, and has no reverse derivative."""

    def look_back(prospect: Array, inputs: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
        guide, slopes, node, spread, root = inputs
        prospect *= jnp.where(node.closes, route.reach, 1)
        aim = combined(prospect, guide.site * route.trust, tether(_TETHER / spread, 0 * spread))
        earlier, extra = _through(aim, guide.move, guide.move.loadings)[0], jnp.zeros(len(aim) + 1)
        if slopes is not None:
            extra = _noise_row(*lax.stop_gradient((aim, guide.move)), slopes, root) * route.noise_trust
        return jnp.where(node.opens, 0, jnp.vstack([earlier, extra])), (aim, prospect)

    def scan(prospect: Array, inputs: tuple[Any, ...]) -> Any:
        if in_turn:
            return lax.scan(look_back, prospect, inputs, reverse=True)

        def with_root(state: tuple[Array, Array], inputs: tuple[Any, ...]) -> Any:
            prospect, outputs = look_back(state[0], inputs)
            return (prospect, inputs[-1]), outputs

        (ends, _), outputs = settling_scan(with_root, (prospect, inputs[-1][-1]), inputs, _is_near, BLOCK, reverse=True)
        return ends[-1], outputs

    def run(prospect: Array, block: tuple[Any, ...]) -> tuple[Array, FilterGuide]:
        node, before, here = block
        root = before[1]
        guide, slopes = jax.vmap(lambda *inputs: _local(hidden, first, pieces, *inputs))(node, before, here)
        prospect, (aims, prospects) = scan(prospect, (guide, slopes, node, here[1], root))
        return prospect, guide._replace(aim=aims, prospect=prospects[:, : -1 if slopes is None else None])

    before = previous(route.centre, nodes.opens), jnp.roll(route.root, 1, 0)
    inputs = nodes, before, (route.centre, route.spread, route.caution)
    most = BLOCK if in_turn else len(nodes.live)
    return over_blocks(run, jnp.zeros((hidden.size + 1,) * 2), inputs, nodes.live, reverse=True, most=most)
