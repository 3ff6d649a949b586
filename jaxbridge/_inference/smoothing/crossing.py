"""Section 4.2: block updates of the hidden path, with the paper's own bridges as proposals.

1. Cut the series into blocks of 1 + Poisson observations, and hold the path at the cuts.
2. For every block at once, propose a spliced bridge between its two ends.
3. Accept it with the likelihood ratio of the block's observations, times T' / T. The paper leaves that factor out,
   which is right only for exact proposals.

The proposals ignore the data, so they serve only observations that say little against the path's own spread.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import derive, uniforms, walks
from ..._observations import Integrals
from ..._runtime import Array, power_of_two, record, static, to_host
from ..._scalar import fastest_rate, unit_process, walls
from ..._sde import Model
from ..splicing import Splicer, likely_hit, make_splicer
from .energy import PathTarget, joined, observation_energy, random_cuts, states_at

CROSSING_STEP = 0.08  # in the model's time scales; an interval is served up to twice that
# How much an observation says: the variance that the process adds to an integral in the interval's own time, over
# that of the noise. At this limit about a fifth of the shortest blocks are accepted.
MOST_INFORMATION = 10
_LENGTHS = np.array([2, 3, 4, 6, 8, 12, 16, 24])  # few, because they fix shapes


@record
class CrossingBlocks:
    served: Array  # for each interval
    splicer: Splicer
    mean_length: float = static()
    room: int = static()  # for so many blocks in a sweep


def information(data: Integrals, sigma: np.ndarray, noise_variance: Any) -> np.ndarray:
    """For each observation, from the diffusion coefficient there."""
    with np.errstate(all="ignore"):
        return np.where(data.seen > 0, sigma**2 * data.duration**3 / (noise_variance * data.noise_scale), 0)


def plan_blocks(model: Model, target: PathTarget, method: str, mean_length: float | None) -> CrossingBlocks | None:
    """Which intervals crossing serves, judged along the reference path; None if it serves none."""
    if method == "auto":
        return None
    chart, data, noise_variance, centre, _ = to_host(target)
    ends, step = np.stack([centre[:, 0], centre[:, -1]]), data.duration / (centre.shape[-1] - 1)
    rate = fastest_rate(chart, chart.drift, ends).max(0)
    known = information(data, np.asarray(states_at(target.chart, target.centre)[1]).mean(1), noise_variance)
    served = (data.linked > 0) & (known <= MOST_INFORMATION) & (rate * step <= 2 * CROSSING_STEP)
    served &= likely_hit(chart, ends, data.duration)[1] & ~walls.steps_graze(chart, ends, step)
    # A point between two intervals moves only if a block can hold both.
    served &= np.append(served[1:], False) | np.append(False, served[:-1])
    if not served.any():
        return None
    if mean_length is None:
        # Three times the time in which the data, or the drift, pull the path away from a free one.
        best = 3 / np.sqrt(np.mean((known + (rate * data.duration) ** 2)[served]) + 1e-9)
        mean_length = _LENGTHS[np.argmin(np.abs(np.log(_LENGTHS / best)))]
    mean_length = max(float(mean_length), 2.0)  # blocks of one would never move the points between intervals
    stretches, count = np.sum(np.diff(served, prepend=False) & served), len(served)
    room = int((count + 4 * np.sqrt(count)) / mean_length) + power_of_two(max(stretches, 8))
    splicer = make_splicer(unit_process(model, chart, reflects=True), method)
    return CrossingBlocks(served, splicer, mean_length, min(room, count))


def crossing_sweep(
    seed: Array, target: PathTarget, blocks: CrossingBlocks, offsets: Array, mean_length: Array
) -> tuple[Array, Array]:
    """New (chains, intervals, nodes) offsets, and the fraction of the chains in which each interval moved."""
    (chains, count, nodes), served = offsets.shape, blocks.served
    steps, place = nodes - 1, jnp.arange(count)
    longest = int(np.ceil(blocks.mean_length + 2 * np.sqrt(blocks.mean_length - 1)))

    # All blocks get the shape of the longest, by steps that take no time. The few that are longer still wait a sweep.
    cut = random_cuts(derive(seed, 0), count, mean_length)[:-1] | ~served | ~jnp.append(False, served[:-1])
    following = lax.cummin(jnp.append(jnp.where(cut, place, count)[1:], count), reverse=True)
    (first,) = jnp.nonzero(cut & served, size=blocks.room, fill_value=count - 1)
    length = following[first] - first
    usable = (jnp.arange(blocks.room) < jnp.sum(cut & served)) & (length <= longest)
    node = first[:, None] * steps + jnp.minimum(jnp.arange(longest * steps + 1), length[:, None] * steps)
    durations = jnp.diff(node) * target.data.duration[jnp.minimum(node[:, :-1] // steps, count - 1)] / steps

    y = target.centre + offsets
    clock = walks.Clock(jnp.tile(durations.T, chains), jnp.ones(chains * blocks.room))
    current = joined(y)[:, node].reshape(chains * blocks.room, -1)
    paths, log_ratio = blocks.splicer.proposed(derive(seed, 1), current, clock, jnp.tile(~usable, chains))

    block = jnp.clip(jnp.cumsum(cut & served) - 1, 0, blocks.room - 1)
    within = place - first[block]
    inside = served & usable[block] & (within >= 0) & (within < length[block])
    points = jnp.clip(within, 0, longest - 1)[:, None] * steps + jnp.arange(nodes)
    proposed = jnp.where(inside[:, None], paths.reshape(chains, blocks.room, -1)[:, block[:, None], points], y)
    gains = jnp.where(inside, observation_energy(target, y) - observation_energy(target, proposed), 0)
    gain = jax.ops.segment_sum(gains.T, block, blocks.room, indices_are_sorted=True).T + log_ratio.reshape(chains, -1)
    moves = (jnp.log(uniforms(seed, 0, gain.shape)) < gain)[:, block] & inside
    return jnp.where(moves[..., None], proposed - target.centre, offsets), moves.mean(0)
