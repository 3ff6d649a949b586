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

from ..._numerics import applied, inverse_root, matmul, positive_part, product
from ..._runtime import Array, array_module, compiled_for, either, float_type, is_traced, to_host
from .population import Population

MOST_LEVEL, SCATTERED = 2, 4  # the last is a level with points to draw from
_ORDERS = {1: (7, 13, 25), 2: (4, 7, 11), 3: (3, 5, 8)}  # for so many effects, at each level
_STRETCH, _LEAST_WEIGHT = 0.4, 1e-6  # of the nodes
_POINTS = (128, 512, 2048)  # for more effects
_MOST_STEPS, _LONGEST_STEP, _STENCIL = 40, 2.0, 1.3  # the last two in deviations: of the effects, and of a site
_SETTLED = 0.15  # a step and a change of width, in a site's deviations
_LOST_WEIGHT = 1e-3  # of the nodes at which the likelihood fails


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
    inverse: Array  # of its root

    def stretch(self, population: Population) -> Array:
        """What the effects of this population are in terms of those that the sites are for."""
        return product(self.inverse, population.roots()[0])

    def moved(self, population: Population) -> "Sites":
        stretch, identity = self.stretch(population), jnp.eye(len(self.inverse))
        shift, gained = applied(self.inverse, population.location() - self.location), self.precision - identity
        root = _inverse_roots(precision := identity + product(stretch.T, product(gained, stretch)))
        pull = applied(stretch.T, applied(self.precision, self.centre) - applied(gained, shift))
        return Sites(applied(root.mT, applied(root, pull)), precision, population.location(), population.roots()[1])


def _inverse_roots(matrices: Array) -> Array:
    """Written out, since batches for LAPACK from several threads can deadlock."""
    return jax.vmap(lambda matrix: inverse_root(matrix)[1])(matrices)


@compiled_for(effort="none")
def _first_sites(population: Population, sites: Sites | None) -> tuple[Sites, Array]:
    """And whether the population has widened so much that what the sites knew is lost in rounding."""
    if sites is not None:
        return sites.moved(population), ~(jnp.abs(sites.stretch(population)).max() < 4)
    shape = population.count, len(population.names)
    narrow = jnp.broadcast_to(16 * jnp.eye(shape[1]), (*shape, shape[1]))
    return Sites(jnp.zeros(shape), narrow, population.location(), population.roots()[1]), jnp.array(False)


def have_outgrown(population: Population, sites: Sites) -> bool:
    return bool(_first_sites(population, sites)[1])


@compiled_for("level", effort="none")
def nodes_of(population: Population, sites: Sites | None, level: int) -> tuple[Array, Array]:
    """The parameters at each series' nodes, and the logs of the weights that their likelihoods have."""
    nodes, weights = (np.asarray(x, float_type()) for x in standard_rule(len(population.names), level))
    if sites is None:
        return population.vectors(jnp.zeros((population.count, 1, 0))), jnp.zeros((population.count, 1))
    sites = sites.moved(population)
    root = _inverse_roots(sites.precision)
    diagonal = jnp.diagonal(root, 0, 1, 2)[:, None]
    # Where the data narrow a law, its tails may still be as wide as the population, so the outer nodes reach farther.
    stretch = _STRETCH * jnp.sqrt(jnp.maximum(1.001 - diagonal**2, 0.001))
    steps = jnp.sinh(stretch * nodes) / stretch
    logs = np.log(weights) + jnp.sum(jnp.log(jnp.cosh(stretch * nodes)) + (nodes**2 - steps**2) / 2, 2)
    # The variance must stay exact, since the information is a small difference of two that rest on it.
    logs = jax.nn.log_softmax(logs, 1)
    steps /= jnp.sqrt(jnp.sum(jnp.exp(logs)[..., None] * steps**2, 1, keepdims=True))
    effects = sites.centre[:, None] + matmul(steps, root)
    ratios = jnp.sum((steps**2 - effects**2) / 2 + jnp.log(diagonal), 2)
    return population.vectors(effects), logs + ratios


@compiled_for("level", effort="none")
def pulled_back(population: Population, sites: Sites | None, level: int, shares: Array, gradients: Array) -> Any:
    """The gradient of the whole in the population's parameters, from the nodes' `shares` and their own gradients."""

    def nodes(params: Any) -> tuple[Array, Array]:
        return nodes_of(Population(**vars(population) | {"params": params}), sites, level)

    return jax.vjp(nodes, population.params)[1]((shares[..., None] * gradients, shares))[0]


def log_totals(values: Array, log_weights: Array, size: int, level: int) -> tuple[Array, Array]:
    """Each series' log-likelihood, and each node's share. A few nodes far out may be NaN, and count for nothing."""
    numbers = array_module(values, log_weights)
    logs = numbers.where(is_lost := numbers.isnan(values + log_weights), -np.inf, values + log_weights)
    peak = numbers.clip(lax.stop_gradient(logs.max(1)) if is_traced(logs) else logs.max(1), -1e37, 1e37)
    with np.errstate(all="ignore"):
        total = (masses := numbers.exp(logs - peak[:, None])).sum(1)
        total *= numbers.where((is_lost * standard_rule(size, level)[1]).sum(1) > _LOST_WEIGHT, np.nan, 1)
        return peak + numbers.log(total), masses / total[:, None]


@compiled_for(effort="none")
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
    """For one series: Newton's step from the values about the trial point, or else a retreat towards the best."""
    size, is_finite = len(search.best), jnp.isfinite(logs).all()
    fitted = matmul(jnp.where(is_finite, logs - logs[0], 0), _stencil(size)[1].astype(logs.dtype))
    # In the site's own deviations. The data can only narrow the effects' law.
    prior, identity = product(search.root.T, search.root), jnp.eye(size)
    precision = prior + positive_part(-fitted[size:].reshape(size, size) - prior)
    score = applied(root := inverse_root(precision)[1], fitted[:size])
    distance, change = jnp.sqrt(jnp.sum(score**2)), jnp.abs(precision - identity).max() / 2
    # The values depend on the site that they were taken about, which near the end can lead round in circles.
    share = jnp.where((distance < 1.5) & (change < 2), 0.6, 1)
    step = share * applied(search.root, applied(root.T, score))
    step /= jnp.maximum(jnp.sqrt(jnp.sum(step**2)) / _LONGEST_STEP, 1)
    root = product(search.root, inverse_root(share * precision + (1 - share) * identity)[1].T)
    onward = _Search(search.trial, logs[0], search.trial + step, root, jnp.maximum(distance, change) < _SETTLED)
    narrower = search.root / jnp.where(is_finite, 1, 3)
    back = _Search(*search[:2], (2 * search.best + search.trial) / 3, narrower, jnp.abs(narrower).max() < 1e-5)
    # The peak of a skewed law lies beside its site's centre, so a small loss is no reason to go back.
    is_better = is_finite & (logs[0] > search.level - 0.5 - 1e-6 * jnp.abs(logs[0]))
    return either(search.is_settled, search, either(is_better, onward, back))


def _probed(population: Population, search: _Search) -> tuple[Array, Array]:
    """The parameters about each trial point, and the log density of the effects' own law there."""
    effects = search.trial[:, None] + matmul(_stencil(search.best.shape[1])[0].astype(float_type()), search.root.mT)
    return population.vectors(effects), -jnp.sum(effects**2, 2) / 2


@compiled_for(effort="none")
def _begun(population: Population, sites: Sites) -> tuple[_Search, Array]:
    level = jnp.full(population.count, -jnp.inf, float_type())
    search = _Search(sites.centre, level, sites.centre, _inverse_roots(sites.precision).mT, level > 0)
    return search, _probed(population, search)[0]


@compiled_for(effort="none")
def _advanced(population: Population, search: _Search, values: Array) -> tuple[_Search, Array]:
    search = jax.vmap(_improved)(search, values + _probed(population, search)[1])
    return search, _probed(population, search)[0]


@compiled_for(effort="none")
def _ended(sites: Sites, search: _Search) -> Sites:
    inverse = _inverse_roots(product(search.root, search.root.mT))
    centre = jnp.where(search.is_settled[:, None], search.trial, search.best)
    return sites._replace(centre=centre, precision=product(inverse.mT, inverse))


def adapted(
    population: Population, sites: Sites | None, values_at: Callable[[Any, Array], Array], traced: bool
) -> Sites:
    """From `sites` nearby, if there are any. `values_at(rows, vectors)` gives those series' log-likelihoods."""
    sites = _first_sites(population, None if sites is None or have_outgrown(population, sites) else sites)[0]
    search, vectors = _begun(population, sites)
    if traced:
        _, search, _ = lax.while_loop(
            lambda state: (state[0] < _MOST_STEPS) & ~state[1].is_settled.all(),
            lambda state: (state[0] + 1, *_advanced(population, state[1], values_at(None, state[2]))),
            (0, search, vectors),
        )
        return _ended(sites, search)
    for _ in range(_MOST_STEPS):
        if not len(rows := np.flatnonzero(~np.asarray(search.is_settled))):
            break
        values = np.zeros(vectors.shape[:2], float_type())
        values[rows] = np.clip(values_at(rows, np.asarray(vectors)[rows]), -1e30, 1e30)
        search, vectors = _advanced(population, search, values)
    return to_host(_ended(sites, search))
