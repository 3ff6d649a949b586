"""Choosing the scheme, the tables and the number of steps for the paths of a one-dimensional model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._boundaries import bounded_window, is_singular, longest_step, make_atlas, make_terrain
from .._runtime import constant, hybrid, is_traced, power_of_two, underivable, warn, xp
from .._scalar import (
    STEP_IN_TIME_SCALES,
    Chart,
    Window,
    check_window,
    fastest_rate,
    find_window,
    locate,
    make_chart,
    regular_drift,
    walls,
)
from .._sde import Model, is_additive, may_jump, period_of, reflects
from .stepping import stepped_paths

_MOST_SUBSTEPS = 2**16
_NO_DERIVATIVE = (
    "Whether a path is absorbed has no pathwise derivative, so a gradient through simulate would be biased. "
    "Differentiate first_passage or log_likelihood, or pass the model and start through jax.lax.stop_gradient."
)
_GAIN = 4
_FIRST_ORDER_REFINEMENT = 10  # Euler and Milstein steps must be this much shorter than Heun's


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
            if (
                scheme == "auto"
                and not is_traced(model, first, steps)
                and _gains_by_terrain(model, window, longest, steps)
            ):
                return _run_bounded(key, model, first, steps, num_samples, scheme, counts)
            counts = _counts(model, first, constant(steps).max(1), longest, scheme)
        if scheme == "auto":
            chart = make_chart(model, window) if is_traced(model) else fixed_chart
            if np.isfinite(model.domain).any() and (
                is_traced(fixed_chart) or walls.below(fixed_chart, walls.FELT).any()
            ):
                scheme = "split"
    return stepped_paths(key, model, chart, first, num_samples, steps, counts, scheme)


def _gains_by_terrain(model: Model, window: Window, longest: Array, steps: Array) -> bool:
    """A chart misjudges a singular wall that the precision cannot approach, and then asks for tiny steps."""
    if not window.walls.any() or steps.max() < _GAIN * longest:
        return False
    return bool(longest_step(make_terrain(model, make_atlas(model, window), singular=False)) > _GAIN * longest)


def _run_bounded(key: Array, model: Model, first: Array, steps: Array, samples: int, scheme: str, counts: Any) -> Any:
    """`run_forward` on a `Terrain`, which serves any boundaries."""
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
