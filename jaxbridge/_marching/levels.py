"""The meshes that are compiled for, from the first that is tried to the finest."""

import numpy as np

from .._general import breaks_within, has_breaks, level_for_time
from .._runtime import Array, constant, float_type, is_traced, power_of_two
from .._sde import Model, breaks_of
from .timing import COARSENINGS, Fineness, steps_between_breaks

_BLIND_BREAKS = 30  # that are allowed for in one solve, if its times are traced
_MOST_STEPS = 2**14


def least_steps(model: Model, start: Array, start_time: Array, duration: Array, has_target: bool) -> int:
    """For the breaks in these intervals. On the host, also for pulses and seasons that few steps would pass over."""
    model, start, start_time, duration = constant((model, start, start_time, duration))
    count = min(len(breaks_of(model)), _BLIND_BREAKS)
    if has_breaks(model) and not is_traced(start_time, duration):
        count = breaks_within(model, *(np.asarray(x, float_type()) for x in (start_time, duration)))[1].max()
    steps = 1.5 * COARSENINGS[-1] * steps_between_breaks(has_target) * (count + 1)
    if not is_traced(model, start, start_time, duration):
        columns = (np.ravel(x) for x in np.broadcast_arrays(start_time, duration, start))
        start_time, duration, start = (x.astype(float_type()) for x in columns)
        steps = max(steps, 2 * level_for_time(model, start_time, duration, start[:, None]).max())
    return power_of_two(min(steps, _MOST_STEPS))


def finenesses(meshes: tuple[Fineness, ...], least: int) -> list[Fineness]:
    """These, with steps that at least double from the `least` on."""
    return [Fineness(cells, min(max(steps, least << i), _MOST_STEPS)) for i, (cells, steps) in enumerate(meshes)]
