"""The E-step for a discretely observed series."""

import functools
from collections.abc import Callable, Sequence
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
from ..parameters import flattened
from ..splicing import method_notes
from .surrogate import Evaluation, without_paths

BATCH = 2 * LEAST_PAIRS
_MOST_CELLS = 512


@record
class HeldPaths:
    """Reparametrised bridges that were drawn at the E-step's parameters, in batches of (intervals, samples)."""

    window: Window
    wanted: Array
    offsets: tuple[Array, ...]  # from the straight line, at the inner points
    log_weights: tuple[Array, ...]  # against exp(-action) there
    # Further sets of bridges are not held. They enter q as a linear term, the change that they made to its slope.
    repeats: int = static(default=1)
    tilt: Any = None
    level: float = 0.0  # a constant, which makes the height that of the log-likelihood


@record
class Expectation:
    """Weighted bridges for every interval, as `e_step` returns and `m_step` takes.

    Memory does not grow with their number: the default's are kept as a seed and redrawn when needed, and of
    spliced ones only so many are held. Intervals whose weights would be poor enter with their lattice density.

    Attributes:
        num_handed_over: The intervals that `method` could not serve, and left to the default.
    """

    model: Model
    _intervals: Intervals
    _seed: Array
    _allotments: tuple[Allotment, ...]
    num_samples: int = static()
    _devices: Devices = static()
    method: str = static(default="auto")
    num_handed_over: int = static(default=0)
    _held: HeldPaths | None = None

    def __repr__(self) -> str:
        sizes = f"intervals={len(self._intervals.duration)}, num_samples={self.num_samples}"
        return "\n".join([f"Expectation({self.model!r}, {sizes})", *method_notes(self.method, self.num_handed_over)])


def expect(
    seed: Array, model: Model, intervals: Intervals, samples: int, devices: Devices, rows: np.ndarray | None = None
) -> Expectation:
    """The default E-step, for all intervals or for these `rows`."""
    allotments = (
        () if rows is not None and not len(rows) else allocate(model, intervals, "auto", _MOST_CELLS, True, rows)
    )
    return Expectation(model, intervals, np.asarray(seed), tuple(allotments), -(-samples // BATCH) * BATCH, devices)


def _total(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.sum(leaves, axis=0, dtype=np.float64), *trees)


def _scaled(tree: Any, factor: float) -> Any:
    return jax.tree.map(lambda leaf: factor * np.asarray(leaf), tree)


def evaluate(expectation: Expectation, params: Any) -> Evaluation:
    model, held, devices = with_leaves(expectation.model, params), expectation._held, expectation._devices
    repeats = 1 if held is None else held.repeats
    samples, parts = expectation.num_samples // repeats, []
    for number, own in enumerate(expectation._allotments):
        intervals = select_rows(expectation._intervals, own.rows)
        if own.guide is None:
            parts.append(summed(_lattice_terms(own.cells), model, own.window, intervals, own.wanted))
        else:
            seed, guides = np.asarray(derive(expectation._seed, number)), [own.guide] * (samples // BATCH)
            parts.append(_weighed(_guided_weights, guides, seed, model, own.window, intervals, own.wanted, devices))
    if held is not None:
        intervals, seed = expectation._intervals, expectation._seed
        batches = [(intervals.duration, *batch) for batch in zip(held.offsets, held.log_weights, strict=True)]
        parts.append(_weighed(_held_weights, batches, seed, model, held.window, intervals, held.wanted, devices))
        if held.tilt is not None:
            rise = flattened(held.tilt) @ (flattened(params) - flattened(expectation.model.params))
            parts.append(without_paths(held.level + rise, functools.partial(_scaled, held.tilt)))
    weights = [part.log_weights.reshape(-1, samples // 2, 2) for part in parts]
    splits = np.cumsum([len(rows) for rows in weights])[:-1]

    def pullback(factors: np.ndarray, factor: float) -> Any:
        return _total([part.pullback(own, factor) for part, own in zip(parts, np.split(factors, splits), strict=True)])

    return Evaluation(sum(part.direct for part in parts), np.concatenate(weights), pullback, repeats)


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


def _guided_weights(seed: Array, table: girsanov.Potential, lines: girsanov.Lines, guide: girsanov.Guide) -> Array:
    return jnp.moveaxis(girsanov.log_weights(seed, table, lines, guide, LEAST_PAIRS), -1, 0)


def _held_weights(_: Array, table: girsanov.Potential, lines: girsanov.Lines, batch: tuple[Array, ...]) -> Array:
    duration, offsets, log_weights = batch
    return (log_weights - girsanov.skeleton_action(table, lines, duration, offsets.T).T).reshape(len(duration), -1, 2)


@compiled_for("weigh", "devices")
def _batch(
    weigh: Callable[..., Array],
    seed: Array,
    index: Array,
    geometry: tuple,
    batch: Any,
    factors: Array,
    devices: Devices,
) -> Any:
    """(intervals, pairs, 2) log weights of one batch or, given their `factors`, the gradient in the `geometry`."""

    def of_chunk(shared: tuple[Array, girsanov.Potential], chunk: tuple[Array, girsanov.Lines, Any, Any]) -> Any:
        (seed, table), (rows, lines, batch, factors) = shared, chunk

        def weights(table: girsanov.Potential, lines: girsanov.Lines) -> Array:
            return weigh(derive(seed, rows[0]), table, lines, batch)

        return weights(table, lines) if factors is None else jax.vjp(weights, table, lines)[1](factors)

    (table, lines), count = geometry, len(geometry[1].origin)
    chunks = in_chunks((jnp.arange(count), lines, batch, factors), tile_width(count))
    if factors is None:
        return from_chunks(spread_map(of_chunk, (derive(seed, index), table), chunks, devices), count)
    real = (jnp.arange(chunks[0].size) < count).reshape(*chunks[0].shape, 1, 1)
    tables, lines = spread_map(of_chunk, (derive(seed, index), table), (*chunks[:3], chunks[3] * real), devices)
    return jax.tree.map(lambda leaf: leaf.sum(0), tables), from_chunks(lines, count)


def each_batch(function: Callable[[int], Any], count: int, devices: Devices) -> list[Any]:
    """The results, on the host, of a compiled `function` of each batch's number. Several devices share each batch."""
    calls = [lambda index=index: to_host(local(function(index))) for index in range(count)]
    return in_threads(calls, 1 if len(devices) > 1 else None)


def _weighed(
    weigh: Callable[..., Array],
    batches: list[Any],
    seed: Array,
    model: Model,
    window: Window,
    intervals: Intervals,
    wanted: np.ndarray,
    devices: Devices,
) -> Evaluation:
    row, table = np.zeros(len(wanted), float_type()), np.zeros(CHART_CELLS + 1, float_type())
    nothing = girsanov.Potential(table, np.zeros((), float_type())), girsanov.Lines(row, row, row)
    geometry, _ = to_host(_geometry_and_pullback(model, window, intervals, nothing))

    def run(factors: Sequence[Any]) -> list[Any]:
        def one(index: int) -> Any:
            return _batch(weigh, seed, np.uint32(index), geometry, batches[index], factors[index], devices)

        return each_batch(one, len(batches), devices)

    def pullback(factors: np.ndarray, factor: float) -> Any:
        padded = np.zeros((len(wanted), *factors.shape[1:]), float_type())
        padded[wanted] = factors
        tables, slopes = _total(run(np.split(padded, len(batches), axis=1)))
        cotangent = tables, slopes._replace(log_base=factor * wanted)
        cotangent = jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), cotangent)
        return to_host(_geometry_and_pullback(model, window, intervals, cotangent)[1])

    weights = np.concatenate(run([None] * len(batches)), axis=1)[wanted].astype(np.float64)
    return Evaluation(float(np.sum(geometry[1].log_base[wanted], dtype=np.float64)), weights, pullback)


@compiled
def _states(seed: Array, chart: Chart, lines: girsanov.Lines, guide: girsanov.Guide) -> tuple[Array, Array]:
    table = girsanov.Potential(chart.potential, chart.spacing)
    offsets, _ = girsanov.antithetic_offsets(seed, guide, LEAST_PAIRS)
    weights = jax.nn.softmax(girsanov.log_weights(seed, table, lines, guide, LEAST_PAIRS).reshape(BATCH, -1), axis=0)
    return chart.state_at(girsanov.positions(lines, offsets)).reshape(girsanov.STEPS + 1, BATCH, -1), weights


@compiled
def _held_states(chart: Chart, geometry: tuple, batch: tuple[Array, ...]) -> tuple[Array, Array]:
    weights = jax.nn.softmax(_held_weights(None, geometry[0], geometry[1], batch).reshape(-1, BATCH), axis=1)
    return chart.state_at(girsanov.positions(geometry[1], batch[1].T)), weights.T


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
    if (held := expectation._held) is not None:
        geometry, stride = (
            girsanov.geometry(model, held.window, intervals),
            (held.offsets[0].shape[-1] + 1) // girsanov.STEPS,
        )
        batch = intervals.duration, held.offsets[0][:, :BATCH], held.log_weights[0][:, :BATCH]
        drawn = to_host(_held_states(make_chart(model, held.window), geometry, batch))
        states[..., held.wanted], weights[..., held.wanted] = (
            drawn[0][::stride, :, held.wanted],
            drawn[1][:, held.wanted],
        )
    return states, weights
