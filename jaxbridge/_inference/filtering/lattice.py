"""The filter for one dimension: the law of the state on the cells of a lattice, moved by the generator's matrices.

A duration is a sum of powers of two, each with its matrix, so irregular times cost a few products each. The likelihood
is extrapolated from two lattices, whose difference at each row shows whether they resolve it.

A row of data may be far sharper than a step. Its density is then averaged over points between the nodes, with the
weights of linear interpolation, so that the cells need only resolve the step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import law_maps, law_scan, matmul, per_law, scans_in_parallel, slope_maps
from ..._observations import Hidden
from ..._runtime import Array, branch, compiled_for, constant, handed_on, map_rows
from ..._scalar import Window, generator
from ..._sde import absorbing_ends
from .grids import StateGrid, grids_for, shares_ahead
from .modes import log_fits
from .timeline import BLOCK, Layout, Rows, layout_of, nodes_of, nodes_within, over_blocks

MOST_CELLS = 1024
BITS = 10  # of a duration
_TOLERANCE, _ROW_TOLERANCE = 0.6, 0.25  # for the two lattices' difference: in all, for 1,000 rows; and at one row
_AT_EDGE = 1e-4  # the probability that may lie in the outer cells
_CHUNK = 8  # nodes that an accelerator takes in turn


class NodeMoves(NamedTuple):
    """What is done at each node."""

    rung: Array  # of the ladder of matrices
    opens: Array
    values: Array
    seen: Array
    live: Array


def _forward(ladder: Array, first: Array, law: Array, fits: Array, rungs: Array, opens: Array) -> tuple[Array, ...]:
    """The last law; and at each node the law before its observation, and that observation's mean `fits`."""

    def advance(law: Array, node: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        forecast = jnp.where(node[2], first, matmul(law, ladder[node[1]]))
        total = jnp.sum(forecast * node[0])
        return forecast * node[0] / total, (forecast, total)

    maps = law_maps(lambda node: jnp.where(node[2], first, ladder[node[1]]) * node[0])
    lasts, (forecasts, totals) = law_scan(advance, law, (fits, rungs, opens), maps, _CHUNK)
    return lasts[-1], forecasts, totals


_passed = jax.custom_vjp(_forward)


def _backward(kept: tuple[Array, ...], slopes: tuple[Array, ...]) -> tuple[Any, ...]:
    """Automatic differentiation would add up a whole ladder of zeros at every node. Forecasts have no derivative."""
    (ladder, _, law, fits, rungs, opens), (_, forecasts, totals) = kept[:6], kept[6:]
    laws = forecasts * fits / totals[:, None]
    before = handed_on(law, laws)

    def look_back(later: Array, node: tuple[Array, ...]) -> tuple[Array, Array]:
        law, fit, total, rung, opens, of_total, *_ = node
        of_product = (later - jnp.sum(later * law)) / total + of_total
        return jnp.where(opens, 0, matmul(ladder[rung], of_product * fit)), of_product

    def reversal_of(node: tuple[Array, ...]) -> tuple[Array, ...]:
        law, _, total, rung, opens, of_total, before, forecast = node
        reversal = jnp.where(opens, 0, per_law(before[:, None] * ladder[rung], forecast))
        smoothed = jnp.sum(reversal * law, 1)
        return reversal - smoothed[:, None], smoothed * (of_total * total), before

    inputs = laws, fits, totals, rungs, opens, slopes[2], before, forecasts
    of_laws, of_products = law_scan(look_back, slopes[0], inputs, slope_maps(reversal_of, laws[-1]), _CHUNK, True)
    of_forecasts = of_products * fits

    def of_rung(rung: Array) -> Array:
        used = (rungs == rung) & ~opens
        return branch(used.any(), lambda: matmul(before.T * used, of_forecasts), lambda: jnp.zeros_like(ladder[0]))

    of_first = jnp.sum(of_forecasts * opens[:, None], 0)
    return map_rows(of_rung, jnp.arange(len(ladder))), of_first, of_laws[-1], of_products * forecasts, None, None


_passed.defvjp(lambda *inputs: ((result := _forward(*inputs)), (*inputs, *result)), _backward)


def _fits(hidden: Hidden, grid: StateGrid, block: NodeMoves) -> tuple[Array, Array]:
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
    to_lower, to_upper = (matmul(fits, share / share.sum()) for share in (1 - ahead, ahead))
    return jnp.hstack([to_lower[:, :1], (to_lower[:, 1:] + to_upper[:, :-1]) / 2, to_upper[:, -1:]]), peaks


def _filter(hidden: Hidden, grid: StateGrid, moves: NodeMoves, keep: bool) -> tuple[Any, ...]:
    """Each node's term, and its probability at the edges. To `keep` are the laws before and after, and the ladder."""
    ladder, first, outer = grid.ladder, grid.first, grid.outer

    def run(law: Array, block: NodeMoves) -> tuple[Array, tuple[Any, ...]]:
        fits, peaks = _fits(hidden, grid, block)
        law, forecasts, totals = _passed(ladder, first, law, fits, block.rung, block.opens)
        forecasts, laws = lax.stop_gradient((forecasts, forecasts * fits / totals[:, None]))
        terms, edges = (jnp.where(block.live, x, 0) for x in (jnp.log(totals) + peaks, jnp.sum(laws * outer, 1)))
        return law, (terms, edges, (forecasts, laws) if keep else None)

    cells, points = len(first), 0 if grid.inner is None else grid.inner.size
    most = nodes_within(cells**2 // _CHUNK + 4 * points) if scans_in_parallel(cells) else BLOCK
    terms, edges, laws = over_blocks(run, first, moves, moves.live, most=most)
    edge = jnp.maximum(edges.max(), jnp.sum(first * outer) * hidden.initial.is_stationary)
    return terms, edge, (*laws, ladder) if keep else None


def _extrapolated(
    hidden: Hidden, window: Window, horizon: Array, moves: NodeMoves, cells: int, points: int
) -> tuple[Array, ...]:
    """The log-likelihood, the lattices' difference, and the strain on them, which is 1 at their tolerances."""
    grids = grids_for(hidden, window, horizon, cells, points, (1, 2))
    (fine, edge, _), (coarse, *_) = (_filter(hidden, grid, moves, False) for grid in grids)
    changes = lax.stop_gradient(fine - coarse)
    difference = jnp.maximum(jnp.abs(changes.sum()), jnp.sqrt(jnp.sum(changes**2)))
    allowed = _TOLERANCE * jnp.maximum(jnp.sum(moves.seen.any(1)) / 1000, 1)
    strain = jnp.stack([difference / allowed, jnp.abs(changes).max() / _ROW_TOLERANCE, edge / _AT_EDGE]).max()
    return jnp.sum(fine + (fine - coarse) / 3), difference, strain


log_likelihood = compiled_for("cells", "points", effort="least")(_extrapolated)


@compiled_for("cells", "points", effort="least")
def score(hidden: Hidden, window: Window, horizon: Array, moves: NodeMoves, cells: int, points: int) -> Any:
    def value(params: Any) -> tuple[Array, Array]:
        return _extrapolated(hidden.at(params), window, horizon, moves, cells, points)[::2]

    return jax.value_and_grad(value, has_aux=True)(hidden.model.params)


@compiled_for("cells", "points", effort="least")
def laws_of(hidden: Hidden, window: Window, horizon: Array, moves: NodeMoves, cells: int, points: int) -> Any:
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


def moves_of(rows: Rows, layout: Layout, rungs: Array) -> NodeMoves:
    nodes = nodes_of(rows, layout)
    return NodeMoves(rungs, nodes.opens, nodes.values, nodes.seen, nodes.live)


def picked(random: np.random.Generator, odds: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """A column for each of the `owners`, by the odds in its row."""
    totals = np.cumsum(odds, 1)
    totals = totals / totals[:, -1:] + np.arange(len(odds))[:, None]
    found = np.searchsorted(totals.ravel(), owners + random.uniform(1e-12, 1 - 1e-12, len(owners)))
    return np.clip(found - owners * odds.shape[1], 0, odds.shape[1] - 1)


def sharpened(random: np.random.Generator, nodes: np.ndarray, inner: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """States beside these nodes, in proportion to what each point gave its node of a row's density."""
    (used, owners), points = np.unique(nodes, return_inverse=True), inner.shape[1]
    beside = used[:, None] * points + np.arange(2 * points)
    shares = np.append(shares_ahead(points), 1 - shares_ahead(points))
    odds = np.pad(np.exp(logs - logs.max()) + 1e-300, points)[beside] * shares
    places = beside[owners, picked(random, odds, owners)] - points + random.uniform(-0.5, 0.5, len(nodes))
    return np.interp(places, np.arange(inner.size), inner.ravel())
