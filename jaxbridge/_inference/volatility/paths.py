"""Paths given the prices: nodes drawn backward through the filter's laws, and bridges between them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import interpolate

from ..._observations import Hidden
from ..._runtime import select_rows, warn
from ..filtering import Rows
from ..filtering.lattice import picked
from .filter import Prices, laws_of
from .kernels import NodeValues, ReturnLaws
from .mesh import PARTS, VolatilityMesh
from .returns import Returns

_FEWEST_STEPS, _MOST_STEPS = 4, 256  # of a bridge
# Metropolis's chain must accept so many proposals, times the share that it refuses, out of at most so many.
_MOVES, _MOST_PROPOSALS = 8.0, 60
_BATCH = 2**21  # points
_POOR_BRIDGES = (
    "The path between the prices is inaccurate, because the volatility moves far within some interval. It is right at "
    'the prices themselves. Use method="particles".'
)


class Smoothing(NamedTuple):
    """For one series, in float64."""

    values: NodeValues
    potential: np.ndarray
    walls: np.ndarray


def _nodes(random: Any, tables: ReturnLaws, laws: Any, kinds: Any, changes: Any, samples: int) -> np.ndarray:
    """(prices, samples), given the `laws` at each price."""
    band, nodes = tables.mean.shape[2] // 2, np.empty((len(changes) + 1, samples), int)
    nodes[-1], padded = picked(random, laws[-1:], np.zeros(samples, int)), np.pad(laws, ((0, 0), (band, band)))
    for place in reversed(range(len(changes))):
        later, owners = np.unique(nodes[place + 1], return_inverse=True)
        peak, mean, sharpness = (x[kinds[place]][..., later] for x in tables)
        odds = np.exp(peak - ((changes[place] - mean) * sharpness) ** 2).sum(0).T
        odds *= padded[place, later[:, None] + np.arange(2 * band + 1)]
        nodes[place] = nodes[place + 1] - band + picked(random, odds, owners)
    return nodes


def _reflected(smoothing: Smoothing, places: np.ndarray) -> np.ndarray:
    last = len(smoothing.potential) - 0.5
    places = np.abs(places + 0.5) - 0.5 if smoothing.walls[0] else places
    return np.clip(last - np.abs(last - places) if smoothing.walls[1] else places, -0.499, last - 0.001)


def _read(columns: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Between the nodes, and constant beyond them."""
    places = np.clip(places, 0, columns.shape[-1] - 1.001)
    below = places.astype(int)
    return columns[..., below] + (places - below) * np.diff(columns)[..., below]


def _bridges(
    random: np.random.Generator, smoothing: Smoothing, ends: np.ndarray, changes: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The places among the nodes and the price's changes after each of the `steps`, and whether they can be trusted.

    `ends` are (2, bridges) places. Brownian bridges are proposed to a Metropolis chain, whose weights are Girsanov's
    times the density of the price's change. Given that path, the price is a Brownian bridge on a clock of its own.
    """
    values, shares, steps = smoothing.values, (np.cumsum(steps) / steps.sum())[:, None], steps[:, None]
    rates = np.stack([values.trend, values.variance, smoothing.potential])
    spacing = np.diff(values.y).mean()

    def proposed() -> tuple[np.ndarray, ...]:
        walk = np.cumsum(np.sqrt(steps) / spacing * random.standard_normal((len(steps), len(changes))), 0)
        places = _reflected(smoothing, np.vstack([ends[0], ends[0] + walk + shares * (ends[1] - ends[0] - walk[-1])]))
        at, leans = _read(rates, places), _read(values.lean, places)
        trends, variances, potentials = (at[:, 1:] + at[:, :-1]) * steps / 2
        means, variance = np.diff(leans, axis=0) + trends, variances.sum(0)
        logs = -potentials.sum(0) - ((changes - means.sum(0)) ** 2 / variance + np.log(variance)) / 2
        return logs, places[1:], means, variances

    state, moves = proposed(), 0.0
    for _ in range(_MOST_PROPOSALS):
        is_taken = (other := proposed())[0] - state[0] > -random.exponential(size=len(changes))
        state = tuple(np.where(is_taken, *pair) for pair in zip(other, state, strict=True))
        if is_mixed := (moves := moves + is_taken.mean()) > _MOVES * (1 - is_taken.mean()):
            break
    _, places, means, variances = state
    prices = np.cumsum(means + np.sqrt(variances) * random.standard_normal(means.shape), 0)
    return places, prices + np.cumsum(variances, 0) / variances.sum(0) * (changes - prices[-1]), is_mixed


def _between(
    random: np.random.Generator, smoothing: Smoothing, places: np.ndarray, changes: np.ndarray, steps: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """`_bridges` for all returns, each with its own `steps`, as (points, samples). `places` are those at the prices."""
    counts, samples, unit = np.array([len(x) for x in steps]), places.shape[1], min(x.sum() for x in steps)
    firsts, result, is_mixed = np.cumsum(counts) - counts, np.empty((2, counts.sum(), samples)), True
    groups: dict[bytes, list[int]] = {}
    for index, lengths in enumerate(steps):
        groups.setdefault(np.round(100 * np.log(lengths / unit)).astype(int).tobytes(), []).append(index)
    for members in groups.values():
        shown = steps[members[0]]
        parts = int(np.ceil(min(_FEWEST_STEPS * shown.sum() / unit, _MOST_STEPS) / len(shown) - 0.01))
        batches = min(len(members) * samples * len(shown) * parts // _BATCH + 1, len(members))
        for chosen in np.array_split(members, batches):
            ends, fine = np.stack([places[chosen].ravel(), places[chosen + 1].ravel()]), np.repeat(shown / parts, parts)
            *found, mixed = _bridges(random, smoothing, ends, np.repeat(changes[chosen], samples), fine)
            points = firsts[chosen] + np.arange(len(shown))[:, None]
            result[:, points] = np.stack(found)[:, parts - 1 :: parts].reshape(2, *points.shape, samples)
            is_mixed &= mixed
    if not is_mixed:
        warn(_POOR_BRIDGES)
    return result[0], result[1]


def given_prices(
    random: Any,
    hidden: Hidden,
    mesh: VolatilityMesh,
    returns: Returns,
    seen: Prices,
    rows: Rows,
    samples: int,
    steps: int,
) -> np.ndarray:
    """(samples, points, 2) of one series up to its last price, with so many `steps` a row. With none, only that end."""
    found = laws_of(hidden, mesh, returns, seen)
    values, tables, firsts, laws, potential = jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
    start, end, kinds, changes = select_rows((returns.start, returns.end, returns.kind, seen.changes), returns.live)
    laws, used = np.vstack([firsts, laws[returns.live]]), slice(None if steps else 0)
    # A path keeps one offset within the cells, since a return says much about the volatility's change.
    places = _nodes(random, tables, laws, kinds[used], changes[used], samples) + random.uniform(-0.499, 0.499, samples)
    prices = np.full((1, samples), rows.values[0 if steps else end[-1], 0])
    if steps:
        lengths = [np.repeat(rows.duration[a + 1 : b + 1] / steps, steps) for a, b in zip(start, end, strict=True)]
        later, moved = _between(random, Smoothing(values, potential, mesh.walls), places, changes, lengths)
        bases = np.repeat(rows.values[start], steps * (end - start), 0)
        places, prices = np.vstack([places[:1], later]), np.vstack([prices, bases + moved * returns.unit])
    states = interpolate.CubicSpline(np.arange(len(mesh.states)) / PARTS, mesh.states)(places)
    return np.stack([states.T, prices.T] if hidden.exact_places[0] else [prices.T, states.T], -1)
