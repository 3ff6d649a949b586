"""Steps of free paths in Lamperti space, which count the hits of a wall between their ends.

The drift is split into the Bessel drift of the nearer wall and a regular rest. A wall whose dimension is 1 has no
Bessel drift, and a Brownian bridge between the two ends decides whether the step met it. At any other, the step of the
Bessel process is drawn exactly: it reaches the wall at distance² / (2 G), for a gamma variable G.
"""

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from .._numerics import linear, normal_pairs, running_sum, seed_of, uniforms
from .._runtime import Array, constant, hybrid, record, static, xp
from .._sde import Model, absorbed_side, absorbing_ends, inner_domain, period_of
from .atlas import Atlas

_CELLS = 4096
_SHORE = 1e-4  # of the span. Beyond this distance from a wall, the tables' cells grow in proportion to it.
_PLAIN = 0.01  # from a dimension of 1
_SCORES = np.linspace(-6, 6, 513)
_STEP_IN_TIME_SCALES = 0.06
_STEPS_ACROSS, _STEPS_AROUND = 100, 30  # at least: in the time that noise takes between two walls, or drift for a turn


@record
class Terrain:
    """Tables for stepping. An absorbed path is at minus or plus infinity."""

    atlas: Atlas
    states: Array
    drift: Array  # less the Bessel drifts
    dimensions: Array
    log_gammas: Array  # quantiles at normal scores: for each wall, of the shapes |1 - dimension / 2| and dimension / 2
    periodic: bool = static()
    singular: bool = static()  # whether a wall may have a Bessel drift

    @property
    def span(self) -> Array:
        return self.atlas.span

    def read(self, table: Array, y: Array) -> Array:
        if self.periodic:
            return linear(table, y / self.span % 1 * _CELLS)
        y, shore = jnp.clip(y, 0, self.span), _SHORE * self.span
        log_odds = jnp.log((y + shore) / (self.span - y + shore))
        return linear(table, _CELLS / 2 * (1 + log_odds / float(np.log(1 + 1 / _SHORE))))

    def locate(self, model: Model, x: Array) -> Array:
        side = xp.asarray(absorbed_side(model, x))
        return xp.where(side == 0, self.atlas.locate(model, x), xp.copysign(np.inf, side * 1.0))

    def state_at(self, y: Array, model: Model) -> Array:
        state = jnp.clip(self.read(self.states, y), *inner_domain(model))
        for sign, end, absorbs in zip((-1, 1), model.domain, absorbing_ends(model), strict=True):
            state = jnp.where(y == sign * np.inf, end, state) if absorbs else state
        return state

    def step(self, key: Array, y: Array, duration: Array) -> Array:
        seed, root = seed_of(key), jnp.sqrt(duration)
        normals = normal_pairs(seed, 0, y.shape)
        if self.periodic:
            free = y + root * normals.real
            push = self.read(self.drift, y) * duration
            return (free + (push + self.read(self.drift, free + push) * duration) / 2) % self.span
        upper = self.atlas.walls[1] & (~self.atlas.walls[0] | (y > self.span / 2))
        tables = self.dimensions, self.dimensions[::-1], self.atlas.walls, self.atlas.absorbs
        dimension, far, walled, absorbs = (jnp.where(upper, pair[1], pair[0]) for pair in tables)

        def drift(distance: Array) -> Array:
            """Away from the wall. Within a step of a singular one, the rest is taken to vanish at it."""
            held = jnp.where(dimension == 1, distance, jnp.maximum(distance, root / 2))
            rest = self.read(self.drift, jnp.where(upper, self.span - held, held))
            rest = jnp.where(upper, -rest, rest) + (1 - far) / (2 * jnp.maximum(self.span - held, self.span / 8))
            return jnp.where(dimension == 1, rest, rest * distance / held)

        def flow(distance: Array) -> Array:
            return distance + drift(distance + drift(distance) * duration / 4) * duration / 2

        before = jnp.where(upper, self.span - y, y)
        middle = flow(before)
        after = middle + root * normals.real
        if self.singular:
            bessel, reached = self._bessel_step(seed, upper, dimension, middle, duration, normals)
            after = jnp.where(dimension == 1, after, bessel)
        after = flow(after)
        # The least value of a Brownian bridge between the two. Lifting the path by it reflects it (Skorokhod).
        swing = jnp.sqrt((after - before) ** 2 - 2 * duration * jnp.log(uniforms(seed, 1, y.shape)))
        lowest = (before + after - swing) / 2
        hit = walled & (jnp.where(dimension == 1, lowest <= 0, reached) if self.singular else lowest <= 0)
        after = jnp.where(hit & absorbs, -np.inf, jnp.where(hit & (dimension == 1), after - lowest, after))
        return jnp.where(jnp.isinf(y), y, jnp.where(upper, self.span - after, after))

    def _bessel_step(
        self, seed: Array, upper: Array, dimension: Array, distance: Array, duration: Array, normals: Array
    ) -> tuple[Array, Array]:
        """The distance after it, if the path goes on from the wall; and whether it has reached the wall."""
        scores = normal_pairs(seed, 2, distance.shape)

        def gamma(table: int, score: Array) -> Array:
            place = (jnp.clip(score, _SCORES[0], _SCORES[-1]) - _SCORES[0]) / float(_SCORES[1] - _SCORES[0])
            return jnp.exp(linear(self.log_gammas.ravel(), (2 * upper + table) * len(_SCORES) + place))

        spent = 2 * duration * gamma(0, scores.real)
        reached = (dimension < 2) & (spent >= distance**2)
        radius = jnp.sqrt(jnp.maximum(distance**2 - spent * (dimension < 2), 0))
        square = (radius + jnp.sqrt(duration) * normals.real) ** 2 + duration * normals.imag**2
        square += spent * (dimension >= 2)
        returned = 2 * duration * (1 - distance**2 / jnp.maximum(spent, 1e-37)) * gamma(1, scores.imag)
        return jnp.sqrt(jnp.where(reached, returned, square)), reached


def _log_gamma_quantiles(shape: Array) -> Array:
    """At `_SCORES`. Below the grid the distribution function is a power, and each tail is summed from its own end."""
    shape = xp.maximum(shape, 1e-4)
    grid = xp.linspace(xp.log(shape + 1) - 14 / xp.sqrt(shape / 4 + 1), xp.log(shape + 8 * xp.sqrt(shape) + 24), 2049)
    logs = shape * grid - xp.exp(grid)
    density = xp.exp(logs - logs.max())
    masses = (density[1:] + density[:-1]) * (grid[1] - grid[0]) / 2
    below, above = density[0] / shape + running_sum(masses), running_sum(masses[::-1])
    levels = ndtr(-np.abs(_SCORES)) * below[-1]
    lower = xp.interp(levels, below, grid) + xp.minimum(xp.log(levels / xp.maximum(below[0], 1e-30)), 0) / shape
    upper = xp.where(
        levels > above[-1],
        grid[0] + xp.log((below[-1] - levels) / xp.maximum(below[0], 1e-30)) / shape,
        xp.interp(levels, above, grid[::-1]),
    )
    return xp.maximum(xp.where(_SCORES < 0, lower, upper), -80)


def _nodes(span: Array, periodic: bool) -> Array:
    if periodic:
        return span * np.linspace(0, 1, _CELLS + 1)
    odds = (1 + 1 / _SHORE) ** np.linspace(-1, 1, _CELLS + 1)
    return span * ((odds * (1 + _SHORE) - _SHORE) / (1 + odds)).clip(0, 1)


@hybrid
def make_terrain(model: Model, atlas: Atlas, *, singular: bool = True) -> Terrain:
    nodes = _nodes(atlas.span, periodic := period_of(model) is not None)
    dimensions = xp.where(xp.abs(atlas.dimensions - 1) < _PLAIN, 1, atlas.dimensions)
    # Right by a wall the regular drift is a small difference of large numbers.
    clear = xp.clip(nodes, atlas.walls[0] * _SHORE * atlas.span, (1 - atlas.walls[1] * _SHORE) * atlas.span)
    shapes = xp.stack([xp.abs(1 - dimensions / 2), dimensions / 2], 1).ravel() if singular else []
    gammas = xp.asarray([_log_gamma_quantiles(shape) for shape in constant(shapes)])
    tables = atlas.state_at(nodes, model), xp.interp(clear, atlas.positions, atlas.drift)
    return Terrain(atlas, *tables, dimensions, gammas, periodic, singular)


def is_singular(atlas: Atlas) -> bool:
    return bool(np.any(np.abs(atlas.dimensions - 1) >= _PLAIN))


@hybrid
def longest_step(terrain: Terrain) -> Array:
    """Across the noise of such a step, the regular drift changes little wherever paths go."""
    nodes = _nodes(terrain.span, terrain.periodic)
    gaps = terrain.span * 0.7 ** np.arange(2, 34)[:, None]
    first, last = (gaps * wall / 2 for wall in terrain.atlas.walls & (terrain.dimensions != 1))
    lefts = nodes[::4] + 0 * gaps if terrain.periodic else xp.clip(nodes[::4], first, terrain.span - last - gaps)
    rights = (lefts + gaps) % terrain.span if terrain.periodic else lefts + gaps
    changes = xp.abs(xp.interp(rights, nodes, terrain.drift) - xp.interp(lefts, nodes, terrain.drift)).max(1)
    steps = _STEP_IN_TIME_SCALES * gaps[:, 0] / xp.maximum(changes, 1e-30)
    step = xp.max(steps, where=(steps >= gaps[:, 0] ** 2) | (np.arange(len(gaps)) == len(gaps) - 1), initial=0)
    crossing = terrain.span / (_STEPS_AROUND * xp.abs(terrain.drift).max() + 1e-30)
    if terrain.periodic:
        return xp.where(xp.ptp(terrain.drift) > 0, xp.minimum(step, crossing), np.inf)
    return xp.where(
        terrain.atlas.walls.all(), xp.minimum(xp.minimum(step, crossing), terrain.span**2 / _STEPS_ACROSS), step
    )
