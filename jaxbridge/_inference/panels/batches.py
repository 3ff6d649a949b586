"""The log-likelihoods of many series, each at many parameters, from one compiled program.

The work is cut into *units* that are all alike: the intervals of exact values, or whole series for Kalman's filter.
Each lane of the program takes one unit and one vector of parameters.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import _general as general
from ..._runtime import (
    Array,
    capacity,
    compiled_for,
    in_threads,
    on_cpu,
    padded_indices,
    power_of_two,
    select_rows,
    to_host,
)
from ..._sde import Intervals, Model, is_general, with_leaves
from ..densities import closed_density
from ..filtering import BLOCK, Layout, Nodes, is_rounded, kalman_filter, nodes_of
from ..local import local_density
from ..parameters import as_function

_SLAB = 2**22  # numbers that the host holds for the lanes at one time


class Solutions(NamedTuple):
    """For each series and each of its vectors. A value is NaN where it cannot be had."""

    value: Array
    variance: Array
    gradient: Array = None


@dataclasses.dataclass(frozen=True)
class SeriesBatch:
    pieces: int = 1  # in which a linear model's coefficients are followed through an interval
    is_blind: bool = False  # whether those were set without a look at these coefficients
    is_careful: bool = False  # whether to spend rare and dear efforts on the lanes that need them

    def efforts(self) -> list[tuple[Any, float]]:
        """On the host, in turn. Each takes the lanes whose strain is still above its limit."""
        return [(None, 0)]

    def units(self, problem: Any) -> tuple[Any, Any, np.ndarray]:
        """What holds the parameters, the units, and how many of those each series has."""
        return problem.model, problem.intervals, np.diff(problem.borders)

    def lanes(self, units: Any, effort: Any) -> int:
        """On a CPU."""
        return max(4096 // self.pieces, 64)

    def solve(self, holder: Any, params: Any, units: Any, effort: Any) -> tuple[Array, Array, Array, Array]:
        """For each lane: the value, its variance, whether it is sound, and its error against what is tolerated."""
        raise NotImplementedError

    def traced(self, problem: Any, vectors: Array) -> Solutions:
        holder, units, counts = self.units(problem)
        owners, (count, nodes, size) = np.repeat(np.arange(len(counts)), counts), vectors.shape
        units = jax.tree.map(lambda leaf: jnp.repeat(leaf, nodes, 0), units)
        value, variance, sound, _ = _solved(self, holder, vectors[owners].reshape(-1, size), units, None)
        columns = jnp.where(sound, value, jnp.nan), variance
        return Solutions(*(jax.ops.segment_sum(x.reshape(-1, nodes), owners, count) for x in columns))

    def __call__(self, problem: Any, rows: np.ndarray, vectors: np.ndarray, derive: bool = False) -> Solutions:
        """On the host, for these series at (rows, nodes, parameters). With `derive`, also the gradients."""
        holder, units, counts = self.units(problem)
        units, flat = to_host(units), vectors.reshape(-1, vectors.shape[-1])
        firsts, counts = (np.repeat(x[rows], vectors.shape[1]) for x in (np.cumsum(counts) - counts, counts))
        totals = np.zeros((len(flat), 2 + derive * flat.shape[1]))
        slabs = np.cumsum(counts) * (totals.shape[1] + 8) // (_SLAB * (1 if on_cpu() else 8))
        for slab in np.split(np.arange(len(flat)), np.flatnonzero(np.diff(slabs)) + 1):
            owners, ends = np.repeat(slab, counts[slab]), np.cumsum(counts[slab])
            places = firsts[owners] + np.arange(len(owners)) - np.repeat(ends - counts[slab], counts[slab])
            if len(owners):
                results, used = self._in_lanes(holder, flat, owners, units, places, derive), counts[slab] > 0
                with np.errstate(invalid="ignore"):
                    totals[slab[used]] = np.add.reduceat(results, (ends - counts[slab])[used])
        totals = totals.reshape(*vectors.shape[:2], totals.shape[1])
        return Solutions(totals[..., 0], totals[..., 1], totals[..., 2:] if derive else None)

    def _in_lanes(
        self, holder: Any, flat: np.ndarray, owners: np.ndarray, units: Any, places: np.ndarray, derive: bool
    ) -> np.ndarray:
        results = np.full((len(owners), 3 + derive * flat.shape[1]), np.inf)

        def run(effort: Any, width: int, lanes: np.ndarray) -> None:
            padded, is_first = padded_indices(lanes, width), effort == self.efforts()[0][0]
            inputs = holder, flat[owners[padded]], select_rows(units, places[padded])
            # The rarer efforts make do with one program, and so do the batches that differ only on the host.
            table = _table(dataclasses.replace(self, is_careful=False), *inputs, effort, derive or not is_first)
            table = np.asarray(table)[: len(lanes), : results.shape[1]]
            is_better = is_first | (table[:, 2] < results[lanes, 2])
            results[lanes[is_better]] = table[is_better]

        for effort, limit in self.efforts():
            waiting, width = np.flatnonzero(results[:, 0] > limit), self.lanes(units, effort) * _width()
            calls = [
                functools.partial(run, effort, width, waiting[i : i + width]) for i in range(0, len(waiting), width)
            ]
            in_threads(calls[:1])  # which compiles for all
            in_threads(calls[1:])
        return results[:, 1:]


def _width() -> int:
    return 1 if on_cpu() else 64


def _solved(batch: SeriesBatch, holder: Any, vectors: Array, units: Any, effort: Any) -> tuple[Array, ...]:
    rebuild = as_function(getattr(holder, "model", holder))[1]
    return batch.solve(holder, jax.vmap(lambda vector: rebuild(vector).params)(vectors), units, effort)


@compiled_for("batch", "effort", "derive", effort="brisk")
def _table(batch: SeriesBatch, holder: Any, vectors: Array, units: Any, effort: Any, derive: bool) -> Array:
    """A row for each lane: its strain, its value, its variance, and any gradient."""

    def total(vectors: Array) -> tuple[Array, Array]:
        value, variance, sound, strain = _solved(batch, holder, vectors, units, effort)
        return value.sum(), jnp.stack([strain, jnp.where(sound, value, jnp.nan), variance], 1)

    return jnp.hstack(jax.grad(total, has_aux=True)(vectors)[::-1]) if derive else total(vectors)[1]


def _exactly(value: Array, sound: Array = np.True_) -> tuple[Array, Array, Array, Array]:
    return value, jnp.zeros_like(value), sound, jnp.zeros_like(value)


@dataclasses.dataclass(frozen=True)
class FormulaBatch(SeriesBatch):
    """For a closed form, or a linear model."""

    def solve(self, holder: Model, params: Any, units: Intervals, effort: None) -> tuple[Array, Array, Array, Array]:
        def of_lane(params: Any, interval: Intervals) -> tuple[Array, Array]:
            model, alone = with_leaves(holder, params), jax.tree.map(lambda leaf: leaf[None], interval)
            if not is_general(model):
                has_formula = model.closed_forms.log_transition_density is not None
                return (closed_density if has_formula else local_density)(model, alone)[0][0], jnp.array(True)
            is_fast = self.is_blind and general.outruns(model, alone, self.pieces)[0]
            return general.log_density(model, interval, self.pieces), jnp.logical_not(is_fast)

        return _exactly(*jax.vmap(of_lane)(params, units))


@dataclasses.dataclass(frozen=True)
class LocalBatch(SeriesBatch):
    """For any other model in one dimension whose ends reflect."""

    def efforts(self) -> list[tuple[Any, float]]:
        return [(("paths", 1), 0), (("lattice", 1), 1.5), *[(("paths", 3), 5), (("lattice", 2), 5)] * self.is_careful]

    def compile_ahead(self, problem: Any, vectors: np.ndarray) -> None:
        lanes = np.zeros(self.lanes(None, effort := self.efforts()[0][0]) * _width(), int)
        inputs = problem.model, vectors[lanes], select_rows(to_host(problem.intervals), lanes), effort
        in_threads([functools.partial(_table, self, *inputs, derive) for derive in (False, True)])

    def lanes(self, units: Any, effort: Any) -> int:
        return (368 if effort[0] == "paths" else 32) // effort[1] ** 2

    def solve(self, holder: Model, params: Any, units: Intervals, effort: Any) -> tuple[Array, Array, Array, Array]:
        return local_density(with_leaves(holder, params), units, True, effort)


@dataclasses.dataclass(frozen=True)
class EulerBatch(SeriesBatch):
    """One normal step for each interval, which is only good for finding starts."""

    def solve(self, holder: Model, params: Any, units: Intervals, effort: None) -> tuple[Array, Array, Array, Array]:
        def of_lane(params: Any, interval: Intervals) -> Array:
            model = with_leaves(holder, params)
            deviation = model._diffusion_at(interval.start) * jnp.sqrt(interval.duration)
            misfit = (interval.change - model._drift_at(interval.start) * interval.duration) / deviation
            return -(misfit**2) / 2 - jnp.log(deviation)

        return _exactly(jax.vmap(of_lane)(params, units))


@dataclasses.dataclass(frozen=True)
class FilterBatch(SeriesBatch):
    """For Kalman's filter. Every series is padded to the longest."""

    def units(self, problem: Any) -> tuple[Any, Nodes, np.ndarray]:
        lengths = np.array([len(one.times) for one in problem.series])
        room = capacity(lengths.max(), close=True)
        places = np.arange(room if room <= BLOCK else -(-room // BLOCK) * BLOCK)
        rows = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(places, lengths[:, None] - 1)
        ones, live = np.ones(rows.size, np.int32), places < lengths[:, None]
        nodes = nodes_of(problem.rows, Layout(rows.ravel(), 0 * ones, ones, ones, ones, 0 * ones, rows.size))
        nodes = jax.tree.map(lambda leaf: leaf.reshape(*rows.shape, *leaf.shape[1:]), nodes)
        changes = {"opens": nodes.opens | ~live, "closes": nodes.closes & live, "seen": nodes.seen & live[..., None]}
        return problem.hidden, dataclasses.replace(nodes, live=live, **changes), np.ones(len(lengths), int)

    def lanes(self, units: Nodes, effort: None) -> int:
        return int(np.clip(power_of_two(2**13 / self.pieces / min(units.live.shape[1], BLOCK)), 16, 256))

    def solve(self, holder: Any, params: Any, units: Nodes, effort: None) -> tuple[Array, Array, Array, Array]:
        def of_lane(params: Any, nodes: Nodes) -> tuple[Array, Array]:
            hidden, is_fast = holder.at(params), jnp.array(False)
            if self.is_blind and self.pieces > 1:
                states = jnp.tile(hidden.first_state().mean, (len(nodes.time), 1))
                steps = Intervals(states, states, 0 * states, nodes.step, nodes.time)
                is_fast = (general.outruns(hidden.model, steps, self.pieces) & ~nodes.opens).any()
            result = kalman_filter(hidden, nodes, self.pieces, in_turn=True)
            return result.term.sum(), ~(is_fast | is_rounded(result))

        return _exactly(*jax.vmap(of_lane)(params, units))
