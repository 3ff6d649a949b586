"""`simulate`: check, step, and report."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._general import as_rows, check_rows, has_breaks, rounding_faults
from .._numerics import as_key, seed_of
from .._runtime import (
    as_numbers,
    as_times,
    check_choice,
    check_count,
    check_effort,
    check_memory,
    constant,
    float_type,
    is_traced,
    verb,
    warn,
)
from .._scalar import (
    check_states,
    is_too_coarse,
    rounding_message,
)
from .._sde import (
    SCHEMES,
    Model,
    check_ends_throughout,
    check_model,
    check_scalar,
    first_year,
    flat_intervals,
    has_timed_ends,
    in_years,
    is_general,
    is_linear,
    moving_ends,
    period_of,
    state_shape,
    with_epoch,
    wrapped,
)
from .between_ends import paths_between_ends
from .forward import run_forward
from .general import general_paths


@verb
def simulate(
    key: Array,
    model: Model,
    start: ArrayLike,
    times: ArrayLike,
    *,
    num_samples: int = 1,
    scheme: str = "auto",
    substeps: int | None = None,
) -> Array:
    """Draw unconditioned paths of a model.

    A path that meets an absorbing end, at one of the times or between them, stays exactly on it, and moves with it.
    The paths of a periodic model are wrapped into its domain.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        start: The state at `times[0]`, or an array of them. If the model has a `dimension`, the last axis holds the
            components.
        times: Increasing times at which the paths are shown. Dates count in years.
        num_samples: Paths from each start.
        scheme: "exact" for a model with a closed-form step, "euler", "milstein", or "auto": exact steps if there are
            any, else second-order steps in Lamperti space. A model with components or with time has exact steps if it
            is linear, and weak second-order steps otherwise.
        substeps: Steps between two times. By default they follow the model's time scale. Give a number to differentiate
            under `jit`, or 1 for the plain scheme on your grid.

    Returns:
        The paths, with the shape `(*starts, num_samples, len(times))` and then any components.

    Raises:
        ValueError: If a start is outside the domain, the times do not increase, the model lacks the scheme, or the
            result would not fit in memory.

    Warns:
        AccuracyWarning: If paths explode, no step is fine enough, or float32 cannot hold the moves.

    Example:
        >>> import jax, jaxbridge as jb
        >>> jb.simulate(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 1.0, [0, 0.5, 1], num_samples=4).shape
        (4, 3)
    """
    key = as_key(key)
    check_model(model)
    check_choice("scheme", scheme, ["auto", "exact", *SCHEMES])
    num_samples = check_count("num_samples", num_samples)
    if is_general(model):
        return _simulate_general(key, model, as_numbers("start", start), times, num_samples, scheme, substeps)
    start, times = as_numbers("start", start), as_times("times", in_years(times), least=1)
    check_states(model, "start", start)
    check_memory(start.size * num_samples * len(times) * 8, "Simulate fewer paths or times in one call.")
    if model.closed_forms.step is None and scheme == "exact":
        raise ValueError('This model has no exact step. Use scheme="auto".')
    steps = (times[1:] - times[:-1]).astype(float_type())
    first = (start if period_of(model) is None else wrapped(start, model.domain)).astype(float_type()).reshape(-1)
    if len(steps) == 0 or start.size == 0:
        return jnp.broadcast_to(first.reshape(*start.shape, 1, 1), (*start.shape, num_samples, len(times)))
    _warn_of_rounding(*constant((model, first, steps)))
    counts = None if substeps is None else check_effort("substeps", substeps)
    paths = run_forward(key, model, first, steps[:, None], num_samples, scheme, counts)
    if not is_traced(paths) and not np.isfinite(np.asarray(paths)).all():
        warn("Some paths exploded, and are not finite. Raise substeps, or check that the drift reverts.")
    return jax.device_put(paths.reshape(*start.shape, num_samples, len(times)))


def _simulate_general(
    key: Array, model: Model, start: Any, times: Any, samples: int, scheme: str, substeps: int | None
) -> Array:
    model, start = with_epoch(model, year := first_year(times)), as_rows(model, "start", start)
    times = as_times("times", in_years(times, year), least=1)
    if scheme == "milstein":
        check_scalar(model, 'scheme="milstein"')
    if scheme == "exact" and not is_linear(model):
        raise ValueError('This model is not linear, and has no exact step. Use scheme="auto".')
    if (meets_ends := has_timed_ends(model) and period_of(model) is None) and scheme == "euler":
        raise ValueError('Euler\'s steps would miss the ends of a model with time between them. Use scheme="auto".')
    for t in times[:1] if any(moving_ends(model)) else (times[0], times[-1]):
        check_rows(model, "start", t, start)
    check_ends_throughout(constant(model), *constant((times[0], times[-1])))
    start = start if (period := period_of(model)) is None else wrapped(start, period)
    check_memory(start.size * samples * len(times) * 12, "Simulate fewer paths or times in one call.")
    first, shape = start.astype(float_type()).reshape(-1, start.shape[-1]), (*start.shape[:-1], samples, len(times))
    if len(times) == 1 or start.size == 0:
        return jnp.broadcast_to(first.reshape(*shape[:-2], 1, 1, *state_shape(model)), shape + state_shape(model))
    if not is_traced(fixed := constant((model, first, times))):
        # The last step is the latest, and a typical one shows whether the states' moves survive rounding.
        step, ends = np.median(np.diff(fixed[2])), np.asarray(fixed[1])
        last = flat_intervals(ends, ends, step, fixed[2][-1] - step, rows=True)
        if has_breaks(model):
            last = flat_intervals(ends[0], ends[0], np.diff(fixed[2]), fixed[2][:-1], rows=True)
        if (faults := rounding_faults(fixed[0], last))[0].any():
            warn(faults[1])
    counts = None if substeps is None else check_effort("substeps", substeps)
    if meets_ends:
        paths = paths_between_ends(seed_of(key), model, first[:, 0], times, samples, counts)
    else:
        paths = general_paths(seed_of(key), model, first, times, samples, scheme, counts)
        paths = paths if period is None else wrapped(paths, period)
    if not is_traced(paths) and not np.isfinite(paths).all():
        warn("Some paths exploded or met a NaN. Check that the drift reverts, and give the model its domain.")
    return jax.device_put(paths.reshape(shape + state_shape(model)))


def _warn_of_rounding(model: Model, first: Array, steps: Array) -> None:
    if not is_traced(model, first, steps):
        rounded = is_too_coarse(model, first, np.sum(steps), np.median(steps))
        if rounded.any():
            warn(rounding_message("these paths", first[rounded][0]))
