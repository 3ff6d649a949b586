"""The filter for one dimension: the law of the state on the cells of a lattice, moved by the generator's matrices.

A duration is a sum of powers of two, each with its matrix, so irregular times cost a few products each. The likelihood
is extrapolated from two lattices, whose difference at each row shows whether they resolve it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._boundaries import bounded_window
from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import Array, branch, compiled_for, constant, float_type, is_traced, map_rows, record, static, to_host
from ..._scalar import Window, check_window, coefficients_at, find_window, generator, make_chart
from ..._sde import absorbing_ends, inner_domain, period_of
from .grids import Grid, grids_for
from .interface import Filter, Height, tails_over
from .timeline import Layout, Rows, layout_of, nodes_of, over_blocks

_CELLS, _LAST_RESORT = (128, 256, 512), (512, 1024)
_BITS = 10  # of a duration
_WIDEST_CELL = 0.75  # of the coarser lattice, in the deviations of a step and of the state
_TOLERANCE, _ROW_TOLERANCE = 0.6, 0.25  # for the two lattices' difference: in all, for 1,000 rows; and at one row
_AT_EDGE = 1e-4  # the probability that may lie in the outer cells
_LOOSE = 3.0  # how much more of each a plan bears once it is made
_LEFT_OVER = 0.05  # of that difference, the error that extrapolation leaves


class Moves(NamedTuple):
    """What is done at each node."""

    rung: Array  # of the ladder of matrices
    opens: Array
    values: Array
    seen: Array
    live: Array


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _forward(ladder: Array, first: Array, law: Array, fits: Array, rungs: Array, opens: Array) -> tuple[Array, ...]:
    """The last law; and at each node the law before its observation, and that observation's mean `fits`."""

    def advance(law: Array, own: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        forecast = jnp.where(own[2], first, _times(law, ladder[own[1]]))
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
        return jnp.where(opens, 0, _times(ladder[rung], of_forecast)), (of_product, of_forecast)

    inputs = laws, fits, totals, rungs, opens, *slopes[1:]
    of_law, (of_products, of_forecasts) = lax.scan(look_back, slopes[0], inputs, reverse=True)
    before = jnp.vstack([law, laws[:-1]])

    def of_rung(rung: Array) -> Array:
        used = (rungs == rung) & ~opens
        return branch(used.any(), lambda: _times(before.T * used, of_forecasts), lambda: jnp.zeros_like(ladder[0]))

    of_first = jnp.sum(of_forecasts * opens[:, None], 0)
    return map_rows(of_rung, jnp.arange(len(ladder))), of_first, of_law, of_products * forecasts, None, None


_passed.defvjp(lambda *inputs: ((result := _forward(*inputs)), (*inputs, *result)), _backward)


def _filter(hidden: Hidden, grid: Grid, moves: Moves, keep: bool) -> tuple[Any, ...]:
    """Each node's term, and its probability at the edges. To `keep` are the laws before and after, and the ladder."""
    (ladder, _, first, outer), states = grid, grid.states

    def log_fits(y: Array, seen: Array) -> Array:
        def at(states: Array, params: Any) -> Array:
            return jax.vmap(lambda x: hidden.law.log_density(y, seen, x, params))(states[:, None])

        if not any(absorbing_ends(hidden.model)):
            return at(states, hidden.model.params)
        # A law may be singular on the boundary itself, which would leave NaN in the gradient.
        ends = np.array([0, -1])
        finite = jnp.isfinite(at(*constant((states[ends], hidden.model.params))))
        logs = at(
            states.at[ends].set(jnp.where(finite, constant(states[ends]), states[np.array([1, -2])])),
            hidden.model.params,
        )
        return logs.at[ends].set(jnp.where(finite, logs[ends], -jnp.inf))

    def run(law: Array, block: Moves) -> tuple[Array, tuple[Any, ...]]:
        logs = jax.vmap(log_fits)(block.values, block.seen)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        peaks = lax.stop_gradient(logs.max(1))
        fits = jnp.exp(logs - peaks[:, None])
        law, forecasts, totals = _passed(ladder, first, law, fits, block.rung, block.opens)
        laws = lax.stop_gradient(forecasts * fits / totals[:, None])
        terms, edges = (jnp.where(block.live, own, 0) for own in (jnp.log(totals) + peaks, jnp.sum(laws * outer, 1)))
        return law, (terms, edges, (forecasts, laws) if keep else None)

    terms, edges, laws = over_blocks(run, first, moves, moves.live)
    edge = jnp.maximum(edges.max(), jnp.sum(first * outer) * hidden.initial.is_stationary)
    return terms, edge, (*laws, ladder) if keep else None


def _extrapolated(hidden: Hidden, window: Window, horizon: Array, moves: Moves, cells: int) -> tuple[Array, ...]:
    """The log-likelihood, the lattices' difference, and the strain on them, which is 1 at their tolerances."""
    grids = grids_for(hidden, window, horizon, cells, (1, 2))
    (fine, edge, _), (coarse, *_) = (_filter(hidden, grid, moves, False) for grid in grids)
    changes = lax.stop_gradient(fine - coarse)
    difference = jnp.maximum(jnp.abs(changes.sum()), jnp.sqrt(jnp.sum(changes**2)))
    allowed = _TOLERANCE * jnp.maximum(jnp.sum(moves.seen.any(1)) / 1000, 1)
    strain = jnp.stack([difference / allowed, jnp.abs(changes).max() / _ROW_TOLERANCE, edge / _AT_EDGE]).max()
    return jnp.sum(fine + (fine - coarse) / 3), difference, strain


_height = compiled_for("cells")(_extrapolated)


@compiled_for("cells")
def _score(hidden: Hidden, window: Window, horizon: Array, moves: Moves, cells: int) -> Any:
    def height(params: Any) -> tuple[Array, Array]:
        return _extrapolated(hidden.at(params), window, horizon, moves, cells)[::2]

    return jax.value_and_grad(height, has_aux=True)(hidden.model.params)


@compiled_for("cells")
def _laws(hidden: Hidden, window: Window, horizon: Array, moves: Moves, cells: int) -> Any:
    (grid,) = grids_for(hidden, window, horizon, cells, (1,))
    return grid.borders, *_filter(hidden, grid, moves, True)[2]


def _rungs(rows: Rows, horizon: float, steps: int) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The nodes for intervals in so many steps, each node's rung, and the nodes at which a step ends."""
    ticks = rows.duration / steps / horizon * 2**generator.LEVELS
    dropped = np.maximum(np.floor(np.log2(ticks)) - _BITS + 1, 0).astype(int)
    ticks = np.where(rows.opens, 1, np.maximum(np.round(ticks / 2.0**dropped).astype(int), 1) << dropped)
    repeats = np.where(rows.opens, 1, steps)
    bits = np.repeat(ticks, repeats)[:, None] >> np.arange(generator.LEVELS + 1) & 1
    layout = layout_of(rows.opens, np.bitwise_count(ticks) * repeats)
    rungs = np.nonzero(bits)[1].astype(np.int32)
    return layout, np.pad(rungs, (0, len(layout.row) - len(rungs))), np.cumsum(bits.sum(1)) - 1


def _moves(rows: Rows, layout: Layout, rungs: Array) -> Moves:
    nodes = nodes_of(rows, layout)
    return Moves(rungs, nodes.opens, nodes.values, nodes.seen, nodes.live)


@record
class Lattice(Filter):
    name = "lattice"

    window: Window
    horizon: Array
    layout: Layout
    rungs: Array
    slack: Array  # the strain that it bears
    cells: int = static()

    def size(self, hidden: Hidden) -> int:
        return 1

    def stricter(self) -> "Lattice":
        return dataclasses.replace(self, slack=self.slack / _LOOSE)

    def _inputs(self, hidden: Hidden, rows: Rows) -> tuple[Any, ...]:
        return hidden, self.window, self.horizon, _moves(rows, self.layout, self.rungs), self.cells

    def height(self, seed: Array, hidden: Hidden, rows: Rows) -> Height:
        result = _height(*self._inputs(hidden, rows))
        value, difference, strain = result if is_traced(result) else to_host(result)
        return Height(value, (_LEFT_OVER * difference) ** 2, strain < self.slack)

    def score(self, seed: Array, hidden: Hidden, rows: Rows) -> tuple[float, Any]:
        (value, strain), gradient = _score(*self._inputs(hidden, rows))
        return float(value) if strain < 2 * _LOOSE else -np.inf, gradient

    def _finer_laws(self, hidden: Hidden, rows: Rows, steps: int) -> tuple[Any, ...]:
        """No extrapolation helps a law, so it has twice the cells."""
        layout, rungs, ends = _rungs(rows, float(self.horizon), steps)
        inputs = hidden, self.window, self.horizon, _moves(rows, layout, rungs), min(2 * self.cells, _LAST_RESORT[-1])
        return rungs, ends, *to_host(_laws(*inputs))

    def paths(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        rungs, ends, borders, _, laws, ladder = self._finer_laws(hidden, rows, max(steps, 1))
        random, size = np.random.default_rng(np.asarray(derive(seed, 0))), laws.shape[1]
        ends = ends if steps else ends[-1:]
        drawn, cells = np.empty((len(ends), samples)), np.zeros(samples, int)
        places = dict(zip(ends.tolist(), range(len(ends)), strict=True))
        for node in range(ends[-1], ends[0] - 1, -1):
            later, owners = np.unique(cells, return_inverse=True)
            odds = laws[node].astype(float) * (ladder[rungs[node + 1]].T[later] if node < ends[-1] else np.ones((1, 1)))
            totals = np.cumsum(odds, 1)
            totals = totals / totals[:, -1:] + np.arange(len(later))[:, None]
            found = np.searchsorted(totals.ravel(), owners + random.uniform(1e-12, 1 - 1e-12, samples))
            cells = np.clip(found - owners * size, 0, size - 1)
            if node in places:
                drawn[places[node]] = 3 * cells + 2 * random.uniform(size=samples)
        return np.interp(drawn.T, np.arange(borders.size), borders.ravel())[..., None]

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        _, ends, borders, forecasts, *_ = self._finer_laws(hidden, rows, 1)
        states = np.broadcast_to(borders[:, 1:2], (len(rows), forecasts.shape[1], 1))
        return tails_over(seed, hidden, rows, states, forecasts[ends].astype(float))


def _window(hidden: Hidden, rows: Rows, mean: np.ndarray, spread: np.ndarray) -> Window | None:
    """For the states within some deviations of these means, and for all of a stationary law."""
    model, durations = hidden.model, np.array([rows.duration.min(), rows.duration.max()])
    lower, upper = inner_domain(model)
    below, above = np.minimum(3 * spread, 0.9 * (mean - lower)), np.minimum(3 * spread, 0.9 * (upper - mean))
    hull = np.array([np.min(mean - below), np.max(mean + above)])
    if hidden.initial.is_stationary:
        durations[1] *= 1e6
    window = find_window(model, hull.astype(float_type()), durations.astype(float_type()), free=True)
    return window if np.isnan(window.fault) and np.isfinite(window.mesh).all() else None


def _horizon(rows: Rows) -> float | None:
    """None if no one ladder spans the durations."""
    unit = np.median(rows.duration)
    horizon = unit * 2 ** np.ceil(np.log2(rows.duration.max() / unit) + 1e-3)
    return None if rows.duration.min() < horizon * 2.0 ** (_BITS - generator.LEVELS) else horizon


def _blank_plan(window: Window, rows: Rows, horizon: float) -> Lattice:
    return Lattice(window, np.asarray(horizon, float_type()), *_rungs(rows, horizon, 1)[:2], np.float32(_LOOSE), 0)


def planned_lattice(
    hidden: Hidden, rows: Rows, mean: Array, variance: Array, least_cells: int = 0, last_resort: bool = False
) -> Lattice | None:
    """None where no lattice resolves the steps and the observations. The moments are rough ones of each row's state.

    As a `last_resort` the lattice may be a slow one.
    """
    spread = np.sqrt(np.maximum(variance, 0))
    seen, horizon = rows.seen.any(1), _horizon(rows)
    if horizon is None:
        return None
    if (window := _window(hidden, rows, mean[seen], spread[seen])) is None:
        return None
    finest = np.quantile(spread[seen] / coefficients_at(hidden.model, mean[seen]).sigma, 0.1)
    finest = min(finest, np.sqrt(np.quantile(rows.duration, 0.25)))
    wanted = 2 * float(make_chart(constant(hidden.model), window).span) / (_WIDEST_CELL * finest + 1e-30)
    plan = _blank_plan(window, rows, horizon)
    sizes = [own for own in _CELLS if own >= max(wanted / (1 + (own == _CELLS[-1]) / 2), least_cells)]
    for cells in _LAST_RESORT[bool(sizes) :] if last_resort else sizes:
        if (plan := dataclasses.replace(plan, cells=cells)).stricter().height(None, hidden, rows).sound:
            return plan
    return None


def planned_chain(
    hidden: Hidden, rows: Rows, mean: Array, variance: Array, least_cells: int = 0, rough: bool = False
) -> Lattice:
    """Likewise for a model that absorbs or wraps around. No other filter serves it, so this is the best there is.

    A `rough` one only judges a first guess.
    """
    if (horizon := _horizon(rows)) is None:
        raise ValueError(
            "The longest time between two rows is over 8,000 times the shortest, which the lattice cannot span. Merge "
            "rows that are nearly simultaneous, or add rows of NaN in the long gaps."
        )
    model, first, spread = hidden.model, hidden.first_moments(), np.sqrt(np.maximum(variance, 0))
    mean, spread = np.append(mean, first[0]), np.append(spread, np.sqrt(first[1][0]))
    hull = np.clip([np.min(mean - 4 * spread), np.max(mean + 4 * spread)], *model.domain).astype(float_type())
    # The rough moments know no boundary, so paths may go farther from them than one step takes them.
    longest = rows.duration.max() * np.geomspace(1, max(np.ptp(rows.time) / rows.duration.max(), 4), 3)
    durations = np.stack([np.full(3, rows.duration.min()), longest], 1).astype(float_type())
    windows = [bounded_window(model, hull, own, free=True) for own in durations[: 1 if period_of(model) else 3]]
    check_window(windows[0])
    plans = [_blank_plan(own, rows, horizon) for own in windows if np.isnan(own.fault)]
    for cells in (own for own in (*_CELLS, _LAST_RESORT[-1]) if own >= least_cells):
        strains = []
        for plan in (plans := [dataclasses.replace(own, cells=cells) for own in plans]):
            strains.append(np.nan_to_num(_height(*plan._inputs(hidden, rows))[2], nan=np.inf))
            if strains[-1] < 1:
                return plan
        # Halving the cells quarters the strain, unless the data are impossible at these parameters.
        hopeless = min(strains) > 20 * _LOOSE * (_LAST_RESORT[-1] / cells) ** 2
        plans = [plans[place] for place in np.argsort(strains) if strains[place] <= 2 * min(strains)]
        if (rough or hopeless) and cells >= _CELLS[1]:
            break
    return plans[0]
