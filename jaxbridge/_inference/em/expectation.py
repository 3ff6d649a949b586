"""The E-step for exact values in one dimension.

Each interval gets Gaussian bridges in Lamperti space, which Girsanov's weights make exact. What is held fixed is each
bridge's offset from the straight line between its ends, as in Section 4.1, so the diffusion coefficient can be learnt
too. An interval whose weights would be poor enters q with its density from the lattice, and has nothing missing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from ..._numerics import derive, log_mean_weight
from ..._runtime import (
    Array,
    Devices,
    agreed,
    capacity,
    compiled,
    compiled_for,
    float_type,
    is_shared,
    padded_rows,
    record,
    select_rows,
    static,
    to_host,
    warn,
)
from ..._scalar import Chart, Window, blank_window, make_chart
from ..._sde import Intervals, Model, with_leaves
from ..densities import (
    FEW_INTERVALS,
    LEAST_PAIRS,
    Allotment,
    Estimate,
    allocate,
    allotted_estimate,
    closed_density,
    doubts_about,
    enough_samples,
    girsanov,
    lattice_density,
)
from ..parameters import flattened
from ..splicing import method_notes
from .surrogate import Evaluation, without_paths
from .weighing import has_few_parameters, total_of, weighed

BATCH = 2 * LEAST_PAIRS
_MOST_CELLS = 512
_MOST_BATCHED_INTERVALS = 2**15  # With more work, programs of its own repay their compilation.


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
    level: float = 0.0  # a constant, which makes its value that of the log-likelihood


@record
class Expectation:
    """Weighted bridges for every interval, as `e_step` returns them and `m_step` takes them.

    Memory does not grow with their number: many of the default's are kept as a seed and redrawn when needed, and of
    spliced ones only so many are held. Intervals whose weights would be poor enter with their lattice density.

    Attributes:
        model: The one at whose parameters they were drawn.
        num_samples: Bridges for each interval.
        method: The one that was asked for.
        num_handed_over: The intervals that `method` could not serve, and left to the default.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, times = jax.random.key(0), np.arange(500) / 4
        >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> expectation = jb.e_step(key, model, times, values, num_samples=32)
        >>> expectation.num_samples, expectation.num_handed_over
        (32, 0)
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
    _proposals: tuple[list[Any], ...] = ()  # the batches of each allotment
    _whole: Any = None  # a likelihood and its problem, where that likelihood is q itself

    def _retrace(self) -> None:
        self.model._retrace()

    def __repr__(self) -> str:
        sizes = f"intervals={len(self._intervals.duration)}, num_samples={self.num_samples}"
        return "\n".join([f"Expectation({self.model!r}, {sizes})", *method_notes(self.method, self.num_handed_over)])


def expect(
    seed: Array, model: Model, intervals: Intervals, samples: int, devices: Devices, rows: np.ndarray | None = None
) -> Expectation:
    """The default E-step, for all intervals or for these `rows`."""
    is_empty = rows is not None and not len(rows)
    allotments = () if is_empty else allocate(model, intervals, "auto", _MOST_CELLS, True, rows)
    seed, batches = np.asarray(seed), -(-samples // BATCH)
    proposals = tuple(
        _proposals(derive(seed, number), model, part.guide, batches) for number, part in enumerate(allotments)
    )
    return Expectation(model, intervals, seed, tuple(allotments), batches * BATCH, devices, _proposals=proposals)


class _Drawn(NamedTuple):
    """A batch of proposals, with the intervals along the first axis."""

    duration: Array
    offsets: Array
    log_odds: Array


def _proposals(seed: Array, model: Model, guide: girsanov.NormalGuide | None, batches: int) -> list[Any]:
    """A few are drawn once, by NumPy, which spares a compilation. For many, the guide stands for each batch."""
    if guide is None or batches * len(guide.duration) > _MOST_BATCHED_INTERVALS or not has_few_parameters(model):
        return [guide] * batches
    noise = np.random.default_rng(seed).standard_normal((batches, girsanov.STEPS - 1, LEAST_PAIRS, len(guide.duration)))
    drawn = (girsanov.mirrored_offsets(guide, normals) for normals in noise)
    return [_Drawn(guide.duration, *(np.moveaxis(x, -1, 0).copy() for x in batch)) for batch in drawn]


def evaluate(expectation: Expectation, params: Any) -> Evaluation:
    if expectation._whole is not None:
        likelihood, problem = expectation._whole
        return likelihood.evaluate(expectation._seed, problem.at(params))
    held, devices = expectation._held, expectation._devices
    model = with_leaves(expectation.model, params := agreed(params, devices))
    repeats = 1 if held is None else held.repeats
    samples, parts = expectation.num_samples // repeats, []
    for number, allotment in enumerate(expectation._allotments):
        intervals = select_rows(expectation._intervals, allotment.rows)
        if allotment.guide is None:
            parts.append(summed(_lattice_terms(allotment.cells), model, allotment.window, intervals, allotment.wanted))
        else:
            seed, guides = derive(expectation._seed, number), expectation._proposals[number]
            inputs = seed, model, allotment.window, intervals, allotment.wanted, devices
            parts.append(weighed(_guided_weights, guides, *inputs)[0])
    if held is not None:
        intervals, seed = expectation._intervals, expectation._seed
        batches = [(intervals.duration, *batch) for batch in zip(held.offsets, held.log_weights, strict=True)]
        parts.append(weighed(_held_weights, batches, seed, model, held.window, intervals, held.wanted, devices)[0])
        if held.tilt is not None:
            rise = flattened(held.tilt) @ (flattened(params) - flattened(expectation.model.params))
            parts.append(without_paths(held.level + rise, lambda: held.tilt))
    weights = [part.log_weights.reshape(-1, samples // 2, 2) for part in parts]
    splits = np.cumsum([len(rows) for rows in weights])[:-1]

    def pullback(factors: np.ndarray, factor: float) -> Any:
        pairs = zip(parts, np.split(factors, splits), strict=True)
        return agreed(total_of([flattened(part.pullback(rows, factor)) for part, rows in pairs]), devices)

    return Evaluation(agreed(sum(part.direct for part in parts), devices), np.concatenate(weights), pullback, repeats)


@compiled_for("terms", effort="least")
def _terms_and_gradient(terms: Callable[..., Array], model: Model, *data: Any) -> tuple[Array, Any]:
    values, pullback = jax.vjp(lambda model: terms(model, *data), model)
    return values, pullback(jnp.ones_like(values))[0].params


def summed(terms: Callable[..., Array], model: Model, *data: Any) -> Evaluation:
    """The sum of `terms(model, *data)`. It is taken in float64, where differences of it keep their digits."""
    values, gradient = _terms_and_gradient(terms, model, *data)
    return without_paths(float(np.sum(np.asarray(values), dtype=np.float64)), lambda: gradient)


def closed_terms(model: Model, intervals: Intervals, wanted: Array = True) -> Array:
    return jnp.where(wanted, closed_density(model, intervals).log_density, 0)


@functools.cache
def _lattice_terms(cells: int) -> Callable[..., Array]:
    def terms(model: Model, window: Window, intervals: Intervals, wanted: Array) -> Array:
        return jnp.where(wanted, lattice_density(model, window, intervals, wanted, cells).log_density, 0)

    return terms


def _guided_weights(seed: Array, table: girsanov.Potential, lines: girsanov.Lines, batch: Any) -> Array:
    if not isinstance(batch, _Drawn):
        return jnp.moveaxis(girsanov.log_weights(seed, table, lines, batch, LEAST_PAIRS), -1, 0)
    action = girsanov.action(table, lines, batch.duration, jnp.moveaxis(batch.offsets, 0, -1))
    return batch.log_odds - jnp.moveaxis(action, -1, 0)


def _held_weights(_: Array, table: girsanov.Potential, lines: girsanov.Lines, batch: tuple[Array, ...]) -> Array:
    duration, offsets, log_weights = batch
    return (log_weights - girsanov.skeleton_action(table, lines, duration, offsets.T).T).reshape(len(duration), -1, 2)


def compile_ahead(model: Model, intervals: Intervals, devices: Devices) -> None:
    """Compile what the default E-step will most likely need for these intervals. Only shapes matter here."""
    size, zero = capacity(len(intervals.duration)), np.zeros(0, float_type())
    if len(intervals.duration) > FEW_INTERVALS and not is_shared(devices):
        rows, guide = padded_rows(intervals, size), girsanov.NormalGuide(*[np.resize(zero, size)] * 4)
        window, seed, wanted = blank_window(), np.zeros(2, np.uint32), np.zeros(size, bool)
        weighed(_guided_weights, _proposals(seed, model, guide, 1), seed, model, window, rows, wanted, devices)


def log_densities(seed: Array, model: Model, intervals: Intervals) -> Estimate:
    """The log density of each interval, by the programs that EM has compiled anyway unless that would be slow."""
    count, allotments = len(intervals.duration), allocate(model, intervals, "auto")
    for doubt in doubts_about(allotments, "auto"):
        warn(doubt)
    total, batches = np.zeros((2, count)), 1
    for number, allotment in enumerate(allotments):
        rows = select_rows(intervals, allotment.rows)
        if allotment.guide is None:
            solved = lattice_density(model, allotment.window, rows, allotment.wanted, allotment.cells)
            found = np.asarray(solved)[:, allotment.wanted]
        else:
            found = _mean_weights(derive(seed, number), model, allotment, rows, 1)
            batches = enough_samples(count, np.nansum(found[1]) * count / allotment.wanted.sum()) // BATCH
            if batches * count > _MOST_BATCHED_INTERVALS:
                return to_host(allotted_estimate(seed, model, intervals, tuple(allotments), batches * BATCH))
            found = _mean_weights(derive(seed, number), model, allotment, rows, batches) if batches > 1 else found
        total[:, allotment.rows[allotment.wanted]] = found
    return Estimate(*total)


def _mean_weights(seed: Array, model: Model, allotment: Allotment, rows: Intervals, batches: int) -> np.ndarray:
    guides = _proposals(seed, model, allotment.guide, batches)
    evaluation, log_bases = weighed(_guided_weights, guides, seed, model, allotment.window, rows, allotment.wanted, ())
    units = logsumexp(evaluation.log_weights, axis=2, b=0.5)
    log_mean, variance = log_mean_weight([logsumexp(power * units, axis=1) for power in (1, 2)], units.shape[1])
    return np.stack([log_bases + log_mean, np.maximum(variance, 0)])


@compiled
def _states(seed: Array, chart: Chart, lines: girsanov.Lines, guide: girsanov.NormalGuide) -> tuple[Array, Array]:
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
        geometry = girsanov.geometry(model, held.window, intervals)
        stride = (held.offsets[0].shape[-1] + 1) // girsanov.STEPS
        batch = intervals.duration, held.offsets[0][:, :BATCH], held.log_weights[0][:, :BATCH]
        drawn = to_host(_held_states(make_chart(model, held.window), geometry, batch))
        states[..., held.wanted] = drawn[0][::stride, :, held.wanted]
        weights[..., held.wanted] = drawn[1][:, held.wanted]
    return states, weights
