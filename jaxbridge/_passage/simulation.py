"""`simulate_passage`: paths that walk until they meet an end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._general import steps_for_pulses
from .._marching import MOST_STEPS, Itinerary, Launch, model_with, walked, walkers_from, wall_distance
from .._numerics import derive, seed_of, uniform_pairs, uniforms
from .._runtime import (
    array_module,
    as_numbers,
    check_count,
    check_memory,
    compiled_for,
    in_batches,
    is_traced,
    on_cpu,
    power_of_two,
    select_rows,
    underivable,
    verb,
    warn,
)
from .._sde import OUTSIDE, Intervals, Model, absorbing_ends, side_at
from .guards import warn_of_rounding
from .laws import check_absorbs, check_conditions, probed
from .sharing import Conditions, broadcast_conditions, in_working_precision
from .trials import Passage, TrialSettings

_CPU_TRIALS, _MOST_TRIALS = 512, 2**20  # that walk together
_WARM_UP = 0.25  # of the time that the noise takes to the nearest end. A step is a fortieth of this plus the time.
_DOUBLINGS = 36  # of that, after which a trial is taken never to end
_FEWEST_STEPS = 32  # in all
_NO_DERIVATIVE = "Simulated trials have no derivative. Differentiate first_passage or log_likelihood."


class Trials(NamedTuple):
    """Simulated trials, as `simulate_passage` returns them and as `fit_passage` takes them.

    Attributes:
        times: At which each ended, or at which it was last seen.
        upper: 1 for a trial that ended at the upper end, 0 for the lower, and NaN for one that had not ended.

    Example:
        >>> import jax, jaxbridge as jb
        >>> times, upper = jb.simulate_passage(jax.random.key(0), jb.models.DriftDiffusion(), 0.0, num_samples=5)
        >>> times.shape, upper.shape
        ((5,), (5,))
    """

    times: Array
    upper: Array


def _openings(model: Model, conditions: Conditions) -> tuple[Array, Array]:
    """The side that each start is on, and the time that the noise takes from there to the nearest end."""

    def of_trial(params: Any, start: Array) -> tuple[Array, Array]:
        one, zero = model_with(model, params), jnp.zeros(())
        return side_at(one, zero, start), wall_distance(one, Launch(None, start, zero, 1 + zero)) ** 2

    sides, scales = jax.vmap(of_trial)(rows := conditions.params(model.params), conditions.starts(rows))
    return sides, jnp.where(jnp.isfinite(scales) & (scales > 0), scales, 1)


@compiled_for(effort="none")
def _borders(model: Model, conditions: Conditions, settings: TrialSettings, duration: Array) -> Array:
    """Times that double until the last at which any trial is followed, and then repeat that."""
    delay, scale = settings.delay_and_share(model.params, conditions)[0], _openings(model, conditions)[1].max()
    doubling = _WARM_UP * scale * 2 ** np.arange(_DOUBLINGS, dtype=np.float32)
    return jnp.pad(jnp.minimum(doubling, jnp.maximum(duration - delay.min(), 0)), (1, 0))


def _itinerary(model: Model, conditions: Conditions, settings: TrialSettings, duration: Array) -> Itinerary:
    """A path's own steps would pass over a short pulse, so each doubling of the time has a longest step."""
    doubling, (model, some) = _borders(model, conditions, settings, duration), probed(model, conditions, 1.0)
    numbers = array_module(doubling, model, some)
    borders, start = numbers.asarray(doubling), numbers.broadcast_to(some.start[0], (_DOUBLINGS, 1))
    lengths = numbers.diff(borders)
    stretches = Intervals(start, None, None, numbers.where(lengths > 0, lengths, 1), borders[:-1])
    longest = numbers.minimum(lengths / steps_for_pulses(model, stretches), borders[-1] / _FEWEST_STEPS)
    return in_working_precision(Itinerary(np.zeros(()), borders[1:], longest, np.zeros(())))


@compiled_for(effort="brisk")
def _block(
    seed: Array, model: Model, conditions: Conditions, settings: TrialSettings, timing: tuple[Any, Array], lanes: Any
) -> tuple[Trials, Array]:
    """And whether each was given up."""
    rows, (delay, share) = conditions.params(model.params), settings.delay_and_share(model.params, conditions)
    (sides, scales), (itinerary, duration), absorbs = _openings(model, conditions), timing, absorbing_ends(model)
    first = walkers_from(conditions.starts(rows), side=sides)
    ended = walked(seed, model, rows, first, itinerary._replace(warm_up=_WARM_UP * scales), lanes)[1]
    times, upper = ended.elapsed + delay, jnp.where(ended.side == 0, np.nan, ended.side > 0)
    is_given_up = (ended.side == 0) & (ended.passed < _DOUBLINGS)
    times = jnp.where((ended.side == 0) & ~is_given_up, np.inf, times)
    if settings.has_lapses:
        is_lapse, (when, where) = (
            uniforms(derive(seed, 1), 0, (), lanes) < share,
            uniform_pairs(derive(seed, 2), 0, (), lanes),
        )
        times = jnp.where(is_lapse, when * settings.span, times)
        upper = jnp.where(is_lapse, where < 0.5 if all(absorbs) else absorbs[1], upper)
    times = jnp.where((sides == OUTSIDE) | ~ended.is_sound, np.nan, times)
    return Trials(jnp.minimum(times, duration), jnp.where(times <= duration, upper, np.nan)), is_given_up


@verb
def simulate_passage(
    key: Array,
    model: Model,
    start: ArrayLike | str,
    *,
    known: Any = None,
    delay: float | str = 0.0,
    lapse: tuple[float | str, float] | None = None,
    duration: float = np.inf,
    num_samples: int | None = None,
) -> Trials:
    """Draw the times at which paths first meet an absorbing end, and the ends that they meet.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: One with an absorbing end, which may move.
        start: The state at t = 0, an array of them, or the name of a parameter.
        known: Values of some parameters, as a dict of arrays or a DataFrame. They broadcast with `start`, and each
            entry is a trial.
        delay: What is added to each time: a number, or a parameter's name.
        lapse: (share, span), as for `fit_passage`.
        duration: The time at which observation stops. A trial that has not ended has this time, and NaN as its end.
        num_samples: Trials for each entry, along a last axis. By default there is one, and no such axis.

    Returns:
        `Trials`, a pair of `times` and `upper`.

    Raises:
        ValueError: If no end absorbs, a start is outside the domain, the shapes do not broadcast, or the duration is
            not positive.

    Warns:
        AccuracyWarning: If some paths meet a NaN, or have not ended after a million steps.

    Example:
        >>> import jax, jaxbridge as jb
        >>> trials = jb.simulate_passage(jax.random.key(0), jb.models.DriftDiffusion(mu=0.5), 0.0, num_samples=10_000)
        >>> round(float(trials.upper.mean()), 1)  # 1 / (1 + exp(-1))
        0.7
    """
    check_absorbs(model, "simulate_passage")
    seed, settings = seed_of(key), TrialSettings.of(model, Passage(start, delay=delay, lapse=lapse))
    limit = np.asarray(np.inf) if np.isscalar(duration) and duration == np.inf else as_numbers("duration", duration)
    if limit.ndim or not (is_traced(limit) or limit > 0):
        raise ValueError(f"duration must be one positive number, not {duration}.")
    shape, conditions, _ = broadcast_conditions(model, start, 0.0, known)
    check_conditions(model, conditions)
    warn_of_rounding(model, conditions, limit)
    samples = 1 if num_samples is None else check_count("num_samples", num_samples)
    check_memory(32.0 * (count := samples * len(conditions.start)), "Simulate fewer trials in one call.")
    model, conditions, settings, limit = underivable(
        (model, *in_working_precision((conditions, settings, limit))), _NO_DERIVATIVE
    )

    timing = _itinerary(model, conditions, settings, limit), limit

    def of_rows(rows: np.ndarray) -> tuple[Trials, Array]:
        return _block(seed, model, select_rows(conditions, rows // samples), settings, timing, rows.astype(np.uint32))

    if is_traced(seed, model, conditions, settings, limit):
        trials = of_rows(np.arange(count))[0]
    else:
        trials, given_up = in_batches(
            of_rows, count, _CPU_TRIALS if on_cpu() else min(power_of_two(count), _MOST_TRIALS)
        )
        if np.isnan(trials.times).any():
            warn("Some trials exploded or met a NaN, and have no time. Check the parameters, and the model's domain.")
        elif given_up.any():
            warn(
                f"{given_up.sum()} trials had not ended after {MOST_STEPS:,} steps. They keep the time that they had "
                "reached, and NaN as their end. Give a duration."
            )
    return jax.device_put(Trials(*(x.reshape(shape + (samples,) * (num_samples is not None)) for x in trials)))
