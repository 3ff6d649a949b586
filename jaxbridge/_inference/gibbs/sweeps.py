"""One sweep of the Gibbs sampler: new bridges, then new parameters.

A chain holds each bridge's offset from its straight line in Lamperti space, as in Section 4.1. The law that the
offsets are weighed against does not involve the diffusion coefficient, so its parameters mix as well on a fine
grid as on a coarse one. By default the bridges move as in Roberts and Stramer (2001), by Crank-Nicolson
proposals on the normals behind them. The paper's own update is in `crossing.py`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics import cholesky_and_inverse, derive, normals, uniforms
from ..._runtime import Array, branch, compiled, compiled_for, either, record, static
from ..._scalar import Window, make_chart, unit_process
from ..._sde import Intervals, Model
from ..densities import girsanov
from ..em import closed_terms, path_statistics
from ..parameters import with_free
from .crossing import spliced_offsets
from .priors import Prior

_TARGET_ACCEPTANCE = 0.35


@record
class Target:
    """The posterior, and how to move on it."""

    model: Model
    free: Array
    prior: Prior
    intervals: Intervals
    wanted: Array  # False for the intervals that only pad the series
    window: Window
    guide: girsanov.NormalGuide
    conjugate: Array  # (groups, free): which numbers are drawn together from their normal conditional
    walks: Array  # (random walks, free, free): the square root of each one's covariance
    steps: int = static()  # of a bridge; 0 where a closed-form density stands in for the bridges
    cells: int = static()
    method: str = static(default="auto")
    spliced: Array = None  # the intervals whose bridges that method proposes, if it is not the default

    def model_at(self, vector: Array) -> Any:
        return with_free(self.model, self.free, vector)


class _Point(NamedTuple):
    """Parameters, with what follows from them."""

    vector: Array
    log_prior: Array
    terms: Array  # each interval's complete log-likelihood
    table: Any
    lines: Any


class GibbsState(NamedTuple):
    point: _Point
    offsets: Array  # (inner points, intervals)
    noise: Array  # the normals behind them, where the default moves them
    log_scales: Array  # of the random walks
    freshness: Array  # of each interval's bridge proposal, from 0 (none) to 1 (independent)


class _Rates(NamedTuple):
    parameter_acceptance: Array
    path_acceptance: Array


def _point_at(target: Target, vector: Array, offsets: Array) -> _Point:
    model = target.model_at(vector)
    log_prior = target.prior.log_density(vector, model.params)
    if target.steps == 0:
        return _Point(vector, log_prior, closed_terms(model, target.intervals, target.wanted), None, None)
    table, lines = girsanov.geometry(model, target.window, target.intervals, cells=target.cells)
    return _Point(vector, log_prior, _terms(target, table, lines, offsets), table, lines)


def _terms(target: Target, table: girsanov.Potential, lines: girsanov.Lines, offsets: Array) -> Array:
    terms = lines.log_base - girsanov.action(table, lines, target.intervals.duration, offsets)
    return jnp.where(target.wanted, terms, 0)


def _update_paths(seed: Array, target: Target, state: GibbsState, learning: Array) -> tuple[GibbsState, Array]:
    """A proposal for every bridge at once."""
    point, current, noise, _, freshness = state
    proposed = jnp.sqrt(1 - freshness**2) * noise + freshness * normals(seed, 0, noise.shape)
    offsets, log_odds = girsanov.offsets_from(target.guide, proposed)
    if target.spliced is not None:
        # Reflected, the process has a stationary law wherever the parameters wander.
        model = target.model_at(point.vector)
        process = unit_process(model, make_chart(model, target.window, cells=target.cells), reflects=True)
        inputs = target.method, process, point.lines, target.intervals.duration, current, target.spliced
        spliced, log_ratio = spliced_offsets(derive(seed, 0), *inputs)
        offsets = jnp.where(target.spliced, spliced, offsets)
    terms = _terms(target, point.table, point.lines, offsets)
    gain = terms - point.terms + log_odds - girsanov.offsets_from(target.guide, noise)[1]
    gain = gain if target.spliced is None else jnp.where(target.spliced, log_ratio, gain)
    moves = jnp.log(uniforms(seed, 1, gain.shape)) < gain
    return state._replace(
        point=point._replace(terms=jnp.where(moves, terms, point.terms)),
        offsets=jnp.where(moves, offsets, current),
        noise=jnp.where(moves, proposed, noise),
        freshness=jnp.clip(freshness * jnp.exp(learning * (moves - _TARGET_ACCEPTANCE)), 0.02, 1),
    ), moves.mean(where=target.wanted)


def _conjugate_draw(target: Target, point: _Point, offsets: Array, group: Array, normal: Array) -> tuple[Array, Array]:
    """A draw from N((Σ⁻¹ + B)⁻¹ (Σ⁻¹ mean + H), (Σ⁻¹ + B)⁻¹), and the log odds of the old value against it."""
    model, prior = target.model_at(point.vector), target.prior
    chart = make_chart(model, target.window, cells=target.cells)
    states = chart.state_at(girsanov.positions(point.lines, offsets))[:, None]
    intervals = dataclasses.replace(target.intervals, change=target.wanted * target.intervals.change)
    gradient, products = path_statistics(model, intervals, states, target.wanted)
    precision = products[target.free][:, target.free] + jnp.diag(prior.precision)
    precision = jnp.where(group & group[:, None], precision, jnp.eye(len(group)))
    # The gradient at the current value is H - B alpha, which spares a cancellation.
    slope = group * (gradient[target.free] - prior.precision * (point.vector - prior.mean))
    whitener = cholesky_and_inverse(precision)[1]
    old = jnp.sum(whitener * slope, axis=1)
    step = jnp.sum(whitener.T * (old + group * normal), axis=1)
    return point.vector + step, jnp.sum(group * (normal**2 - old**2)) / 2


def _sweep(seed: Array, target: Target, state: GibbsState, learning: Array) -> tuple[GibbsState, _Rates]:
    """Conjugate draws are accepted but for the constraints and the last term of the quadrature."""
    path_acceptance = jnp.ones(())
    if target.steps:
        state, path_acceptance = _update_paths(derive(seed, 0), target, state, learning)
    groups, offsets = len(target.conjugate), state.offsets

    def update(point: _Point, index: Array) -> tuple[_Point, Array]:
        stream = derive(seed, index + 1)
        normal = normals(stream, 0, point.vector.shape)

        def walk() -> tuple[Array, Array]:
            step = jnp.exp(state.log_scales[index - groups]) * jnp.sum(target.walks[index - groups] * normal, axis=1)
            return point.vector + step, jnp.zeros(())

        def conjugate() -> tuple[Array, Array]:
            return _conjugate_draw(target, point, offsets, target.conjugate[index], normal)

        vector, log_odds = branch(index < groups, conjugate, walk) if groups else walk()
        proposed = _point_at(target, vector, offsets)
        gain = jnp.sum(proposed.terms - point.terms) + proposed.log_prior - point.log_prior + log_odds
        moves = (jnp.log(uniforms(stream, 1, ())) < gain) & (gain < jnp.inf)
        return either(moves, proposed, point), moves

    point, moves = lax.scan(update, state.point, jnp.arange(groups + len(target.walks)))
    log_scales = state.log_scales + learning * (moves[groups:] - _TARGET_ACCEPTANCE)
    return state._replace(point=point, log_scales=log_scales), _Rates(moves.mean(), path_acceptance)


@compiled_for(effort="least")
def start_chain(seed: Array, target: Target, vector: Array) -> GibbsState:
    count = len(target.intervals.duration)
    noise = normals(seed, 0, (max(target.steps - 1, 1), count))
    offsets, _ = girsanov.offsets_from(target.guide, noise)
    point = _point_at(target, vector, offsets)
    return GibbsState(point, offsets, noise, jnp.zeros(len(target.walks)), jnp.ones(count))


@compiled
def run_sweeps(
    seeds: Array, target: Target, states: GibbsState, sweeps: Array, warm_up: Array
) -> tuple[GibbsState, tuple[Array, _Rates]]:
    """Take a batch of chains through the numbered `sweeps`, tuning during those before `warm_up`."""

    def advance(states: GibbsState, index: Array) -> tuple[GibbsState, tuple[Array, _Rates]]:
        learning = jnp.where(index < warm_up, 2 / jnp.sqrt(index + 10.0), 0)

        def sweep(chain: tuple[Array, GibbsState]) -> tuple[GibbsState, _Rates]:
            return _sweep(derive(chain[0], index), target, chain[1], learning)

        # Under vmap a rejection loop copies its state in every round, which a single chain is spared.
        single = target.spliced is not None and len(seeds) == 1
        states, info = lax.map(sweep, (seeds, states)) if single else jax.vmap(sweep)((seeds, states))
        return states, (states.point.vector, info)

    return lax.scan(advance, states, sweeps)
