"""The filter for one dimension: the law of the state on the cells of a lattice, moved by the generator's matrices.

A duration is a sum of powers of two, each with its matrix, so irregular times cost a few products each. The likelihood
is extrapolated from two lattices, whose difference at each row shows whether they resolve it.

A row of data may be far sharper than a step. Its density is then averaged over points between the nodes, with the
weights of linear interpolation, so that the cells need only resolve the step.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import derive, matmul
from ..._observations import Hidden
from ..._runtime import Array, branch, compiled_for, constant, is_traced, map_rows, record, static, to_host
from ..._scalar import Window, generator
from ..._sde import absorbing_ends
from .grids import Grid, grids_for, shares_ahead
from .interface import Filter, Height, tails_over
from .modes import log_fits
from .timeline import Layout, Rows, layout_of, nodes_of, over_blocks

MOST_CELLS = 1024
BITS = 10  # of a duration
_TOLERANCE, _ROW_TOLERANCE = 0.6, 0.25  # for the two lattices' difference: in all, for 1,000 rows; and at one row
_AT_EDGE = 1e-4  # the probability that may lie in the outer cells
LOOSE = 3.0  # how much more of each a plan bears once it is made
_LEFT_OVER = 0.05  # of that difference, the error that extrapolation leaves


class Moves(NamedTuple):
    """What is done at each node."""

    rung: Array  # of the ladder of matrices
    opens: Array
    values: Array
    seen: Array
    live: Array


def _forward(ladder: Array, first: Array, law: Array, fits: Array, rungs: Array, opens: Array) -> tuple[Array, ...]:
    """The last law; and at each node the law before its observation, and that observation's mean `fits`."""

    def advance(law: Array, own: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        forecast = jnp.where(own[2], first, matmul(law, ladder[own[1]]))
        total = jnp.sum(forecast * own[0])
        return forecast * own[0] / total, (forecast, total)

    law, (forecasts, totals) = lax.scan(advance, law, (fits, rungs, opens))
    return law, forecasts, totals


_passed = jax.custom_vjp(_forward)


def _backward(kept: tuple[Array, ...], slopes: tuple[Array, ...]) -> tuple[Any, ...]:
    """Automatic differentiation would add up a whole ladder of zeros at every node."""
    (ladder, _, law, fits, rungs, opens), (_, forecasts, totals) = kept[:6], kept[6:]
    laws = forecasts * fits / totals[:, None]

    def look_back(later: Array, own: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        law, fit, total, rung, opens, of_forecast, of_total = own
        of_product = (later - jnp.sum(later * law)) / total + of_total
        of_forecast += of_product * fit
        return jnp.where(opens, 0, matmul(ladder[rung], of_forecast)), (of_product, of_forecast)

    inputs = laws, fits, totals, rungs, opens, *slopes[1:]
    of_law, (of_products, of_forecasts) = lax.scan(look_back, slopes[0], inputs, reverse=True)
    before = jnp.vstack([law, laws[:-1]])

    def of_rung(rung: Array) -> Array:
        used = (rungs == rung) & ~opens
        return branch(used.any(), lambda: matmul(before.T * used, of_forecasts), lambda: jnp.zeros_like(ladder[0]))

    of_first = jnp.sum(of_forecasts * opens[:, None], 0)
    return map_rows(of_rung, jnp.arange(len(ladder))), of_first, of_law, of_products * forecasts, None, None


_passed.defvjp(lambda *inputs: ((result := _forward(*inputs)), (*inputs, *result)), _backward)


def _fits(hidden: Hidden, grid: Grid, block: Moves) -> tuple[Array, Array]:
    """(nodes, cells): the density of each node's row, over its peak; and the log of that peak."""
    states, ends = grid.states if grid.inner is None else grid.inner.ravel(), np.array([0, -1])

    def of_row(y: Array, seen: Array) -> Array:
        if not any(absorbing_ends(hidden.model)):
            return log_fits(hidden, y[None], seen[None], states)[0]
        # A law may be singular on the boundary itself, which would leave NaN in the gradient.
        finite = jnp.isfinite(log_fits(constant(hidden), y[None], seen[None], constant(states[ends]))[0])
        safe = states.at[ends].set(jnp.where(finite, constant(states[ends]), states[np.array([1, -2])]))
        logs = log_fits(hidden, y[None], seen[None], safe)[0]
        return logs.at[ends].set(jnp.where(finite, logs[ends], -jnp.inf))

    logs = jax.vmap(of_row)(block.values, block.seen)
    fits = jnp.exp(logs - (peaks := lax.stop_gradient(logs.max(1)))[:, None])
    if grid.inner is None:
        return fits, peaks
    fits, ahead = fits.reshape(len(fits), *grid.inner.shape), shares_ahead(grid.inner.shape[1])
    to_lower, to_upper = (matmul(fits, own / own.sum()) for own in (1 - ahead, ahead))
    return jnp.hstack([to_lower[:, :1], (to_lower[:, 1:] + to_upper[:, :-1]) / 2, to_upper[:, -1:]]), peaks


def _filter(hidden: Hidden, grid: Grid, moves: Moves, keep: bool) -> tuple[Any, ...]:
    """Each node's term, and its probability at the edges. To `keep` are the laws before and after, and the ladder."""
    ladder, first, outer = grid.ladder, grid.first, grid.outer

    def run(law: Array, block: Moves) -> tuple[Array, tuple[Any, ...]]:
        fits, peaks = _fits(hidden, grid, block)
        law, forecasts, totals = _passed(ladder, first, law, fits, block.rung, block.opens)
        laws = lax.stop_gradient(forecasts * fits / totals[:, None])
        terms, edges = (jnp.where(block.live, own, 0) for own in (jnp.log(totals) + peaks, jnp.sum(laws * outer, 1)))
        return law, (terms, edges, (forecasts, laws) if keep else None)

    terms, edges, laws = over_blocks(run, first, moves, moves.live)
    edge = jnp.maximum(edges.max(), jnp.sum(first * outer) * hidden.initial.is_stationary)
    return terms, edge, (*laws, ladder) if keep else None


def _extrapolated(
    hidden: Hidden, window: Window, horizon: Array, moves: Moves, cells: int, points: int
) -> tuple[Array, ...]:
    """The log-likelihood, the lattices' difference, and the strain on them, which is 1 at their tolerances."""
    grids = grids_for(hidden, window, horizon, cells, points, (1, 2))
    (fine, edge, _), (coarse, *_) = (_filter(hidden, grid, moves, False) for grid in grids)
    changes = lax.stop_gradient(fine - coarse)
    difference = jnp.maximum(jnp.abs(changes.sum()), jnp.sqrt(jnp.sum(changes**2)))
    allowed = _TOLERANCE * jnp.maximum(jnp.sum(moves.seen.any(1)) / 1000, 1)
    strain = jnp.stack([difference / allowed, jnp.abs(changes).max() / _ROW_TOLERANCE, edge / _AT_EDGE]).max()
    return jnp.sum(fine + (fine - coarse) / 3), difference, strain


_height = compiled_for("cells", "points")(_extrapolated)


@compiled_for("cells", "points")
def _score(hidden: Hidden, window: Window, horizon: Array, moves: Moves, cells: int, points: int) -> Any:
    def height(params: Any) -> tuple[Array, Array]:
        return _extrapolated(hidden.at(params), window, horizon, moves, cells, points)[::2]

    return jax.value_and_grad(height, has_aux=True)(hidden.model.params)


@compiled_for("cells", "points")
def _laws(hidden: Hidden, window: Window, horizon: Array, moves: Moves, cells: int, points: int) -> Any:
    (grid,) = grids_for(hidden, window, horizon, cells, points, (1,))
    return grid.borders, grid.inner, *_filter(hidden, grid, moves, True)[2]


def rungs_for(rows: Rows, horizon: float, steps: int) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The nodes for intervals in so many steps, each node's rung, and the nodes at which a step ends."""
    ticks = rows.duration / steps / horizon * 2**generator.LEVELS
    dropped = np.maximum(np.floor(np.log2(ticks)) - BITS + 1, 0).astype(int)
    ticks = np.where(rows.opens, 1, np.maximum(np.round(ticks / 2.0**dropped).astype(int), 1) << dropped)
    repeats = np.where(rows.opens, 1, steps)
    bits = np.repeat(ticks, repeats)[:, None] >> np.arange(generator.LEVELS + 1) & 1
    layout = layout_of(None, rows, np.bitwise_count(ticks) * repeats)
    rungs = np.nonzero(bits)[1].astype(np.int32)
    return layout, np.pad(rungs, (0, len(layout.row) - len(rungs))), np.cumsum(bits.sum(1)) - 1


def _moves(rows: Rows, layout: Layout, rungs: Array) -> Moves:
    nodes = nodes_of(rows, layout)
    return Moves(rungs, nodes.opens, nodes.values, nodes.seen, nodes.live)


def _picked(random: np.random.Generator, odds: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """A column for each of the `owners`, by the odds in its row."""
    totals = np.cumsum(odds, 1)
    totals = totals / totals[:, -1:] + np.arange(len(odds))[:, None]
    found = np.searchsorted(totals.ravel(), owners + random.uniform(1e-12, 1 - 1e-12, len(owners)))
    return np.clip(found - owners * odds.shape[1], 0, odds.shape[1] - 1)


def _sharpened(random: np.random.Generator, nodes: np.ndarray, inner: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """States beside these nodes, in proportion to what each point gave its node of a row's density."""
    (used, owners), points = np.unique(nodes, return_inverse=True), inner.shape[1]
    beside = used[:, None] * points + np.arange(2 * points)
    odds = np.pad(np.exp(logs - logs.max()) + 1e-300, points)[beside] * np.append(
        shares_ahead(points), 1 - shares_ahead(points)
    )
    places = beside[owners, _picked(random, odds, owners)] - points + random.uniform(-0.5, 0.5, len(nodes))
    return np.interp(places, np.arange(inner.size), inner.ravel())


@record
class Lattice(Filter):
    name = "lattice"

    window: Window
    horizon: Array
    layout: Layout
    rungs: Array
    slack: Array  # the strain that it bears
    cells: int = static()
    points: int = static(default=0)  # between each two nodes, at which a row's density is taken

    def size(self, hidden: Hidden) -> int:
        return 1

    def stricter(self) -> "Lattice":
        return dataclasses.replace(self, slack=self.slack / LOOSE)

    def _inputs(self, hidden: Hidden, rows: Rows) -> tuple[Any, ...]:
        return hidden, self.window, self.horizon, _moves(rows, self.layout, self.rungs), self.cells, self.points

    def height(self, seed: Array, hidden: Hidden, rows: Rows) -> Height:
        result = _height(*self._inputs(hidden, rows))
        value, difference, strain = result if is_traced(result) else to_host(result)
        return Height(value, (_LEFT_OVER * difference) ** 2, strain < self.slack)

    def strain(self, hidden: Hidden, rows: Rows) -> float:
        return float(_height(*self._inputs(hidden, rows))[2])

    def score(self, seed: Array, hidden: Hidden, rows: Rows) -> tuple[float, Any]:
        (value, strain), gradient = _score(*self._inputs(hidden, rows))
        return float(value) if strain < 2 * LOOSE else -np.inf, gradient

    def _finer_laws(self, hidden: Hidden, rows: Rows, steps: int) -> tuple[Any, ...]:
        """No extrapolation helps a law, so it has twice the cells."""
        layout, rungs, ends = rungs_for(rows, float(self.horizon), steps)
        inputs = hidden, self.window, self.horizon, _moves(rows, layout, rungs), min(2 * self.cells, MOST_CELLS)
        return rungs, ends, *to_host(_laws(*inputs, self.points))

    def impossible_row(self, hidden: Hidden, rows: Rows) -> int | None:
        """The first that no state which the rows before leave open can give."""
        _, ends, *_, laws, _ = self._finer_laws(hidden, rows, 1)
        return int(np.argmax(lost)) if (lost := np.isnan(laws[ends]).any(1)).any() else None

    def paths(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        rungs, ends, borders, inner, _, laws, ladder = self._finer_laws(hidden, rows, max(steps, 1))
        random = np.random.default_rng(np.asarray(derive(seed, 0)))
        ends = ends if steps else ends[-1:]
        drawn, cells = np.empty((len(ends), samples), int), np.zeros(samples, int)
        places = dict(zip(ends.tolist(), range(len(ends)), strict=True))
        for node in range(ends[-1], ends[0] - 1, -1):
            later, owners = np.unique(cells, return_inverse=True)
            odds = laws[node].astype(float) * (ladder[rungs[node + 1]].T[later] if node < ends[-1] else np.ones((1, 1)))
            cells = _picked(random, odds, owners)
            if node in places:
                drawn[places[node]] = cells
        paths = np.interp(3 * drawn + 2 * random.uniform(size=drawn.shape), np.arange(borders.size), borders.ravel())
        shown = np.arange(len(rows))[0 if steps else -1 :]
        for place, row in enumerate(shown) if self.points else ():
            if rows.seen[row].any():
                logs = log_fits(hidden, rows.values[row, None].astype(inner.dtype), rows.seen[row, None], inner.ravel())
                paths[place * steps] = _sharpened(random, drawn[place * steps], inner, np.asarray(logs[0], float))
        return paths.T[..., None]

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        _, ends, borders, _, forecasts, *_ = self._finer_laws(hidden, rows, 1)
        states = np.broadcast_to(borders[:, 1:2], (len(rows), forecasts.shape[1], 1))
        return tails_over(seed, hidden, rows, states, forecasts[ends].astype(float))
