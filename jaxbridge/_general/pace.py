"""How many steps follow a model's changes in time: for the host's choice, and as a guard under `jit` or with a plan.

Halving the step would not notice a season that both meshes meet in the same phase, or a pulse between their points. So
each interval's coefficients are sampled finely, at uneven times and between any two breaks. Their integral is compared
with what the trapezoid rule makes of it on a mesh, and an end that moves with its chords. The samples do not grow fewer
as the intervals grow many.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import (
    Array,
    array_module,
    compiled_for,
    constant,
    float_type,
    from_chunks,
    in_batches,
    in_chunks,
    is_traced,
    on_cpu,
    power_of_two,
    record,
    select_rows,
    static,
)
from .._sde import Intervals, Model, breaks_of, ends_at, moving_ends
from .clock import breaks_within, clock_of, has_breaks, just_inside
from .meshes import LEAST_LEVEL, MOST_LEVEL
from .scheme import ahead, drift_of, noise_matrix, sizes

_TOLERANCE = 0.02  # of an integral over time, against the noise's deviation
_CHORD_SLACK = 3  # times that, by which an end may leave its chord
_HOST_SAMPLES, _TRACED_SAMPLES, _SAMPLES_A_STEP = 1024, 256, 4
_CPU_VALUES, _ACCELERATOR_VALUES = 2**16, 2**24  # that are sampled at once
_FAINT = 1e-3  # of a coefficient's variation: an error that the samples cannot tell from their own
PLAN_REACH = 2.5  # the factor by which this error, a rate or a noise level may outgrow a plan's


class _Errors(NamedTuple):
    """For each drift and each variance, in units of their mean over an interval; and for each end that moves."""

    of_levels: Array  # (levels, coefficients)
    noise: Array  # the size that matters: zero for the drift of a component without noise
    variation: Array
    size: Array


def _errors_of(model: Model, interval: Intervals, levels: Array, samples: int) -> _Errors:
    t, duration, most = interval.start_time, interval.duration, samples // _SAMPLES_A_STEP
    borders = np.linspace(0, 1, samples + 1, dtype=float_type())
    chosen = borders[:-1] + np.random.default_rng(0).uniform(0.05, 0.95, samples).astype(borders.dtype) / samples
    times, fine = t + duration * chosen, None
    if has_breaks(model):
        fine = clock_of(model, t, duration, samples, samples)
        begin, end = (fine.elapsed[fine.stretch_of(chosen) + k] for k in (0, 1))
        times = jnp.clip(
            t + duration * fine.at(chosen), *just_inside(model, t + duration * begin, duration * (end - begin))
        )
        borders = fine.at(borders)
    # Beside the start, since a rate that multiplies the state is not felt at zero.
    state = ahead(
        model, interval.start, 0.6 * jnp.sqrt(duration * jnp.sum(noise_matrix(model, t, interval.start) ** 2, 1))
    )
    values = jax.vmap(lambda t: jnp.append(drift_of(model, t, state), jnp.sum(noise_matrix(model, t, state) ** 2, 1)))(
        times
    )
    widths = jnp.diff(borders)[:, None]
    mean = values[0] + jnp.sum(widths * (values - values[0]), 0)
    changes = values - mean
    integrals = jnp.pad(jnp.cumsum(widths * changes, 0), [(1, 0), (0, 0)])
    moving = np.flatnonzero(moving_ends(model))
    walls = jax.vmap(lambda t: ends_at(model, t)[moving])(times) if len(moving) else values[:, :0]

    def error_of(level: Array) -> Array:
        elapsed = even = jnp.minimum(jnp.arange(most + 1) / level, 1)
        if fine is not None:
            even = fine.place_of(elapsed := clock_of(model, t, duration, level, most).at(even))
        places = jnp.round(even * samples).astype(jnp.int32)
        first = jnp.minimum(places, samples - 1)
        ends = changes[first[:-1]] + changes[jnp.maximum(places[1:] - 1, first[:-1])]
        exact = integrals[places] + changes[first] * (elapsed - jnp.asarray(borders)[places])[:, None]
        errors = jnp.abs(jnp.cumsum(ends / 2 * jnp.diff(elapsed)[:, None], 0) - exact[1:]).max(0)
        chords = [jnp.interp(chosen, jnp.asarray(chosen)[first], wall[first]) - wall for wall in walls.T]
        return jnp.hstack([errors, *(jnp.abs(chord).max() for chord in chords)])

    variance = jnp.split(mean, 2)[1]
    slack, travel = _CHORD_SLACK * jnp.sqrt(variance[:1] * duration).repeat(len(moving)), jnp.ptp(walls, 0)
    noise = jnp.hstack([jnp.sqrt(variance / duration), variance, slack])
    variation, size = (jnp.append(jnp.sum(widths * jnp.abs(x), 0), travel) for x in (changes, values))
    return _Errors(jax.vmap(error_of)(levels), noise, variation, size)


def _chunk_size(model: Model, samples: int) -> int:
    return max((_CPU_VALUES if on_cpu() else _ACCELERATOR_VALUES) // (samples * sizes(model)[0]), 1)


@compiled_for("samples", effort="least")
def _chunk_errors(model: Model, intervals: Intervals, levels: Array, samples: int) -> _Errors:
    return jax.vmap(lambda interval, tried: _errors_of(model, interval, tried, samples))(intervals, levels)


def _errors(model: Model, intervals: Intervals, levels: Array, samples: int) -> _Errors:
    """For (intervals, levels) of levels."""
    model, size = constant(model), _chunk_size(model, samples)
    columns = constant((Intervals(intervals.start, None, None, intervals.duration, intervals.start_time), levels))

    def of_chunk(chunk: tuple[Intervals, Array]) -> _Errors:
        return _chunk_errors(model, chunk[0], chunk[1], samples)

    if is_traced(model, columns):
        return from_chunks(lax.map(of_chunk, in_chunks(columns, min(size, len(levels)))), len(levels))
    columns = jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), columns[0]), np.asarray(levels, np.int32)
    return in_batches(lambda rows: of_chunk(select_rows(columns, rows)), len(levels), size)


def level_for_time(model: Model, start_time: Array, duration: Array, states: Array) -> np.ndarray:
    """The level that follows the coefficients' changes in time, at one state for each interval.

    Its error must be small against the noise. Or it may be small against the coefficient's variation, if it also falls
    from level to level: halving the step then sees it.
    """
    levels, rows = np.full(len(duration), LEAST_LEVEL), np.arange(len(duration) * model.time_dependent)
    for samples in (_HOST_SAMPLES, _SAMPLES_A_STEP * MOST_LEVEL):
        if not len(rows):
            break
        tried = LEAST_LEVEL << np.arange(int(np.log2(samples // _SAMPLES_A_STEP // LEAST_LEVEL)) + 1, dtype=np.int32)
        pending = select_rows(Intervals(states, None, None, duration, start_time), rows)
        errors, noise, variation, _ = _errors(model, pending, np.tile(tried, (len(rows), 1)), samples)
        small = np.maximum(_TOLERANCE * noise, _FAINT * variation)[:, None]
        falling = np.concatenate([errors[:, 1:] < errors[:, :-1] / 2, np.ones_like(errors[:, :1], bool)], 1)
        poor = ((errors > small) & ((errors > _TOLERANCE * variation[:, None]) | ~falling)).any(2)
        levels[rows] = np.minimum(np.max(2 * tried * poor, 1, initial=LEAST_LEVEL), MOST_LEVEL)
        rows = rows[poor[:, -1] | (breaks_within(model, pending.start_time, pending.duration)[1] >= samples)]
    return levels


def _strain(model: Model, intervals: Intervals, levels: Array, samples: int) -> Array:
    """The error of each interval's level, over its tolerance."""
    errors, noise, _, size = _errors(model, intervals, levels[:, None], samples)
    numbers = array_module(errors)
    strain = numbers.nan_to_num(errors[:, 0] / (_TOLERANCE * numbers.where(noise > 0, noise, size) + 1e-30)).max(1)
    if len(breaks_of(model)) < samples:
        return strain
    is_crowded = breaks_within(model, *constant((intervals.start_time, intervals.duration)))[1] >= samples
    return numbers.where(is_crowded, np.inf, strain)


def _samples_for(model: Model, intervals: Intervals, level: int) -> int:
    """Samples that outnumber an interval's steps and breaks. Where the times are traced, its breaks are guessed."""
    clock = constant((intervals.start_time, intervals.duration))
    count = min(len(breaks_of(model)), _TRACED_SAMPLES) if is_traced(clock) else breaks_within(model, *clock)[1].max()
    return power_of_two(max(_TRACED_SAMPLES, _SAMPLES_A_STEP * max(level, min(count, MOST_LEVEL))))


def varies_fast(model: Model, intervals: Intervals, level: int) -> Array:
    """Whether the coefficients change in time too much for so many steps in each interval."""
    if not model.time_dependent:
        return np.zeros(len(intervals.duration), bool)
    levels = np.full(len(intervals.duration), level, np.int32)
    return _strain(model, intervals, levels, _samples_for(model, intervals, level)) > 1


def hides_pulses(model: Model, intervals: Intervals, level: int) -> Array:
    """A laxer `varies_fast`, for a solver that sees its own error unless all its steps pass over a change."""
    if not model.time_dependent:
        return np.zeros(len(intervals.duration), bool)
    levels = np.full((len(intervals.duration), 1), level, np.int32)
    errors, noise, variation, _ = _errors(model, intervals, levels, _samples_for(model, intervals, level))
    return (errors[:, 0] > _TOLERANCE * array_module(errors).maximum(noise, variation)).any(1)


def steps_for_pulses(model: Model, intervals: Intervals) -> Array:
    """In each interval, for paths that otherwise choose their own steps, and so would pass over a short pulse."""
    if is_traced(model, intervals):
        return jnp.where(hides_pulses(model, intervals, LEAST_LEVEL), _TRACED_SAMPLES, 1)
    with jax.core.eval_context():
        levels = level_for_time(model, intervals.start_time, intervals.duration, intervals.start)
    return np.where(levels > LEAST_LEVEL, levels, 1)


@record
class Pace:
    """The steps that a plan has for each interval, and the strain from changes in time that they bear."""

    levels: Array
    limits: Array
    samples: int = static()

    def is_outrun(self, model: Model, intervals: Intervals, load: float = 1) -> Array:
        return _strain(model, intervals, self.levels, self.samples) > load * self.limits


def pace_of(model: Model, intervals: Intervals, levels: Any) -> Pace | None:
    """For a plan that is made at these parameters; None for a model without time."""
    if not model.time_dependent:
        return None
    levels = np.broadcast_to(levels, len(intervals.duration)).astype(np.int32)
    strain = _strain(model, intervals, levels, samples := _samples_for(model, intervals, levels.max()))
    return Pace(levels, np.maximum(PLAN_REACH * strain, 1).astype(float_type()), samples)
