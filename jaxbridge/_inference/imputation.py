"""The path through exact values. Given those, the bridges between them are independent."""

import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from .._bridges import sample_bridges
from .._observations import Series
from .._paths import simulate
from .._runtime import SINGLE_DRAW_CHAINS, float_type
from .._sde import Model, is_general, state_shape
from .results import fine_times


def paths_through(key: Array, model: Model, times: np.ndarray, known: Series, samples: int, steps: int) -> np.ndarray:
    """(samples, points, ...) with so many `steps` between two `times`, at some of which the state is `known`."""
    if (seen := np.searchsorted(times, known.times))[0] > 0:
        raise ValueError(
            "values[0] is NaN, but a path that is absorbed or wraps around cannot be run backward from the first exact "
            "value. Drop the rows before it."
        )
    shown, keys = fine_times(times, steps), (jax.random.fold_in(key, index) for index in itertools.count())
    paths = np.empty((samples, len(shown), *state_shape(model)), float_type())
    # In a small call every row is the end of a chain of its own, so no row repeats another.
    parts = np.array_split(np.arange(samples), 1 if is_general(model) else -(-samples // SINGLE_DRAW_CHAINS))
    for gap in np.unique(np.diff(seen)):
        first = np.flatnonzero(np.diff(seen) == gap)
        points, begins = steps * seen[first, None] + np.arange(gap * steps + 1), known.times[first]
        ends, durations = (known.values[first], known.values[first + 1]), np.diff(known.times)[first]
        at = np.minimum(shown[points] - begins[:, None], durations[:, None])
        grid: dict[str, Any] = {"num_steps": steps} if gap == 1 else {"at": at}
        grid |= {"start_time": begins} if model.time_dependent else {}
        for rows in parts:
            drawn = sample_bridges(next(keys), model, *ends, durations, num_samples=len(parts[0]), **grid).paths
            paths[rows[:, None, None], points] = np.swapaxes(drawn, 0, 1)[: len(rows)]
    if (last := steps * seen[-1]) < len(shown) - 1:
        paths[:, last:] = simulate(next(keys), model, known.values[-1], shown[last:], num_samples=samples)
    paths[:, steps * seen] = known.values
    return paths
