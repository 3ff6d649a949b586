"""Adaptive Gauss-Hermite quadrature over the effects of each series (Pinheiro and Bates 1995).

A series' *site* is a normal law near that of its effects given its data. The nodes stand about it. It is found from
values alone, so any likelihood will do. When the population's parameters change, a site moves as it would if the
series' log-likelihood were quadratic, which keeps the rule accurate and smooth in them.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special, stats

from ..._runtime import Array, array_module, compiled_for, float_type, is_traced, precise_products, to_host
from .population import Population

MOST_LEVEL, SCATTERED = 2, 4  # the last is a level with points to draw from
_ORDERS = {1: (7, 13, 25), 2: (4, 7, 11), 3: (3, 5, 8)}  # for so many effects, at each level
_STRETCH, _LEAST_WEIGHT = 0.4, 1e-6  # of the nodes
_POINTS = (128, 512, 2048)  # for more effects
_MOST_STEPS, _LONGEST_STEP, _STENCIL = 40, 2.0, 1.3  # the last two in deviations: of the effects, and of a site
_SETTLED = 0.15  # a step and a change of width, in a site's deviations
_LOST_WEIGHT = 1e-3  # of the nodes at which the likelihood fails


def _precisely(function: Any) -> Any:
    @functools.wraps(function)
    def run(*inputs: Any, **options: Any) -> Any:
        with precise_products():
            return function(*inputs, **options)

    return run


@functools.cache
def standard_rule(size: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for so many standard normals. Beyond the levels of Gauss's rule they are Sobol's points."""
    if size <= max(_ORDERS) and level <= MOST_LEVEL:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_ORDERS[size][level] if size else 1)
        places = np.array(list(itertools.product(range(len(nodes)), repeat=size)), int)
        weights = np.prod((weights / weights.sum())[places], 1)
        return nodes[places][weights > _LEAST_WEIGHT], weights[weights > _LEAST_WEIGHT]
    count = _POINTS[level % len(_POINTS)]
    half = special.ndtri(stats.qmc.Sobol(size, seed=0).random(count // 2))
    nodes = np.vstack([half, -half])
    return nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / count)).T, np.full(count, 1 / count)


class Sites(NamedTuple):
    centre: Array  # (series, effects)
    precision: Array  # never less than that of the effects' own law
    location: Array  # of the population that they are for
    root: Array

    def stretch(self, population: Population) -> Array:
        """What the effects of this population are in terms of those that the sites are for."""
        return jnp.linalg.solve(self.root, population.root())

    def moved(self, population: Population) -> "Sites":
        stretch, identity = self.stretch(population), jnp.eye(len(self.root))
        shift, gained = jnp.linalg.solve(self.root, population.location() - self.location), self.precision - identity
        precision = identity + stretch.T @ gained @ stretch
        pull = stretch.T @ (self.precision @ self.centre[..., None] - gained @ shift[:, None])
        return Sites(jnp.linalg.solve(precision, pull)[..., 0], precision, population.location(), population.root())


@compiled_for(effort="none")
@_precisely
def _first_sites(population: Population, sites: Sites | None) -> tuple[Sites, Array]:
    """And whether the population has widened so much that what the sites knew is lost in rounding."""
    if sites is not None:
        return sites.moved(population), jnp.abs(sites.stretch(population)).max() > 4
    shape = population.count, len(population.names)
    narrow = jnp.broadcast_to(16 * jnp.eye(shape[1]), (*shape, shape[1]))
    return Sites(jnp.zeros(shape), narrow, population.location(), population.root()), jnp.array(False)


def have_outgrown(population: Population, sites: Sites) -> bool:
    return bool(_first_sites(population, sites)[1])


@compiled_for("level", effort="none")
@_precisely
def nodes_of(population: Population, sites: Sites | None, level: int) -> tuple[Array, Array]:
    """The parameters at each series' nodes, and the logs of the weights that their likelihoods have."""
    nodes, weights = (np.asarray(x, float_type()) for x in standard_rule(len(population.names), level))
    if sites is None:
        return population.vectors(jnp.zeros((population.count, 1, 0))), jnp.zeros((population.count, 1))
    sites = sites.moved(population)
    root = jnp.linalg.cholesky(sites.precision)
    diagonal = jnp.diagonal(root, 0, 1, 2)[:, None]
    # Where the data narrow a law, its tails may still be as wide as the population, so the outer nodes reach farther.
    stretch = _STRETCH * jnp.sqrt(jnp.maximum(1.001 - 1 / diagonal**2, 0.001))
    steps = jnp.sinh(stretch * nodes) / stretch
    logs = np.log(weights) + jnp.sum(jnp.log(jnp.cosh(stretch * nodes)) + (nodes**2 - steps**2) / 2, 2)
    effects = sites.centre[:, None] + steps @ jnp.linalg.inv(root)
    ratios = jnp.sum((steps**2 - effects**2) / 2 - jnp.log(diagonal), 2)
    return population.vectors(effects), jax.nn.log_softmax(logs, 1) + ratios


@compiled_for("level", effort="none")
@_precisely
def pulled_back(population: Population, sites: Sites | None, level: int, shares: Array, gradients: Array) -> Any:
    """The gradient of the whole in the population's parameters, from the nodes' `shares` and their own gradients."""

    def nodes(params: Any) -> tuple[Array, Array]:
        return nodes_of(Population(**vars(population) | {"params": params}), sites, level)

    return jax.vjp(nodes, population.params)[1]((shares[..., None] * gradients, shares))[0]


def log_totals(values: Array, log_weights: Array, size: int, level: int) -> tuple[Array, Array]:
    """Each series' log-likelihood, and each node's share. A few nodes far out may be NaN, and then count for nothing."""
    numbers = array_module(values, log_weights)
    logs = numbers.where(is_lost := numbers.isnan(values + log_weights), -np.inf, values + log_weights)
    peak = numbers.clip(lax.stop_gradient(logs.max(1)) if is_traced(logs) else logs.max(1), -1e37, 1e37)
    with np.errstate(all="ignore"):
        total = (masses := numbers.exp(logs - peak[:, None])).sum(1)
        total *= numbers.where((is_lost * standard_rule(size, level)[1]).sum(1) > _LOST_WEIGHT, np.nan, 1)
        return peak + numbers.log(total), masses / total[:, None]


@compiled_for(effort="none")
def _vectors_at(population: Population, effects: Array) -> Array:
    return population.vectors(effects)


@compiled_for(effort="none")
@_precisely
def centres_of(population: Population, sites: Sites | None) -> Array:
    """The parameters of each series at its site's centre, or without sites at the medians."""
    effects = jnp.zeros((population.count, len(population.names))) if sites is None else sites.moved(population).centre
    return population.vectors(effects[:, None])[:, 0]


class _Search(NamedTuple):
    """For each series."""

    best: Array
    level: Array  # the log density of the effects there
    trial: Array
    root: Array  # of the site's covariance
    is_settled: Array


@functools.cache
def _stencil(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and what turns the values there into the slopes and the second derivatives of a quadratic."""
    axes = np.eye(size)
    steps = [*axes, *((a + b) / np.sqrt(2) for a, b in itertools.combinations(axes, 2))]
    points = _STENCIL * np.vstack([np.zeros(size), steps, np.negative(steps)])
    return points, np.linalg.pinv(
        np.hstack([points, (points[:, None] * points[..., None]).reshape(len(points), -1) / 2])
    ).T


def _improved(search: _Search, logs: Array) -> _Search:
    """Newton's step from the values about the trial point, or else a retreat towards the best."""
    numbers, size = array_module(search, logs), search.best.shape[1]
    is_finite = numbers.isfinite(logs).all(1)
    fitted = numbers.where(is_finite[:, None], logs - logs[:, :1], 0) @ _stencil(size)[1].astype(logs.dtype)
    inverse = numbers.linalg.inv(search.root)
    sizes, axes = numbers.linalg.eigh(-inverse.mT @ fitted[:, size:].reshape(-1, size, size) @ inverse)
    precision = axes * numbers.maximum(numbers.abs(sizes), 1)[:, None] @ axes.mT
    slope = inverse.mT @ fitted[:, :size, None]
    step = numbers.linalg.solve(precision, slope)
    distance = numbers.sqrt(numbers.abs(slope.mT @ step))
    change = numbers.abs(numbers.log(numbers.linalg.eigvalsh(search.root.mT @ precision @ search.root))).max(1) / 2
    is_still = (distance[:, 0, 0] < _SETTLED) & (change < _SETTLED)
    # The values depend on the site that they were taken about, which near the end can lead round in circles.
    share = numbers.where((distance < 1.5) & (change[:, None, None] < 1), 0.6, 1).astype(logs.dtype)
    root = numbers.linalg.inv(numbers.linalg.cholesky(share * precision + (1 - share) * inverse.mT @ inverse)).mT
    step = (share * step)[..., 0]
    step /= numbers.maximum(numbers.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP, 1)
    # The peak of a skewed law lies beside its site's centre, so a small loss is no reason to go back.
    is_better = is_finite & (logs[:, 0] > search.level - 0.5)
    onward = _Search(search.trial, logs[:, 0], search.trial + step, root, is_still)
    narrower = search.root / numbers.where(is_finite, 1, 3)[:, None, None].astype(logs.dtype)
    is_hopeless = numbers.abs(narrower).max((1, 2)) < 1e-5
    back = search._replace(trial=(2 * search.best + search.trial) / 3, root=narrower, is_settled=is_hopeless)

    def chosen(old: Array, new: Array, other: Array) -> Array:
        return numbers.where(search.is_settled, old.T, numbers.where(is_better, new.T, other.T)).T

    return _Search(*map(chosen, search, onward, back))


def adapted(
    population: Population, sites: Sites | None, values_at: Callable[[Any, Array], Array], traced: bool
) -> Sites:
    """From `sites` nearby, if there are any. `values_at(rows, vectors)` gives those series' log-likelihoods."""
    if sites is not None and have_outgrown(population, sites):
        sites = None
    numbers, first = (
        (jnp, _first_sites(population, None)[0]) if traced else (np, to_host(_first_sites(population, sites)[0]))
    )
    if not traced and not np.isfinite(first.precision + first.centre[:, None]).all():
        return first
    centre, precision = (x if traced else x.astype(float) for x in first[:2])
    points = _stencil(centre.shape[1])[0].astype(centre.dtype)

    def advance(search: _Search) -> _Search:
        effects = search.trial[:, None] + points @ search.root.mT
        vectors = _vectors_at(population, effects.astype(float_type()))
        if traced:
            return _improved(search, values_at(None, vectors) - (effects**2).sum(2) / 2)
        values, rows = np.zeros(effects.shape[:2]), np.flatnonzero(~search.is_settled)
        values[rows] = values_at(rows, np.asarray(vectors)[rows])
        with np.errstate(all="ignore"):
            return _improved(search, values - (effects**2).sum(2) / 2)

    root = numbers.linalg.inv(numbers.linalg.cholesky(precision)).mT
    state = (
        0,
        _Search(
            centre, numbers.full(len(centre), -np.inf, centre.dtype), centre, root, numbers.zeros(len(centre), bool)
        ),
    )

    def goes_on(state: tuple[Any, _Search]) -> Array:
        return (state[0] < _MOST_STEPS) & ~state[1].is_settled.all()

    if traced:
        state = lax.while_loop(goes_on, lambda state: (state[0] + 1, _precisely(advance)(state[1])), state)
    while not traced and goes_on(state):
        state = state[0] + 1, advance(state[1])
    search, inverse = state[1], numbers.linalg.inv(state[1].root)
    centre = numbers.where(search.is_settled[:, None], search.trial, search.best)
    return first._replace(centre=centre.astype(float_type()), precision=(inverse.mT @ inverse).astype(float_type()))
