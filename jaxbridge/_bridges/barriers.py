"""The probability that a bridge reaches a level, which no finite set of its points shows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._runtime import (
    array_module,
    as_numbers,
    constant,
    first_entry,
    float_type,
    is_traced,
    select_rows,
    verb,
    warn,
)
from .._scalar import default_centre
from .._sde import Intervals, Model, absorbed_side, check_scalar, period_of, valid_intervals, with_stand_ins
from .._tables import log_share_between
from .request import as_intervals


@verb
def barrier_probability(
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Array:
    """The probability that a bridge reaches either level, at any time.

    It is solved for, not simulated, to within about 0.001. `jax.grad` differentiates it. One table serves all intervals
    that share their levels. On a circle a level is met from either side. Under `jit`, a bad or unresolved value is NaN.

    Args:
        model: A one-dimensional model without time, with any boundaries.
        start: The state at the start.
        end: The state at the end.
        duration: The time between the two. It broadcasts with them, and with the levels, to a batch.
        lower: A level. A bridge with an end at or below it has reached it.
        upper: Likewise from above. Give at least one of the two.

    Returns:
        The probabilities, in the shape of the batch.

    Raises:
        ValueError: For any other model, an end outside the domain, no level, or levels in the wrong order.

    Warns:
        AccuracyWarning: If no table resolves some of the intervals.

    Example:
        >>> import jaxbridge as jb
        >>> price = jb.models.GeometricBrownian(mu=0.05, sigma=0.3)
        >>> round(float(jb.barrier_probability(price, 100, 105, 0.5, lower=85)), 3)
        0.217
    """
    check_scalar(model, "barrier_probability", any_boundaries=True)
    levels = _as_levels(lower, upper)
    batch, intervals = as_intervals(model, start, end, duration)
    try:
        shape = np.broadcast_shapes(batch, levels.shape[:-1])
    except ValueError:
        raise ValueError(
            f"The levels have the shape {levels.shape[:-1]}, which does not broadcast with the intervals' {batch}."
        ) from None
    if 0 in shape:
        return jnp.zeros(shape)
    intervals = select_rows(
        intervals, np.broadcast_to(np.arange(len(intervals.duration)).reshape(batch), shape).ravel()
    )
    is_shared = levels.size == 2 and period_of(model) is None
    levels = array_module(levels).broadcast_to(levels, (*shape, 2)).reshape(-1, 2)
    if period_of(model) is not None:
        intervals, levels = _on_arcs(model, intervals, levels)
    ends = array_module(intervals).stack([intervals.start, intervals.end], 1)
    clear = ((ends > levels[:, :1]) & (ends < levels[:, 1:])).all(1)
    moving = absorbed_side(model, intervals.start) == 0
    if is_traced(model, intervals, levels):
        logs: Any = _in_program(model, intervals, levels, clear & moving, is_shared)
    else:
        logs = _from_host(model, intervals, levels, clear & moving)
    numbers = array_module(logs)
    probabilities = numbers.where(clear, -numbers.expm1(numbers.minimum(logs, 0)), 1 + 0 * logs)
    return jax.device_put(numbers.abs(probabilities).reshape(shape))


def _as_levels(lower: Any, upper: Any) -> Any:
    """(..., 2), with an infinite level for one that is left out."""
    if lower is None and upper is None:
        raise ValueError("Give barrier_probability a level: lower=, upper= or both.")
    pair = [
        np.array(none) if level is None or (isinstance(level, float) and level == none) else as_numbers(name, level)
        for name, level, none in (("lower", lower, -np.inf), ("upper", upper, np.inf))
    ]
    try:
        pair = array_module(pair).broadcast_arrays(*pair)
    except ValueError:
        raise ValueError(f"The shapes of lower {pair[0].shape} and upper {pair[1].shape} do not broadcast.") from None
    if not is_traced(pair) and (bad := pair[0] >= pair[1]).any():
        raise ValueError(f"{first_entry('lower', pair[0], bad)} is not below {first_entry('upper', pair[1], bad)}.")
    return array_module(pair).stack(pair, -1).astype(float_type())


def _on_arcs(model: Model, intervals: Intervals, levels: Any) -> tuple[Intervals, Any]:
    """The nearest images of the levels on either side of each start, and of its end above the lower one."""
    numbers, period = array_module(intervals, levels), model.domain[1] - model.domain[0]
    levels = numbers.where(numbers.isfinite(levels), levels, levels[:, ::-1])
    turns = numbers.floor((intervals.start[:, None] - levels) / period)
    lower, upper = (levels + period * turns).max(1), (levels + period * (turns + 1)).min(1)
    end = intervals.end - period * numbers.floor((intervals.end - lower) / period)
    return dataclasses.replace(intervals, end=end), numbers.stack([lower, upper], 1)


def _from_host(model: Model, intervals: Intervals, levels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    logs, doubtful, rows = np.zeros(len(wanted), float_type()), np.zeros(len(wanted), bool), np.flatnonzero(wanted)
    pairs, owners = np.unique(levels[rows], axis=0, return_inverse=True)
    for number, pair in enumerate(pairs):
        members = rows[owners.ravel() == number]
        logs[members], doubtful[members] = log_share_between(model, select_rows(intervals, members), pair)
    if (doubtful := doubtful | np.isnan(logs)).any():
        warn(
            f"The probability of reaching a level may be inaccurate for {doubtful.sum()} of {doubtful.size} intervals: "
            "a coefficient jumps or changes too fast, or the end cannot be reached. Check the parameters."
        )
    return logs


def _in_program(model: Model, intervals: Intervals, levels: Array, wanted: Array, is_shared: bool) -> Array:
    def solved(intervals: Intervals, pair: Array, wanted: Array) -> Array:
        # A level that no interval is clear of might leave no room for a table.
        pair = jnp.where(wanted.any(), pair, np.array([-np.inf, np.inf], pair.dtype))
        logs, doubtful = log_share_between(model, with_stand_ins(intervals, wanted, default_centre(model)), pair)
        return jnp.where(wanted, logs * jnp.where(doubtful, jnp.nan, 1), 0)

    valid = valid_intervals(*constant((model, intervals))) & (levels[:, 0] < levels[:, 1])
    if is_shared:
        logs = solved(intervals, jnp.asarray(levels[0]), wanted & valid)
    else:
        alone = jax.tree.map(lambda leaf: leaf[:, None], (intervals, wanted & valid))
        logs = lax.map(jax.checkpoint(lambda inputs: solved(*inputs)), (alone[0], levels, alone[1]))[:, 0]
    return logs * jnp.where(valid, 1, jnp.nan)
