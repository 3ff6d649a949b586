"""The bridge of many components as independent ones, each of which feels the others' means.

No grid holds more than three dimensions. But if the density of arriving is taken to be a product over the components,
each factor solves a backward equation in one dimension. Its drift is the model's with the others at their means, and
its potential is what the component gains them by pushing them their way. The means follow from the factors, so the two
are found in turn. That is exact for components that are not coupled, and a good guide while none leads the others.

A product holds only one of the routes that the components might take together. So the means are started in several
ways, and must come to agree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import Array, compiled_for, float_type, to_host
from .._sde import Intervals, Model
from .boxes import BLUR
from .budget import spend, work_of
from .grids import table_times
from .local import Local
from .scheme import bounds, drift_of, noise_matrix

_CELLS, _FIRST_REACH = 64, 4.0  # the second in deviations about either end
_MOST_ROUNDS, _MOST_WIDENINGS, _STRIDE = 60, 6, 0.6
_SETTLED, _AGREED = 0.03, 0.3  # changes of a mean in a round, and between the starts, in its deviations
_AT_EDGE = 1e-4
_MOST_JUMPS = 1000  # from one time of the table to the next


class MeanField(NamedTuple):
    """Arrays of (times left, components, ...). Places are counted in cells."""

    lowest: Array  # (components,): the middle of the first cell
    width: Array
    left: Array  # (times,)
    shortest: Array  # the time in which noise crosses the end's blur
    mean: Array
    push: Array  # the mean slope of the log of the factor
    log_arrival: Array = None  # the factor, at each cell
    noise: Array = None  # likewise


def _rates(model: Model, field: MeanField, mean: Array, push: Array) -> tuple[Array, ...]:
    """(components, cells): of the jumps up and down; the potential; and the noise."""
    centre, cells = field.lowest + field.width * mean, jnp.arange(_CELLS)

    def at(component: Array, cell: Array) -> tuple[Array, ...]:
        is_own = jnp.arange(len(centre)) == component
        x = jnp.where(is_own, field.lowest + field.width * cell, centre)
        drift, noise = drift_of(model, 0.0, x) / field.width, jnp.diagonal(noise_matrix(model, 0.0, x))
        return tuple(
            jnp.sum(jnp.where(*pair, 0)) for pair in ((is_own, drift), (~is_own, drift * push), (is_own, noise))
        )

    drift, potential, noise = jax.vmap(jax.vmap(at, (None, 0)), (0, None))(jnp.arange(len(centre)), cells)
    # Central differences, with just enough more diffusion to keep the rates positive.
    spread = jnp.maximum((noise / field.width[:, None]) ** 2, jnp.abs(drift))
    up, down = (spread + drift) / 2 * (cells < _CELLS - 1), (spread - drift) / 2 * (cells > 0)
    return up, down, potential - potential.max(1, keepdims=True), noise


def _carried(values: Array, rates: tuple[Array, ...], duration: Array, forwards: bool) -> Array:
    """A law `forwards` in time, or a density of arriving backwards. No step subtracts. NaN if there are too many."""
    count = jnp.ceil(1.5 * duration * jnp.max(rates[0] + rates[1] - rates[2]))
    up, down, potential = (x * (duration / count) for x in rates[:3])
    stay = 1 - up - down + potential - jnp.sum(potential * values, 1, keepdims=True) / values.sum(1, keepdims=True)
    up, down = (jnp.roll(down, -1, 1), jnp.roll(up, 1, 1)) if forwards else (up, down)

    def jump(_: Array, x: Array) -> Array:
        padded = jnp.pad(x, [(0, 0), (1, 1)])
        return stay * x + up * padded[:, 2:] + down * padded[:, :-2]

    values = lax.fori_loop(0, jnp.where(count <= _MOST_JUMPS, count, 0).astype(jnp.int32), jump, values)
    return jnp.maximum(values / values.max(1, keepdims=True), 1e-35) * jnp.where(count <= _MOST_JUMPS, 1, jnp.nan)


@compiled_for(effort="least")
def _swept(model: Model, field: MeanField, start: Array, end: Array) -> tuple[MeanField, Array, Array]:
    """The field that these means give; and at each time, each component's deviation and its mass at either edge."""
    cells = jnp.arange(_CELLS)

    def look_back(arrival: Array, step: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        rates = _rates(model, field, *step[1:])
        return _carried(arrival, rates, step[0], False), (arrival, rates)

    def advance(law: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        return (_carried(law, step[1], step[0], True),) * 2

    halfway = ((x[1:] + x[:-1]) / 2 for x in (field.mean, field.push))
    blurred = jnp.exp(-jnp.minimum(((cells - end[:, None]) / BLUR) ** 2 / 2, 80))
    whole, (arrivals, rates) = lax.scan(look_back, blurred, (durations := jnp.diff(field.left), *halfway))
    first = jnp.maximum(1 - jnp.abs(cells - start[:, None]), 1e-35)
    laws = jnp.vstack([lax.scan(advance, first, (durations, rates), reverse=True)[1], first[None]])
    logs = jnp.log(jnp.vstack([arrivals, whole[None]]))
    laws = jax.nn.softmax(jnp.log(laws) + logs)
    mean, push = jnp.sum(laws * cells, -1), jnp.sum(laws * jnp.asarray(jnp.gradient(logs, axis=-1)), -1)
    deviation = jnp.sqrt(jnp.sum(laws * (cells - mean[..., None]) ** 2, -1) + 1)
    field = field._replace(mean=mean, push=push, log_arrival=logs, noise=jnp.vstack([rates[3], rates[3][-1:]]))
    return field, deviation, laws[..., np.array([0, -1])]


def mean_field(model: Model, interval: Intervals, ends: Local) -> MeanField | None:
    """For one interval, with the coefficients at its two `ends`. None unless every start leads to one field."""
    (lower, upper), states = bounds(model), np.stack([interval.start, interval.end])
    own_rates = np.maximum(-np.einsum("kii->ki", ends.slope), 0) + 1 / interval.duration
    reach = _FIRST_REACH * np.sqrt(ends.variance / own_rates / 2)
    box, is_open = np.stack([np.min(states - reach, 0), np.max(states + reach, 0)]), np.ones(states.shape, bool)
    for _ in range(_MOST_WIDENINGS):
        is_open &= [box[0] > lower, box[1] < upper]
        box = np.clip(box, lower, upper)
        width = (box[1] - box[0]) / _CELLS
        shortest = np.min((BLUR * width) ** 2 / ends.variance[1])
        blank = MeanField(box[0] + width / 2, width, table_times(interval.duration, shortest), shortest, None, None)
        places = ((states - blank.lowest) / width).clip(0, _CELLS - 1)
        first: MeanField | None = None
        for mean in _first_means(1 - blank.left / interval.duration, *places):
            field, deviation, edges = _settled(model, blank._replace(mean=mean, push=0 * mean), places, is_open)
            if field is None:
                break
            first = first or field
            if np.max(np.abs(field.mean - first.mean) / deviation) > _AGREED:
                return None
        else:
            return first
        if not edges.any():
            return None
        box = box + edges * np.array([[-0.4], [0.4]]) * (box[1] - box[0])
    return None


def _first_means(elapsed: np.ndarray, start: np.ndarray, end: np.ndarray) -> list[np.ndarray]:
    """All components go late; all go early; and each makes a detour of its own."""
    share, detours = elapsed[:, None], np.random.default_rng(0).uniform(0.15, 0.85, len(start)) * _CELLS
    line, away = start + (end - start) * share, np.minimum(5 * np.minimum(share, 1 - share), 1)
    return [start + (end - start) * share**6, end + (start - end) * (1 - share) ** 6, line + away * (detours - line)]


def _settled(
    model: Model, field: MeanField, places: np.ndarray, is_open: np.ndarray
) -> tuple[MeanField | None, Array, np.ndarray]:
    """Or None if it does not settle inside its cells. Also the deviations, and the edges that paths reach."""
    for number in range(_MOST_ROUNDS):
        inputs = jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), (field, *places))
        spend(work_of(model, field.lowest.size * _CELLS, len(field.left)))
        moved, deviation, edges = to_host(_swept(model, *inputs))
        change, edges = np.max(np.abs(moved.mean - field.mean) / deviation), (edges.max(0).T > _AT_EDGE) & is_open
        if not np.isfinite(change) or (edges.any() and (number > 3 or change < _SETTLED)):
            break
        if change < _SETTLED:
            return moved, deviation, edges
        field = field._replace(
            mean=field.mean + _STRIDE * (moved.mean - field.mean), push=field.push + _STRIDE * (moved.push - field.push)
        )
    return None, deviation, edges
