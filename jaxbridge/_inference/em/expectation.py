"""The E-step for a discretely observed series."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import derive
from ..._runtime import (
    Array,
    Devices,
    compiled,
    compiled_for,
    float_type,
    from_chunks,
    in_chunks,
    in_threads,
    local,
    record,
    select_rows,
    spread_map,
    static,
    to_host,
)
from ..._scalar import CHART_CELLS, Chart, Window, make_chart
from ..._sde import Intervals, Model, with_leaves
from ..likelihood import LEAST_PAIRS, Allotment, allocate, closed_density, girsanov, lattice_density, tile_width
from .surrogate import Evaluation, without_paths

BATCH = 2 * LEAST_PAIRS
_MOST_CELLS = 512


@record
class Expectation:
    """Weighted bridges for every interval, as `e_step` returns and `m_step` takes.

    The bridges are kept as a seed and redrawn when needed, so memory does not grow with their number.
    Intervals whose weights would be poor enter with their density from the lattice instead.
    """

    model: Model
    _intervals: Intervals
    _seed: Array
    _allotments: tuple[Allotment, ...]
    num_samples: int = static()
    _devices: Devices = static()

    def __repr__(self) -> str:
        return f"Expectation({self.model!r}, intervals={len(self._intervals.duration)}, num_samples={self.num_samples})"


def expect(seed: Array, model: Model, intervals: Intervals, samples: int, devices: Devices) -> Expectation:
    allotments = tuple(allocate(model, intervals, "auto", _MOST_CELLS, for_scores=True))
    return Expectation(model, intervals, np.asarray(seed), allotments, -(-samples // BATCH) * BATCH, devices)


def _total(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.sum(leaves, axis=0, dtype=np.float64), *trees)


def _scaled(tree: Any, factor: float) -> Any:
    return jax.tree.map(lambda leaf: factor * np.asarray(leaf), tree)


def evaluate(expectation: Expectation, params: Any) -> Evaluation:
    model = with_leaves(expectation.model, params)
    parts = []
    for number, allotment in enumerate(expectation._allotments):
        intervals = select_rows(expectation._intervals, allotment.rows)
        if allotment.guide is None:
            parts.append(summed(_lattice_terms(allotment.cells), model, allotment.window, intervals, allotment.wanted))
        else:
            parts.append(
                _weighed(expectation, np.asarray(derive(expectation._seed, number)), model, allotment, intervals)
            )
    units = expectation.num_samples // 2
    weights = [part.log_weights.reshape(-1, units, 2) for part in parts]
    splits = np.cumsum([len(rows) for rows in weights])[:-1]

    def pullback(factors: np.ndarray, factor: float) -> Any:
        return _total([part.pullback(own, factor) for part, own in zip(parts, np.split(factors, splits), strict=True)])

    return Evaluation(sum(part.direct for part in parts), np.concatenate(weights), pullback)


@compiled_for("terms", effort="least")
def _terms_and_gradient(terms: Callable[..., Array], model: Model, *data: Any) -> tuple[Array, Any]:
    values, pullback = jax.vjp(lambda model: terms(model, *data), model)
    return values, pullback(jnp.ones_like(values))[0].params


def summed(terms: Callable[..., Array], model: Model, *data: Any) -> Evaluation:
    """The sum of `terms(model, *data)`. It is taken in float64, where differences of it keep their digits."""
    values, gradient = _terms_and_gradient(terms, model, *data)
    return without_paths(float(np.sum(np.asarray(values), dtype=np.float64)), functools.partial(_scaled, gradient))


def closed_terms(model: Model, intervals: Intervals) -> Array:
    return closed_density(model, intervals).log_density


@functools.cache
def _lattice_terms(cells: int) -> Callable[..., Array]:
    def terms(model: Model, window: Window, intervals: Intervals, wanted: Array) -> Array:
        return jnp.where(wanted, lattice_density(model, window, intervals, wanted, cells).log_density, 0)

    return terms


@compiled_for(effort="least")
def _geometry_and_pullback(model: Model, window: Window, intervals: Intervals, cotangent: Any) -> tuple[Any, Any]:
    """Both directions in one program, which halves the time spent compiling."""
    value, pullback = jax.vjp(lambda model: girsanov.geometry(model, window, intervals), model)
    return value, pullback(cotangent)[0].params


@compiled_for("devices")
def _batch(
    seed: Array,
    index: Array,
    table: girsanov.Potential,
    lines: girsanov.Lines,
    guide: girsanov.Guide,
    factors: Array,
    devices: Devices,
) -> Any:
    """The log weights of one batch of bridges or, given their `factors`, the gradient in the table and lines."""

    def of_chunk(
        shared: tuple[Array, girsanov.Potential], chunk: tuple[Array, girsanov.Lines, girsanov.Guide, Any]
    ) -> Any:
        rows, lines, guide, factors = chunk

        def weigh(table: girsanov.Potential, lines: girsanov.Lines) -> Array:
            return jnp.moveaxis(
                girsanov.log_weights(derive(shared[0], rows[0]), table, lines, guide, LEAST_PAIRS), -1, 0
            )

        return weigh(shared[1], lines) if factors is None else jax.vjp(weigh, shared[1], lines)[1](factors)

    count = len(lines.origin)
    chunks = in_chunks((jnp.arange(count), lines, guide, factors), tile_width(count))
    if factors is None:
        return from_chunks(spread_map(of_chunk, (derive(seed, index), table), chunks, devices), count)
    real = (jnp.arange(chunks[0].size) < count).reshape(*chunks[0].shape, 1, 1)
    tables, lines = spread_map(of_chunk, (derive(seed, index), table), (*chunks[:3], chunks[3] * real), devices)
    return jax.tree.map(lambda leaf: leaf.sum(0), tables), from_chunks(lines, count)


def _weighed(
    expectation: Expectation, seed: Array, model: Model, allotment: Allotment, intervals: Intervals
) -> Evaluation:
    guide = allotment.guide
    assert guide is not None
    devices, batches = expectation._devices, expectation.num_samples // BATCH
    row = np.zeros(len(allotment.rows), float_type())
    nothing = (
        girsanov.Potential(np.zeros(CHART_CELLS + 1, float_type()), np.zeros((), float_type())),
        girsanov.Lines(row, row, row),
    )
    (table, lines), _ = to_host(_geometry_and_pullback(model, allotment.window, intervals, nothing))

    def each_batch(factors: np.ndarray | None) -> list[Any]:
        def run(index: int) -> Any:
            own = None if factors is None else factors[:, index * LEAST_PAIRS : (index + 1) * LEAST_PAIRS]
            return to_host(local(_batch(seed, np.uint32(index), table, lines, guide, own, devices)))

        calls = [functools.partial(run, index) for index in range(batches)]
        return in_threads(calls) if len(devices) <= 1 else [call() for call in calls]

    def pullback(factors: np.ndarray, factor: float) -> Any:
        padded = np.zeros((len(allotment.rows), *factors.shape[1:]), float_type())
        padded[allotment.wanted] = factors
        tables, slopes = _total(each_batch(padded))
        cotangent = tables, slopes._replace(log_base=factor * allotment.wanted)
        cotangent = jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), cotangent)
        return to_host(_geometry_and_pullback(model, allotment.window, intervals, cotangent)[1])

    weights = np.concatenate(each_batch(None), axis=1)[allotment.wanted].astype(np.float64)
    return Evaluation(float(np.sum(lines.log_base[allotment.wanted], dtype=np.float64)), weights, pullback)


@compiled
def _states(seed: Array, chart: Chart, lines: girsanov.Lines, guide: girsanov.Guide) -> tuple[Array, Array]:
    table = girsanov.Potential(chart.potential, chart.spacing)
    offsets, _ = girsanov.antithetic_offsets(seed, guide, LEAST_PAIRS)
    weights = jax.nn.softmax(girsanov.log_weights(seed, table, lines, guide, LEAST_PAIRS).reshape(BATCH, -1), axis=0)
    return chart.state_at(girsanov.positions(lines, offsets)).reshape(girsanov.STEPS + 1, BATCH, -1), weights


def weighted_states(expectation: Expectation, params: Any) -> tuple[np.ndarray, np.ndarray]:
    """One batch of bridges, (points, samples, intervals), and their weights. Lattice intervals are straight."""
    model, intervals = with_leaves(expectation.model, params), expectation._intervals
    line = intervals.start + intervals.change * np.linspace(0, 1, girsanov.STEPS + 1, dtype=float_type())[:, None, None]
    states, weights = (np.repeat(line, BATCH, axis=1), np.full((BATCH, len(intervals.start)), 1 / BATCH, float_type()))
    for allotment in expectation._allotments:
        if allotment.guide is not None:
            _, lines = girsanov.geometry(model, allotment.window, select_rows(intervals, allotment.rows))
            drawn = to_host(_states(expectation._seed, make_chart(model, allotment.window), lines, allotment.guide))
            rows = allotment.rows[allotment.wanted]
            states[..., rows], weights[..., rows] = (x[..., allotment.wanted] for x in drawn)
    return states, weights
