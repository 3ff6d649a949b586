"""Unconditioned paths of a model with components or with time."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._general import (
    Schedule,
    breaks_within,
    level_for_time,
    linear_paths,
    local_at,
    pieces_for,
    rate_at,
    stepped,
    varies_fast,
)
from .._runtime import (
    Array,
    array_module,
    capacity,
    compiled_for,
    constant,
    float_type,
    in_batches,
    is_traced,
    on_cpu,
    padded_rows,
    power_of_two,
    to_host,
    warn,
)
from .._sde import Intervals, Model, is_linear

_STEP_IN_TIME_SCALES, _FEWEST_STEPS = 0.2, 16
_FIRST_ORDER_REFINEMENT = 20
_MOST_STEPS, _MOST_PILOT_STEPS = 2**16, 2**13  # between two times, and in the stretch that a pilot covers
_PILOT_LANES, _STEP_ERROR = 1024, 0.01  # the latter in deviations
_MOST_HALVINGS, _PROBES = 6, 4096
_BLIND_PIECES = 1024  # in all, in which traced coefficients are followed through time
_BLOCK_ROWS, _ACCELERATOR_ROWS, _BLOCK_VALUES = 1024, 2**20, 2**26


@compiled_for("pieces", effort="brisk")
def _block(seed: Array, model: Model, starts: Array, schedule: Schedule, lanes: Array, pieces: int = 0) -> Array:
    """With `pieces`, by the exact steps of a linear model."""
    if pieces:
        return linear_paths(seed, model, starts, schedule.times, schedule.durations, pieces, lanes).swapaxes(0, 1)
    return stepped(seed, model, starts, schedule, lanes).swapaxes(0, 1)


@compiled_for()
def _pilot(model: Model, starts: Array, schedule: Schedule, doubled: Array) -> Array:
    lanes = jnp.arange(len(starts), dtype=jnp.uint32)
    return stepped(np.zeros(2, np.uint32), model, starts, schedule, lanes, doubled=doubled)


def general_paths(
    seed: Array, model: Model, first: Array, times: Array, samples: int, scheme: str, substeps: int | None
) -> Array:
    """(rows, times, components): `samples` rows for each of `first`."""
    starts, exact = first.repeat(samples, 0), is_linear(model) and scheme != "euler"
    begins, durations = (x.astype(float_type()) for x in (times[:-1], times[1:] - times[:-1]))
    fixed, origins, schedule = constant((model, first, Schedule(begins, durations, None, None, scheme == "euler")))
    chosen = not exact and substeps is None
    counts: Any
    factor: Any = 1.0
    if is_traced(fixed, origins, schedule):
        pieces = max(_BLIND_PIECES // len(begins), 8) if model.time_dependent else 1
        counts = jnp.maximum(_blind_counts(fixed, origins, schedule), pieces) if chosen else substeps
        if substeps is None:
            factor = jnp.where(varies_fast(fixed, _stretches(origins, schedule), pieces).any(), jnp.nan, 1)
    else:
        with jax.core.eval_context():
            pieces = _pieces(fixed, _stretches(np.asarray(origins), schedule)) if exact else 0
            counts = _counts(fixed, np.asarray(origins), to_host(schedule)) if chosen else substeps
    if substeps is not None and not exact and not is_traced(begins, durations):
        _warn_of_skipped_breaks(model, begins, durations, substeps)
    schedule = Schedule(
        begins, durations, np.zeros(len(begins), np.int32) + (1 if exact else counts), None, schedule.euler
    )
    if is_traced(seed, model, starts, schedule):
        if is_traced(model, starts, durations) and not is_traced(schedule.counts):
            # Reverse-mode differentiation needs a loop of fixed length.
            schedule = schedule.evened(substeps or power_of_two(schedule.counts.max()))
        later = _block(
            seed, model, starts, schedule.for_platform(), jnp.arange(len(starts), dtype=jnp.uint32), pieces * exact
        )
        return jnp.concatenate([starts[:, None], later * factor], 1)
    later = _from_host(seed, model, starts, schedule, pieces * exact)
    # The paths may have gone where the model is faster than at their start.
    if (
        chosen
        and ((needed := _counts_for_rate(_fastest(model, times[1:], later), schedule)) > 2 * schedule.counts).any()
    ):
        schedule = dataclasses.replace(schedule, counts=np.maximum(needed, schedule.counts))
        later = _from_host(seed, model, starts, schedule, 0)
    return np.concatenate([starts[:, None], later], 1)


def _warn_of_skipped_breaks(model: Model, begins: Array, durations: Array, substeps: int) -> None:
    if (count := breaks_within(model, begins, durations)[1].max()) >= substeps:
        warn(
            f"With substeps={substeps}, steps cannot end at the {count} breaks between two of the times, so a pulse "
            "may be missed. Give more substeps than that, or add the breaks to the times."
        )


def _stretches(first: Array, schedule: Schedule) -> Intervals:
    """Those of the schedule, all at the first state."""
    states = first[:1].repeat(len(schedule.times), 0)
    return Intervals(states, states, 0 * states, schedule.durations, schedule.times)


def _padded(schedule: Schedule) -> Schedule:
    length = len(schedule.times)
    padded = padded_rows(schedule, capacity(length))
    padded.counts[length:] = 0
    return padded.for_platform()


def _from_host(seed: Array, model: Model, starts: Array, schedule: Schedule, pieces: int) -> np.ndarray:
    padded, length = _padded(schedule), len(schedule.times)
    most = min(_BLOCK_ROWS if on_cpu() else _ACCELERATOR_ROWS, max(_BLOCK_VALUES // (length * starts.shape[1]), 1))
    width = min(next(width for width in (1, 32, _BLOCK_ROWS, power_of_two(len(starts))) if width >= len(starts)), most)
    return in_batches(
        lambda rows: _block(seed, model, starts[rows], padded, rows.astype(np.uint32), pieces), len(starts), width
    )[:, :length]


def _pieces(model: Model, stretches: Intervals) -> int:
    if not model.time_dependent:
        return 1
    pieces, _, status = pieces_for(model, stretches)
    if status.any():
        warn("The coefficients change too fast in time to be followed between these times. Give closer times.")
    return pieces


def _counts_for_rate(rate: Array, schedule: Schedule) -> Array:
    needed = schedule.durations * (rate / _STEP_IN_TIME_SCALES + _FEWEST_STEPS / schedule.durations.sum())
    needed = needed * _FIRST_ORDER_REFINEMENT if schedule.euler else needed
    numbers = array_module(needed)
    return numbers.clip(numbers.ceil(numbers.nan_to_num(needed)), 1, _MOST_STEPS).astype(np.int32)


def _blind_counts(model: Model, first: Array, schedule: Schedule) -> Array:
    """With no pilot, a quarter of the step that the starts ask for."""
    rate = jax.vmap(lambda x: rate_at(model, schedule.times[0], x))(first).max()
    return 4 * jnp.maximum(_counts_for_rate(rate, schedule), 2)


def _fastest(model: Model, times: Array, paths: Array) -> float:
    """A high quantile of the model's rate over (rows, times, components)."""
    random = np.random.default_rng(0)
    rows, points = (random.integers(size, size=_PROBES // paths.shape[2]) for size in paths.shape[:2])
    return float(np.quantile(local_at(model, times[points], paths[rows, points]).rate, 0.98))


def _counts(model: Model, first: Array, schedule: Schedule) -> np.ndarray:
    """Steps between the times, halved until a pilot's means and deviations no longer change."""
    times, durations = schedule.times, schedule.durations
    counts = _counts_for_rate(_fastest(model, times[:1], first[:, None]), dataclasses.replace(schedule, euler=False))
    if model.time_dependent:
        levels = level_for_time(model, times, durations, _stretches(first, schedule).start)
        least = np.where(breaks_within(model, times, durations)[1] > 0, levels, 2)
        counts = np.maximum(counts, np.where(levels > 8, levels, least)).astype(np.int32)
    # A few of the starts, each with its share of the lanes.
    probed = first[np.linspace(0, len(first) - 1, min(len(first), 4)).astype(int)]
    starts = np.repeat(np.resize(probed, (4, first.shape[1])), _PILOT_LANES // 4, 0)
    for _ in range(_MOST_HALVINGS):
        length = int(np.clip(np.searchsorted(np.cumsum(counts), _MOST_PILOT_STEPS), 1, 300))
        schedules = (
            _padded(Schedule(times[:length], durations[:length], steps[:length])) for steps in (counts, 2 * counts)
        )
        coarse, fine = (
            np.asarray(_pilot(model, starts, plan, np.bool_(doubled)), float)[:length]
            for plan, doubled in zip(schedules, (True, False), strict=True)
        )
        error = _step_error(coarse, fine, 4 if len(first) > 1 else 1)
        if error < _STEP_ERROR or counts.max() >= _MOST_STEPS:
            break
        counts = counts * (4 if error > 8 * _STEP_ERROR else 2)
    if 5 * _STEP_ERROR < error < np.inf:
        warn(f"Halving the step still changes these paths by {error:.2g} deviations. Give closer times or substeps.")
    return counts * _FIRST_ORDER_REFINEMENT if schedule.euler else counts


def _step_error(coarse: np.ndarray, fine: np.ndarray, groups: int) -> float:
    """The largest change of a mean or a deviation that chance does not explain, in deviations."""
    if np.isfinite(coarse).mean() < np.isfinite(fine).mean() or not np.isfinite(fine).any():
        return np.inf
    coarse, fine = (x.reshape(len(x), groups, -1, x.shape[-1]) for x in (coarse, fine))
    with np.errstate(all="ignore"):
        centre = fine.mean(2, keepdims=True)
        scale = fine.std(2, keepdims=True) + 1e-3 * np.abs(centre - centre[:1]).max(0) + 1e-4 * np.abs(centre)
        before, after = (coarse - centre) / scale, (fine - centre) / scale
        changes = np.stack([after - before, (after**2 - before**2) / 2])
        return float(np.nan_to_num(np.abs(changes.mean(3)) - 4.5 * changes.std(3) / np.sqrt(fine.shape[2])).max())
