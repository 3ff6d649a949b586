"""Maximum likelihood for a one-dimensional model that reflects: EM on bridges, or its closed form climbed."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._numerics import derive, seed_of
from ..._runtime import (
    Devices,
    capacity,
    padded_rows,
)
from ..._sde import Intervals, Model, with_leaves
from .. import em
from ..likelihood import estimate
from ..parameters import ParameterSpace, as_names


def is_closed(model: Model, linear: Iterable[str], method: str) -> bool:
    return model.closed_forms.log_transition_density is not None and not linear and method == "auto"


def maximise(
    seed: Array,
    model: Model,
    space: ParameterSpace,
    intervals: Intervals,
    guess: em.FirstGuess,
    sizes: em.SampleSizes,
    iterations: int,
    linear: Iterable[str] = (),
    optimizer: Any = None,
    devices: Devices = (),
    progress: bool = False,
    method: str = "auto",
) -> tuple[em.Ascent, int]:
    """EM from the guess, and the intervals that its last E-step handed over."""
    latest: list[em.Expectation] = []
    count, biased = len(intervals.duration), method == "approximate"
    data = jax.device_put((padded_rows(intervals, capacity(count)), np.arange(capacity(count)) < count))

    def with_bridges(vector: np.ndarray, samples: int) -> em.Surrogate:
        latest[:] = [expect(seed, with_leaves(model, space.params(vector)), intervals, samples, devices, method)]
        return em.Surrogate(functools.partial(em.evaluate, latest[0]), space, vector)

    def in_closed_form(vector: np.ndarray, _: int) -> em.Surrogate:
        return em.Surrogate(lambda params: em.summed(em.closed_terms, with_leaves(model, params), *data), space, vector)

    guessed = with_leaves(model, space.params(guess.vector))
    maximiser = m_step_for(lambda: latest[0], guessed, space, intervals, linear, optimizer)
    expectation = in_closed_form if is_closed(model, linear, method) else with_bridges

    def ascend(start: np.ndarray, basis: np.ndarray) -> tuple[em.Ascent, int]:
        ascent = em.run_em(expectation, maximiser, start, basis, sizes, iterations, progress, biased)
        return ascent, sum(e.num_handed_over for e in latest)

    if biased:  # its heights are unknown, so two ascents cannot be compared
        ascent, handed_over = ascend(guess.vector, guess.basis)
        return ascent.without_heights().suspecting_bias(), handed_over
    return em.from_either_start(ascend, space, guess, space.vector(model.params), iterations)


def expect(
    seed: Array, model: Model, intervals: Intervals, samples: int, devices: Devices, method: str
) -> em.Expectation:
    if method == "auto":
        return em.expect(seed, model, intervals, samples, devices)
    return em.expect_by_crossing(seed, model, intervals, samples, devices, method)


def m_step_for(
    expectation: Callable[[], em.Expectation],
    model: Model,
    space: ParameterSpace,
    intervals: Intervals,
    linear: Iterable[str],
    optimizer: Any,
) -> em.MStep:
    if not as_names(linear):
        return em.general_m_step(optimizer)
    return em.linear_m_step(expectation, em.linear_places(model, space, linear, intervals.start), optimizer)


def log_densities(key: Array, model: Model, intervals: Intervals, samples: int | None = None) -> np.ndarray:
    """Those of the intervals and their variances, from other draws than EM's."""
    if model.closed_forms.log_transition_density is not None:
        return np.asarray(estimate(key, model, intervals), np.float64)
    return np.asarray(em.log_densities(derive(seed_of(key), np.uint32(2**31)), model, intervals, samples), np.float64)
