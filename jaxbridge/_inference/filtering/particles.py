"""The guided particle filter, for one *island* of particles. Islands are independent, and so show the error.

Each particle's step is normal, and is twisted by the guide with that particle's own mean and loadings. So it meets a
sharp or an exact observation whatever the model. The weights aim at the law of the state given *all* the data, and are
resampled only when half their effective size is gone, which under a good guide is seldom.

Resampling has no derivative, so a resampled weight keeps the derivative of its log (Ścibior and Wood 2021). That is
Fisher's identity on the driving noise. What is older than 16 to 32 resamplings is dropped, which bounds the variance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._general import (
    by_lanes,
    in_lanes,
    increment,
    log_potential,
    mirrored,
    normals_of,
    packed,
    sizes,
    state_at,
    steered,
    unpacked,
)
from ..._numerics import applied, derive, joined_normals, matmul, product, systematic_picks, tag_signs, uniforms
from ..._observations import FirstState, Hidden
from ..._runtime import (
    Array,
    branch,
    compiled_for,
    either,
    in_chunks,
    in_threads,
    on_cpu,
    select_rows,
    suits_forward_mode,
    to_host,
)
from ..._sde import is_additive, is_linear
from .guides import WIDENED, Route, guide_for, previous
from .steps import factors_at, normal_step
from .timeline import BLOCK, Nodes, over_blocks

_MEMORY = 16  # resamplings
_PATIENCE = 8  # steps
_DEAD = -1e20


class Swarm(NamedTuple):
    offsets: Any  # from the route, packed
    log_weights: Array  # normalised
    prospects: Array  # the log of the guide's potential, which the weights hold
    older: Array  # zero, with the derivative that the weights had when it was last dropped
    resamplings: Array
    size: Array  # effective
    normals: Array  # for the next step


class Course(NamedTuple):
    """Of one island, at each node."""

    term: Array  # of the log-likelihood
    size: Array  # effective
    cost: Array  # its share of the log-likelihood's variance, judged by the weights
    kept: Any  # what was asked for


class Genealogy(NamedTuple):
    offsets: Array  # (lanes, components)
    parents: Array
    log_weights: Array  # given the data so far


def _moved(hidden: Hidden, inputs: tuple[Any, ...], offset: Any, normals: Any, signs: Any) -> tuple[Any, ...]:
    """One particle's next offset, also before any reflection; the log of its weight's factor; and its prospect."""
    (node, guide, before, centre), model = inputs, hidden.model
    offset, normals, move, noises = unpacked(offset), unpacked(normals), guide.move, sizes(model)[1]
    if is_linear(model):
        mean, loadings = offset + applied(move.growth, offset) + move.shift, move.loadings
    else:
        state, base = state_at(model, before, offset), offset - (centre - before)
        change, loadings = normal_step(model, node.time, state, node.step)
        if (factors := factors_at(hidden, node)) is not None:
            base += (factors[0] * factors[1] - 1) * state
            change, loadings = change * factors[1], loadings * factors[1][:, None]
        if len(normals) > noises:
            loadings = jnp.hstack([loadings, np.zeros((len(offset), len(normals) - noises), offset.dtype)])
        mean, loadings = either(node.opens, (move.shift, move.loadings), (base + change, loadings))
    aim = guide.aim
    if not is_additive(model):
        # The steps that remain before the observation will have about this particle's noise, not the route's.
        own_share, share = (jnp.sum(product(aim[:, :-1], x) ** 2, 1) for x in (loadings, move.loadings))
        aim *= lax.rsqrt(1 + (own_share - share) * (node.left / jnp.maximum(node.left * share / 0.98, 1)))[:, None]
    driving, log_ratio = steered(aim, mean, loadings, normals)
    free = mean + applied(loadings, driving)
    if not is_additive(model):
        # The step onto an observation stays normal. The others have the skewness that such noise gives.
        moves = driving[:noises], unpacked(signs)[:noises]
        skewed = increment(model, node.time, state, node.step, jnp.sqrt(node.step), *moves)
        free = jnp.where(node.opens | node.closes, free, base + (skewed if factors is None else skewed * factors[1]))
    offset = mirrored(model, centre, free)
    if hidden.law.is_gaussian:
        fit = guide.log_peak - jnp.sum((applied(guide.site[:, :-1], offset) + guide.site[:, -1]) ** 2) / 2
    else:
        fit = hidden.law.log_density(node.values, node.seen, state_at(model, centre, offset), model.params)
    return packed(model, offset), packed(model, free), fit + log_ratio, log_potential(guide.prospect, offset)


def _to_tabulated(hidden: Hidden, first: FirstState, centre: Array, offsets: Any) -> Array:
    """The log of the stationary density over that of the normal law that the first states were drawn from."""
    assert first.table is not None
    (place,), variance = hidden.initial.places, first.table.variance * WIDENED**2
    x = centre[place] + unpacked(offsets)[:, place]
    return first.table.at(x) + ((x - first.table.mean) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2


def _resampled(swarm: Swarm, uniform: Array, opens: Array) -> tuple[Swarm, Array]:
    """Systematically. Where a series opens, nothing of the last one is kept."""
    count, fixed = len(swarm.log_weights), lax.stop_gradient(swarm.log_weights)
    parents = systematic_picks(jnp.exp(fixed), count, uniform)
    offsets, slopes, prospects, older = jax.tree.map(
        lambda leaf: leaf[parents], (swarm.offsets, swarm.log_weights - fixed, swarm.prospects, swarm.older)
    )
    forgets = swarm.resamplings % _MEMORY == _MEMORY - 1
    slopes = jnp.where(opens, 0, jnp.where(forgets, slopes - older, slopes))
    older = jnp.where(forgets | opens, slopes, older)
    log_weights, resamplings = slopes - jax.nn.logsumexp(slopes), jnp.where(opens, 0, swarm.resamplings + 1)
    size = jnp.asarray(count, fixed.dtype)
    return Swarm(offsets, log_weights, prospects, older, resamplings, size, swarm.normals), parents


def _tempered(factors: Array) -> Array:
    """Scaled down until about a tenth of the particles count."""
    factors = jnp.where(abs(factors) < -_DEAD, factors, _DEAD)
    factors -= factors.max()
    share = jnp.mean(factors[:, None] > -(4.0 ** np.arange(24, dtype=np.float32)), 0)
    return factors / 4.0 ** jnp.sum(share < 0.1, dtype=factors.dtype)


def _moments(weights: Array, offsets: Any) -> tuple[Array, Array]:
    points = jnp.stack(offsets) if isinstance(offsets, list) else offsets.T
    mean = jnp.sum(points * weights, 1)
    points = points - mean[:, None]
    return mean, matmul(points * weights, points.T)


def run_island(
    seed: Array,
    hidden: Hidden,
    nodes: Nodes,
    route: Route,
    pieces: int,
    lanes: int,
    keep: str,
    stride: int = 1,
    reversible: bool = False,
) -> Any:
    """The `Course`, and the guide's strain at each node. `keep` is "moments", "history", "forecasts" or nothing.

    With nothing to keep, the weights may be looked at only once in a `stride` of nodes. In between, no particle needs
    another, so a step is a few kernels.
    """
    model, first, numbers = hidden.model, hidden.first_state(), jnp.arange(lanes, dtype=jnp.int32)
    in_turn = reversible or on_cpu()
    guide = guide_for(hidden, first, nodes, route, pieces, in_turn)
    columns, coins = guide.move.loadings.shape[-1], uniforms(derive(seed, 0), 0, nodes.live.shape)

    def move_all(given: tuple[Any, ...], offsets: Any, normals: Array) -> tuple[Any, ...]:
        draws = by_lanes(model, normals), by_lanes(model, tag_signs(normals))
        return in_lanes(model, lambda *args: _moved(hidden, *args), (None, 0, 0, 0))(given, offsets, *draws)

    def normals_for(k: Array) -> Array:
        if keep != "moments":
            return normals_of(model, seed, k, numbers, columns)
        early, late = jnp.asarray(route.draws).at[k].get(mode="clip")
        normals = normals_of(model, seed, early, numbers, columns)

        def of_both() -> Array:
            return joined_normals(normals, normals_of(model, seed, late, numbers, columns))

        return branch(late > early, of_both, lambda: normals)

    def move(swarm: Swarm, inputs: tuple[Any, ...]) -> tuple[Swarm, None]:
        """The weights are left unnormalised."""
        (k, _, given), node = inputs, inputs[2][0]
        offsets, free, factors, prospects = move_all(given, swarm.offsets, swarm.normals)
        if keep == "moments":
            factors = branch(route.lenient, lambda: _tempered(factors), lambda: factors)
        if first.table is not None:
            factors += branch(
                node.opens, lambda: _to_tabulated(hidden, first, given[3], free), lambda: jnp.zeros(lanes)
            )
        log_weights = swarm.log_weights + jnp.where(node.live, factors + (prospects - swarm.prospects), 0)
        alive = abs(log_weights) < -_DEAD
        log_weights, prospects = jnp.where(alive, log_weights, _DEAD), jnp.where(alive, prospects, 0)
        offsets = jax.tree.map(lambda x: jnp.where(alive.reshape(-1, *[1] * (x.ndim - 1)), x, 0), offsets)
        normals = normals_for(k + 1)
        return swarm._replace(offsets=offsets, log_weights=log_weights, prospects=prospects, normals=normals), None

    def advance(swarm: Swarm, inputs: tuple[Any, ...]) -> tuple[Swarm, Course]:
        _, coin, (node, *_) = inputs if stride == 1 else select_rows(inputs, 0)
        is_due = node.opens | (swarm.size < lanes / 2)
        swarm, parents = branch(is_due, lambda: _resampled(swarm, coin, node.opens), lambda: (swarm, numbers))
        swarm = (move(swarm, inputs) if stride == 1 else lax.scan(move, swarm, inputs))[0]
        peak = lax.stop_gradient(swarm.log_weights.max())
        weights = jnp.exp(swarm.log_weights - peak)
        total = weights.sum()
        size = jnp.where(peak > _DEAD, lax.stop_gradient(total**2 / jnp.sum(weights**2)), 1)
        # Just before an observation the guide knows less than the particles' own steps do, so weights there mislead.
        size = jnp.where((node.left % _PATIENCE == 0) | is_additive(model), size, swarm.size)
        log_weights = swarm.log_weights - peak - jnp.log(total)
        kept: Any = None
        if keep == "moments":
            kept = _moments(weights / total, swarm.offsets)
        elif keep:
            kept = Genealogy(unpacked(swarm.offsets), parents, log_weights - swarm.prospects)
        term, cost = jnp.where(node.live, peak + jnp.log(total), 0), (1 / size - 1 / swarm.size) * node.live
        return swarm._replace(log_weights=log_weights, size=size), Course(term, size, cost, kept)

    def run(swarm: Swarm, block: tuple[Any, ...]) -> tuple[Swarm, Course]:
        if stride == 1:
            return lax.scan(advance, swarm, block)
        swarm, course = lax.scan(advance, swarm, in_chunks(block, stride))
        term, cost = (jnp.pad(x[:, None], [(0, 0), (0, stride - 1)]).ravel() for x in (course.term, course.cost))
        return swarm, Course(term, jnp.repeat(course.size, stride), cost, None)

    zeros, normals = jnp.zeros(lanes), normals_of(model, seed, 0, numbers, columns)
    swarm = Swarm(packed(model, jnp.zeros((lanes, hidden.size))), zeros, zeros, zeros, jnp.int32(0), zeros[0], normals)
    given = nodes, guide._replace(strain=None), previous(route.centre, nodes.opens), route.centre
    inputs = jnp.arange(len(coins), dtype=jnp.int32), coins, given
    course = over_blocks(run, swarm, inputs, nodes.live, most=BLOCK if in_turn else len(coins))
    if keep != "forecasts":
        return course, guide.strain

    def look_ahead(free: tuple[Any, Array], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        """Unguided steps from the particles of the last observation."""
        (k, _, (node, guide, *centres)), history = inputs
        normals = normals_of(model, derive(seed, 1), k, numbers, columns)
        unguided = node, guide._replace(aim=0 * guide.aim), *centres
        offsets, first_states, *_ = move_all(unguided, free[0], normals)
        opening = 0.0 if first.table is None else _to_tabulated(hidden, first, centres[1], first_states)
        forecast = offsets, jnp.where(node.opens, opening, free[1])
        seen = packed(model, history.offsets), history.log_weights
        return either(node.closes, seen, forecast), forecast

    free = over_blocks(lambda *both: lax.scan(look_ahead, *both), swarm[:2], (inputs, course.kept), nodes.live)
    return course._replace(kept=Genealogy(unpacked(free[0]), None, free[1])), guide.strain


@compiled_for("pieces", "lanes", "keep", effort="brisk")
def island(seed: Array, hidden: Hidden, nodes: Nodes, route: Route, pieces: int, lanes: int, keep: str) -> Any:
    return run_island(seed, hidden, nodes, route, pieces, lanes, keep)


@compiled_for("pieces", "lanes", effort="brisk")
def island_score(seed: Array, hidden: Hidden, nodes: Nodes, route: Route, pieces: int, lanes: int) -> Any:
    """The island's log-likelihood, and its gradient in the parameters."""
    few = suits_forward_mode(hidden.model.params)

    def log_likelihood(params: Any) -> tuple[Array, Array]:
        course = run_island(seed, hidden.at(params), nodes, route, pieces, lanes, "", reversible=not few)[0]
        return (course.term.sum(),) * 2

    return (jax.jacfwd if few else jax.grad)(log_likelihood, has_aux=True)(hidden.model.params)[::-1]


def on_all_cores(seeds: Array, *inputs: Any) -> list[Any]:
    """`island` for each seed, brought to the host."""
    return in_threads([lambda seed=seed: to_host(island(seed, *inputs)) for seed in seeds])


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights.astype(float) - log_weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def traced_back(random: np.random.Generator, history: Genealogy, shown: np.ndarray) -> tuple[np.ndarray, float]:
    """(shown nodes, lanes, components): equally likely paths in random order, and their effective number."""
    weights = normalised(history.log_weights[shown[-1]])
    lanes = np.arange(len(weights))
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (random.permutation(lanes) + random.uniform()) / len(lanes))
    resampled = shown[0] + 1 + np.flatnonzero((history.parents[shown[0] + 1 : shown[-1] + 1] != lanes).any(1))
    paths, stop = np.empty((len(shown), *history.offsets.shape[1:]), history.offsets.dtype), len(shown)
    for node in [*resampled[::-1], 0]:
        start = int(np.searchsorted(shown, node))
        paths[start:stop], stop = history.offsets[shown[start:stop]][:, chosen], start
        chosen = history.parents[node, chosen] if node else chosen
    return paths, float(len(lanes) ** 2 / np.sum(np.bincount(chosen) ** 2))
