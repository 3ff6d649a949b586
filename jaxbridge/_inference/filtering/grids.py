"""The states that the lattice filter moves among: the generator's nodes, each with the cell around it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from ..._boundaries import Atlas, circle, line_of, make_atlas
from ..._numerics import hermite
from ..._observations import Hidden
from ..._runtime import Array
from ..._scalar import Window, generator, sigma_at
from ..._sde import Model, absorbing_ends, inner_domain, period_of


class StateGrid(NamedTuple):
    ladder: Array  # transition matrices, as in `generator.Lattice`
    borders: Array  # (cells, 3): the lowest, the middle and the highest state of each
    first: Array  # the law of the first state
    outer: Array  # whether a cell is by an edge beyond which paths could go
    inner: Array  # (cells, points): states evenly between each two nodes, if rows are too sharp for the nodes alone

    @property
    def states(self) -> Array:
        return self.borders[:, 1]


def grids_for(
    hidden: Hidden, window: Window, horizon: Array, cells: int, points: int, strides: tuple[int, ...]
) -> list[StateGrid]:
    """One with `cells / stride` cells for each of the `strides`."""
    atlas = make_atlas(hidden.model, window)
    return [_grid(hidden, atlas, horizon, cells // stride, points) for stride in strides]


def _outer(size: int, is_open: Array) -> Array:
    return ((np.arange(size) < size // 64) & is_open[0]) | ((np.arange(size) >= size * 63 // 64) & is_open[1])


def _grid(hidden: Hidden, atlas: Atlas, horizon: Array, cells: int, points: int) -> StateGrid:
    model, periodic = hidden.model, period_of(hidden.model) is not None
    lattice = generator.make_lattice(line_of(model, atlas, cells), horizon)
    places = lattice.positions[:, None] + lattice.width / 2 * np.array([-1, 0, 1])
    borders = atlas.state_at(jnp.where(lattice.stops[:, None], lattice.positions[:, None], places), model)
    if periodic:
        borders = borders.at[0, 0].set(borders[-1, 2] - np.ptp(model.domain))
    else:
        borders = jnp.clip(borders, *inner_domain(model))
        for place, end, absorbs in zip((0, -1), model.domain, absorbing_ends(model), strict=True):
            if absorbs:
                borders = borders.at[place].set(jnp.where(atlas.absorbs[place], end, borders[place]))
    if hidden.initial.is_stationary:
        first = jax.nn.softmax(circle.log_stationary_at(atlas, lattice.positions) if periodic else lattice.log_mass)
    else:
        (mean,), ((variance,),), _ = hidden.first_state()
        first = normal_law(borders[:, 1], mean, variance, model.domain, absorbing_ends(model), period_of(model))
    inner = _states_between(hidden.model, borders[:, 1], lattice.width, points) if points else None
    return StateGrid(lattice.probabilities, borders, first, _outer(len(places), ~atlas.walls & (not periodic)), inner)


def shares_ahead(points: int) -> np.ndarray:
    """How far each of the `inner` states is on its way to the next node."""
    return (np.arange(points, dtype=np.float32) + 0.5) / points


def _states_between(model: Model, nodes: Array, width: Array, points: int) -> Array:
    """They are even in Lamperti space, where the slope of the state is the diffusion coefficient."""
    places, rises = jnp.arange(len(nodes), dtype=nodes.dtype), jnp.diff(nodes)
    steepest = 3 * jnp.minimum(jnp.pad(rises, (1, 0), "edge"), jnp.pad(rises, (0, 1), "edge"))
    slopes = jnp.minimum(jnp.nan_to_num(sigma_at(model, nodes)) * width, steepest)
    return hermite((places[:-1, None] + shares_ahead(points)).ravel(), places, nodes, slopes).reshape(-1, points)


def normal_law(
    states: Array, mean: Array, variance: Array, domain: Any, absorbing: Any = (False, False), period: Any = None
) -> Array:
    """Each state is shared between the nodes around it. One beyond an end is absorbed, mirrored or wrapped."""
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

    if period is not None:
        length = period[1] - period[0]
        turns = length * (np.arange(-4, 5) + jnp.floor((mean - period[0]) / length))
        law = shares((turns[:, None] + states).ravel(), mean)[1:-1]
        law = jnp.pad(law, 1).reshape(len(turns), -1).sum(0)
        return law + (1 - law.sum()).clip(0) / len(law) * (deviation > length / 2)
    law = shares(states, mean)
    for place, end, absorbs in zip((0, -1), domain, absorbing, strict=True):
        if np.isfinite(end) and not absorbs:
            image = shares(states, 2 * end - mean)
            law = (law + image).at[place].set(jnp.maximum(law[place] + image[place] - 1, 0))
        elif absorbs:  # The least deviation must not bring a certainly absorbed state back to life.
            is_absorbed = (variance == 0) & (mean >= end if place else mean <= end)
            law = jnp.where(is_absorbed, jnp.zeros_like(law).at[place].set(1), law)
    return law
