"""The log-likelihoods of many series, each at many parameters, from one compiled program.

The work is cut into *units* that are all alike: the intervals of exact values, or whole series for Kalman's filter.
Each lane of the program takes one unit and one vector of parameters.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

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
from ..._sde import Intervals, Model, is_general, is_linear, with_leaves
from ..densities import closed_density
from ..filtering import BLOCK, Layout, Nodes, kalman_filter, nodes_of
from ..local import local_density
from ..parameters import as_function

_SLAB = 2**22  # numbers that the host holds for the lanes at one time


class Solutions(NamedTuple):
    """For each series and each of its vectors. A value is NaN where it cannot be had."""

    value: Array
    variance: Array
    gradient: Array = None


@dataclasses.dataclass(frozen=True)
class Batch:
    pieces: int = 1  # in which a linear model's coefficients are followed through an interval
    is_blind: bool = False  # whether those were set without a look at these coefficients

    efforts: ClassVar[tuple[Any, ...]] = (None,)  # Each takes the lanes that the one before left unsettled.

    def units(self, problem: Any) -> tuple[Any, Any, np.ndarray]:
        """What holds the parameters, the units, and how many of those each series has."""
        return problem.model, problem.intervals, np.diff(problem.borders)

    def lanes(self, units: Any, effort: Any) -> int:
        """On a CPU."""
        return max(4096 // self.pieces, 64)

    def solve(self, holder: Any, params: Any, units: Any, effort: Any) -> tuple[Array, Array, Array, Array]:
        """For each lane: the value, its variance, whether it is sound, and whether more effort would be wasted."""
        raise NotImplementedError

    def traced(self, problem: Any, vectors: Array) -> Solutions:
        holder, units, counts = self.units(problem)
        owners, (count, nodes, size) = np.repeat(np.arange(len(counts)), counts), vectors.shape
        units = jax.tree.map(lambda leaf: jnp.repeat(leaf, nodes, 0), units)
        effort = self.efforts[min(1, len(self.efforts) - 1)]
        value, variance, sound, _ = _solved(self, holder, vectors[owners].reshape(-1, size), units, effort)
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
        results, waiting = np.empty((len(owners), 2 + derive * flat.shape[1])), np.arange(len(owners))

        def run(effort: Any, width: int, lanes: np.ndarray) -> np.ndarray:
            padded = padded_indices(lanes, width)
            # The rarer efforts make do with one program.
            inputs = holder, flat[owners[padded]], select_rows(units, places[padded])
            table = np.asarray(_table(self, *inputs, effort, derive or effort != self.efforts[0]))[: len(lanes)]
            results[lanes] = table[:, 1 : 1 + results.shape[1]]
            return lanes[table[:, 0] == 0]

        for effort in self.efforts:
            width = self.lanes(units, effort) * (1 if on_cpu() else 64)
            calls = [
                functools.partial(run, effort, width, waiting[i : i + width]) for i in range(0, len(waiting), width)
            ]
            # The first call compiles for all.
            waiting = np.concatenate([calls[0](), *in_threads(calls[1:])]) if calls else waiting
        return results


def _solved(batch: Batch, holder: Any, vectors: Array, units: Any, effort: Any) -> tuple[Array, ...]:
    rebuild = as_function(getattr(holder, "model", holder))[1]
    return batch.solve(holder, jax.vmap(lambda vector: rebuild(vector).params)(vectors), units, effort)


@compiled_for("batch", "effort", "derive", effort="least")
def _table(batch: Batch, holder: Any, vectors: Array, units: Any, effort: Any, derive: bool) -> Array:
    """A row for each lane: whether it is settled, its value, its variance, and any gradient."""

    def total(vectors: Array) -> tuple[Array, Array]:
        value, variance, sound, settled = _solved(batch, holder, vectors, units, effort)
        return value.sum(), jnp.stack([settled, jnp.where(sound, value, jnp.nan), variance], 1)

    return jnp.hstack(jax.grad(total, has_aux=True)(vectors)[::-1]) if derive else total(vectors)[1]


def _exactly(value: Array, sound: Array = np.True_) -> tuple[Array, Array, Array, Array]:
    return value, jnp.zeros_like(value), sound, jnp.ones(len(value), bool)


@dataclasses.dataclass(frozen=True)
class FormulaBatch(Batch):
    """For a closed form, or a linear model."""

    def solve(self, holder: Model, params: Any, units: Intervals, effort: None) -> tuple[Array, Array, Array, Array]:
        def of_lane(params: Any, interval: Intervals) -> tuple[Array, Array]:
            model, alone = with_leaves(holder, params), jax.tree.map(lambda leaf: leaf[None], interval)
            if not is_general(model):
                return closed_density(model, alone)[0][0], jnp.array(True)
            is_fast = self.is_blind and general.varies_fast(model, alone, self.pieces)[0]
            return general.log_density(model, interval, self.pieces), jnp.logical_not(is_fast)

        return _exactly(*jax.vmap(of_lane)(params, units))


@dataclasses.dataclass(frozen=True)
class LocalBatch(Batch):
    """For any other model in one dimension whose ends reflect."""

    efforts: ClassVar[tuple[Any, ...]] = ((True, 1), (False, 1), (False, 2))  # whether rough, and how fine

    def lanes(self, units: Any, effort: Any) -> int:
        return 512 if effort[0] else 32 // effort[1] ** 2

    def solve(self, holder: Model, params: Any, units: Intervals, effort: Any) -> tuple[Array, Array, Array, Array]:
        value, variance, sound, strain = local_density(with_leaves(holder, params), units, True, *effort)
        return value, variance, sound, is_linear(holder) | ~(strain > (1 if effort[0] else 8))


@dataclasses.dataclass(frozen=True)
class EulerBatch(Batch):
    """One normal step for each interval, which is only good for finding starts."""

    def solve(self, holder: Model, params: Any, units: Intervals, effort: None) -> tuple[Array, Array, Array, Array]:
        def of_lane(params: Any, interval: Intervals) -> Array:
            model = with_leaves(holder, params)
            deviation = model._diffusion_at(interval.start) * jnp.sqrt(interval.duration)
            misfit = (interval.change - model._drift_at(interval.start) * interval.duration) / deviation
            return -(misfit**2) / 2 - jnp.log(deviation)

        return _exactly(jax.vmap(of_lane)(params, units))


@dataclasses.dataclass(frozen=True)
class FilterBatch(Batch):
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
                is_fast = (general.varies_fast(hidden.model, steps, self.pieces) & ~nodes.opens).any()
            return kalman_filter(hidden, nodes, self.pieces).term.sum(), ~is_fast

        return _exactly(*jax.vmap(of_lane)(params, units))
