"""Unconditioned paths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._boundaries import bounded_window, is_singular, longest_step, make_atlas, make_terrain
from .._general import as_rows, check_rows, rounding_faults
from .._numerics import as_key, seed_of
from .._runtime import (
    as_numbers,
    as_times,
    check_choice,
    check_count,
    check_memory,
    constant,
    float_type,
    hybrid,
    is_traced,
    power_of_two,
    shows_wait,
    underivable,
    warn,
    xp,
)
from .._scalar import (
    STEP_IN_TIME_SCALES,
    Chart,
    check_states,
    check_window,
    fastest_rate,
    find_window,
    is_too_coarse,
    locate,
    make_chart,
    regular_drift,
    rounding_message,
    walls,
)
from .._sde import (
    SCHEMES,
    Model,
    check_model,
    check_scalar,
    first_year,
    flat_intervals,
    in_years,
    is_additive,
    is_general,
    is_linear,
    may_jump,
    period_of,
    reflects,
    state_shape,
    with_epoch,
    wrapped,
)
from .general import general_paths
from .stepping import stepped_paths

_MOST_SUBSTEPS = 2**16
_NO_DERIVATIVE = (
    "Whether a path is absorbed has no pathwise derivative, so a gradient through simulate would be biased. "
    "Differentiate first_passage or log_likelihood, or pass the model and start through jax.lax.stop_gradient."
)
_FIRST_ORDER_REFINEMENT = 10  # Euler and Milstein steps must be this much shorter than Heun's


@shows_wait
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
    """Paths from `start` at `times[0]`, with the shape (*start.shape, num_samples, len(times)).

    If the model has a `dimension`, the last axis of `start` holds the components, and so does that of the paths.
    A path that meets an absorbing end, at one of the times or between them, stays exactly on it. The paths of a
    periodic model are wrapped into its domain.

    Args:
        times: Increasing times at which the paths are shown.
        scheme: "exact" for a model with a closed-form step, "euler", "milstein", or "auto": exact
            steps if there are any, else second-order steps in Lamperti space. A model with components or
            with time has exact steps if it is linear, and weak second-order steps otherwise.
        substeps: Steps between two times. By default they follow the model's time scale. Give a
            number to differentiate under `jit`, or 1 for the plain scheme on your grid.

    Example:
        >>> import jaxbridge as jb
        >>> simulate(jax.random.key(0), jb.models.CIR(), 1.0, [0, 0.5, 1], num_samples=4).shape
        (4, 3)
    """
    key = as_key(key)
    check_model(model)
    check_choice("scheme", scheme, ["auto", "exact", *SCHEMES])
    num_samples = check_count("num_samples", num_samples)
    if is_general(model):
        return _simulate_general(key, model, as_numbers("start", start), times, num_samples, scheme, substeps)
    start, times = as_numbers("start", start), as_times("times", times, least=1)
    check_states(model, "start", start)
    check_memory(start.size * num_samples * len(times) * 8, "Simulate fewer paths or times in one call.")
    if model.closed_forms.step is None and scheme == "exact":
        raise ValueError('This model has no exact step. Use scheme="auto".')
    steps = (times[1:] - times[:-1]).astype(float_type())
    first = (start if period_of(model) is None else wrapped(start, model.domain)).astype(float_type()).reshape(-1)
    if len(steps) == 0 or start.size == 0:
        return jnp.broadcast_to(first.reshape(*start.shape, 1, 1), (*start.shape, num_samples, len(times)))
    _warn_of_rounding(*constant((model, first, steps)))
    counts = None if substeps is None else check_count("substeps", substeps)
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
    for t in (times[0], times[-1]):
        check_rows(model, "start", t, start)
    check_memory(start.size * samples * len(times) * 12, "Simulate fewer paths or times in one call.")
    first, shape = start.astype(float_type()).reshape(-1, start.shape[-1]), (*start.shape[:-1], samples, len(times))
    if len(times) == 1 or start.size == 0:
        return jnp.broadcast_to(first.reshape(*shape[:-2], 1, 1, *state_shape(model)), shape + state_shape(model))
    if not is_traced(fixed := constant((model, first, times))):
        # The last step is the latest, and a typical one shows whether the states' moves survive rounding.
        step, ends = np.median(np.diff(fixed[2])), np.asarray(fixed[1])
        last = flat_intervals(ends, ends, step, fixed[2][-1] - step, rows=True)
        if (faults := rounding_faults(fixed[0], last))[0].any():
            warn(faults[1])
    counts = None if substeps is None else check_count("substeps", substeps)
    paths = general_paths(seed_of(key), model, first, times, samples, scheme, counts)
    if not is_traced(paths) and not np.isfinite(paths).all():
        warn("Some paths exploded or met a NaN. Check that the drift reverts, and give the model its domain.")
    return jax.device_put(paths.reshape(shape + state_shape(model)))


def _warn_of_rounding(model: Model, first: Array, steps: Array) -> None:
    if not is_traced(model, first, steps):
        rounded = is_too_coarse(model, first, np.sum(steps), np.median(steps))
        if rounded.any():
            warn(rounding_message("these paths", first[rounded][0]))


def run_forward(
    key: Array, model: Model, first: Array, steps: Array, num_samples: int, scheme: str = "auto", counts: Any = None
) -> Any:
    """`num_samples` rows for each of `first`. `steps` is (time, 1), or has a column for each of them."""
    if not reflects(model):
        return _run_bounded(key, model, first, steps, num_samples, scheme, counts)
    chart = None
    if scheme == "exact" or (scheme == "auto" and model.closed_forms.step is not None):
        scheme, counts = "exact", 1
    elif scheme == "auto" or counts is None:
        window = find_window(*constant((model, first, _extremes(steps))), free=True)
        check_window(window)
        fixed_chart = make_chart(constant(model), window)
        if scheme == "auto" and not is_traced(fixed_chart) and fixed_chart.has_jump:
            scheme = "euler"  # Lamperti space would need a term for the jump
        if counts is None:
            longest = _longest_step(constant(model), fixed_chart, constant(first))
            counts = _counts(model, first, constant(steps).max(1), longest, scheme)
        if scheme == "auto":
            chart = make_chart(model, window) if is_traced(model) else fixed_chart
            if np.isfinite(model.domain).any() and (
                is_traced(fixed_chart) or walls.below(fixed_chart, walls.FELT).any()
            ):
                scheme = "split"
    return stepped_paths(key, model, chart, first, num_samples, steps, counts, scheme)


def _run_bounded(key: Array, model: Model, first: Array, steps: Array, samples: int, scheme: str, counts: Any) -> Any:
    """`run_forward` for a model that absorbs or wraps around."""
    if period_of(model) is None:
        model, first, steps = underivable((model, first, steps), _NO_DERIVATIVE)
    fixed = constant(model)
    check_window(window := bounded_window(fixed, *constant((first, _extremes(steps))), free=True))
    atlas = make_atlas(fixed, window)
    terrain = make_terrain(fixed, atlas, singular=period_of(model) is None if is_traced(atlas) else is_singular(atlas))
    if scheme == "auto" and may_jump(model) and not is_additive(model):
        scheme = "euler"  # Lamperti space would need a term for a jump in the noise
    if counts is None:
        counts = _counts(model, first, constant(steps).max(1), longest_step(terrain), scheme)
    if scheme != "auto":
        return stepped_paths(key, model, None, first, samples, steps, counts, scheme)
    if is_traced(model):
        terrain = make_terrain(model, make_atlas(model, window), singular=terrain.singular)
    return stepped_paths(key, model, terrain, first, samples, steps, counts, scheme)


@hybrid
def _extremes(steps: Array) -> Array:
    return xp.stack([steps.min(), steps.sum(0).max()])


@hybrid
def _longest_step(model: Model, chart: Chart, first: Array) -> Array:
    rate = fastest_rate(chart, regular_drift(chart), locate(model, chart, first)[0]).max()
    # Between two walls, a step must not span the gap.
    return STEP_IN_TIME_SCALES / xp.maximum(rate, xp.where(chart.walls.any(), 30 / chart.span**2, 1e-30))


def _counts(model: Model, first: Array, steps: Array, longest: Array, scheme: str) -> Any:
    needed = steps / longest
    if scheme != "auto":
        # These schemes also err where only the diffusion coefficient varies.
        needed = _FIRST_ORDER_REFINEMENT * (needed + (not is_additive(model)) * 10 * steps / steps.sum())
    if is_traced(needed):
        return jnp.clip(jnp.ceil(needed), 1, _MOST_SUBSTEPS).astype(jnp.int32)
    if np.max(needed) > _MOST_SUBSTEPS:
        warn(f"The model needs {np.max(needed):.3g} steps between two times. Give closer times or substeps.")
    counts = np.clip(np.ceil(needed), 1, _MOST_SUBSTEPS).astype(np.int32)
    # Reverse-mode differentiation needs a loop of fixed length.
    return power_of_two(counts.max()) if is_traced(model, first) else counts
