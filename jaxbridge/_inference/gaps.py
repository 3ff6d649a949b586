"""Paths through exact values with gaps, for a model that absorbs or wraps around. No particles serve such a one."""

import itertools

import jax
import numpy as np
from jax import Array

from .._bridges import sample_bridges
from .._observations import Series
from .._paths import simulate
from .._runtime import check_memory, float_type
from .._sde import Model
from .results import fine_times
from .rounding import enough_precision


def through_gaps(key: Array, model: Model, one: Series, samples: int, steps: int) -> np.ndarray:
    """(samples, points) with so many `steps` between two rows: a bridge over each gap, and free paths at the end."""
    if (seen := np.flatnonzero(~np.isnan(one.values)))[0] > 0:
        raise ValueError(
            "values[0] is NaN, but with these boundaries the first exact value must be known. Drop the rows before it."
        )
    shown, keys = fine_times(one.times, steps), (jax.random.fold_in(key, index) for index in itertools.count())
    check_memory(24.0 * samples * len(shown), "Ask for fewer samples or steps.")
    paths, plain = np.empty((samples, len(shown)), float_type()), seen[:-1][np.diff(seen) == 1]
    with enough_precision(model, [one]) as model:
        if len(plain):
            intervals = one.values[plain], one.values[plain + 1], np.diff(one.times)[plain]
            bridges = sample_bridges(next(keys), model, *intervals, num_samples=samples, num_steps=steps)
            paths[:, steps * plain[:, None] + np.arange(steps + 1)] = np.swapaxes(bridges.paths, 0, 1)
        for first, last in itertools.pairwise(seen):
            if last > first + 1:
                points, ends = slice(steps * first, steps * last + 1), one.values[[first, last]]
                paths[:, points] = sample_bridges(
                    next(keys), model, *ends, times=shown[points], num_samples=samples
                ).paths
        after = slice(steps * seen[-1], None)
        paths[:, after] = simulate(next(keys), model, one.values[seen[-1]], shown[after], num_samples=samples)
    return paths
