"""The states that the lattice filter moves among: a reflecting model's cells, or the nodes of any other's chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from ..._boundaries import Atlas, circle, make_atlas
from ..._boundaries.chain import make_chain
from ..._observations import Hidden
from ..._runtime import Array
from ..._scalar import Chart, Window, generator, make_chart, sigma_at
from ..._sde import absorbing_ends, inner_domain, period_of, reflects


class Grid(NamedTuple):
    ladder: Array  # transition matrices, as in `generator.Lattice`
    borders: Array  # (cells, 3): the lowest, the middle and the highest state of each
    first: Array  # the law of the first state
    outer: Array  # whether a cell is by an edge beyond which paths could go

    @property
    def states(self) -> Array:
        return self.borders[:, 1]


def grids_for(hidden: Hidden, window: Window, horizon: Array, cells: int, strides: tuple[int, ...]) -> list[Grid]:
    """One with `cells / stride` cells for each of the `strides`."""
    if reflects(hidden.model):
        chart = make_chart(hidden.model, window, cells=2 * cells)
        return [_on_chart(hidden, chart, horizon, stride) for stride in strides]
    atlas = make_atlas(hidden.model, window)
    return [_on_chain(hidden, atlas, horizon, cells // stride) for stride in strides]


def _outer(size: int, is_open: Array) -> Array:
    return ((np.arange(size) < size // 64) & is_open[0]) | ((np.arange(size) >= size * 63 // 64) & is_open[1])


def _on_chart(hidden: Hidden, chart: Chart, horizon: Array, stride: int) -> Grid:
    lattice, points = generator.make_lattice(chart, horizon, stride), chart.states[::stride]
    states = points[1::2]
    if hidden.initial.is_stationary:
        first = jax.nn.softmax(lattice.log_mass)
    else:
        (mean,), ((variance,),), _ = hidden.first_state()
        images = [states, *(2 * end - states for end in hidden.model.domain if np.isfinite(end))]
        density = sum(jnp.exp(-((x - mean) ** 2) / (2 * variance)) for x in images) / jnp.sqrt(2 * np.pi * variance)
        first = density * sigma_at(hidden.model, states) * lattice.width
    return Grid(
        lattice.ladder, jnp.stack([points[:-1:2], states, points[2::2]], 1), first, _outer(len(states), ~chart.walls)
    )


def _on_chain(hidden: Hidden, atlas: Atlas, horizon: Array, cells: int) -> Grid:
    model, periodic = hidden.model, period_of(hidden.model) is not None
    chain = make_chain(atlas, horizon, cells + (not periodic), periodic)
    places = chain.positions[:, None] + chain.width / 2 * np.array([-1, 0, 1])
    borders = atlas.state_at(jnp.where(chain.stops[:, None], chain.positions[:, None], places), model)
    if periodic:
        borders = borders.at[0, 0].set(borders[-1, 2] - np.ptp(model.domain))
    else:
        borders = jnp.clip(borders, *inner_domain(model))
        for place, end, absorbs in zip((0, -1), model.domain, absorbing_ends(model), strict=True):
            borders = (
                borders.at[place].set(jnp.where(atlas.absorbs[place], end, borders[place])) if absorbs else borders
            )
    if hidden.initial.is_stationary:
        first = jax.nn.softmax(circle.log_stationary_at(atlas, chain.positions))
    else:
        first = _normal_law(hidden, borders[:, 1])
    return Grid(chain.probabilities(chain.ladder), borders, first, _outer(len(places), ~atlas.walls & (not periodic)))


def _normal_law(hidden: Hidden, states: Array) -> Array:
    """Each state is shared between the nodes around it. One beyond an end is absorbed, mirrored or wrapped."""
    model, ((mean,), ((variance,),), _) = hidden.model, hidden.first_state()
    deviation = jnp.sqrt(jnp.maximum(variance, (1e-3 * jnp.diff(states).min()) ** 2 + 1e-36))

    def below(nodes: Array, mean: Array) -> Array:
        """The mean distribution function between each two nodes: less one above the mean, where that is near one."""
        scores = jnp.minimum(jnp.abs(nodes - mean) / deviation, 12)
        excess = deviation * (stats.norm.pdf(scores) - scores * stats.norm.sf(scores))
        gaps = jnp.maximum(jnp.diff(nodes), 1e-30)
        return jnp.stack([jnp.clip((nodes[1:] - mean) / gaps, 0, 1), jnp.diff(excess) / gaps])

    def shares(nodes: Array, mean: Array) -> Array:
        whole, fine = below(nodes, mean)
        return jnp.maximum(jnp.diff(whole, prepend=0, append=1) + jnp.diff(fine, prepend=0, append=0), 0)

    if (period := period_of(model)) is not None:
        length = period[1] - period[0]
        turns = length * (np.arange(-4, 5) + jnp.floor((mean - period[0]) / length))
        law = shares((turns[:, None] + states).ravel(), mean)[1:-1]
        law = jnp.pad(law, 1).reshape(len(turns), -1).sum(0)
        return law + (1 - law.sum()).clip(0) / len(law) * (deviation > length / 2)
    law = shares(states, mean)
    for place, end, absorbs in zip((0, -1), model.domain, absorbing_ends(model), strict=True):
        if np.isfinite(end) and not absorbs:
            image = shares(states, 2 * end - mean)
            law = (law + image).at[place].set(jnp.maximum(law[place] + image[place] - 1, 0))
    return law
