"""A first guess from integrated observations, in any units.

A Kalman filter fits an Ornstein-Uhlenbeck process plus noise, which gives the time scale, the spread
and the noise. Its filtered states give the shape of the stationary law. The user's model is then
fitted to those states, on a clock that has the fitted time scale.
"""

from typing import NamedTuple

import numpy as np

from ..._observations import Integrals
from ..._scalar import speed_measure_is_finite
from ..._sde import Model, with_leaves
from ..parameters import ParameterSpace
from .euler import by_euler
from .scoring import Changes, Start

_MOST_ROWS = 4000
_SLIGHT = 0.5  # log-likelihood units
_EXTRA_REVERSIONS = (0, 0.1, 0.5)  # cubic terms in the drift, tried in turn until the guess has a stationary law


class ReferenceProcess(NamedTuple):
    """A stationary Ornstein-Uhlenbeck process that resembles the data."""

    rate: float
    mean: float
    deviation: float
    noise_variance: float
    states: np.ndarray  # filtered, at the end of each interval, and standardised
    data: Integrals
    evidence: float  # its log-likelihood less that of noise alone


def _filtered(data: Integrals, values: np.ndarray, rate: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log-likelihood, the variance that maximises it, and the states, for each rate and level of noise.

    `values` are the centred averages. `noise` is the noise variance over that of the process.
    """
    mean, variance = np.zeros_like(rate), np.ones_like(rate)
    squares, logs, states = np.zeros_like(rate), np.zeros_like(rate), []
    for value, row in zip(values, map(Integrals._make, zip(*data, strict=True)), strict=True):
        # The average and the state at the end are normal, given the state at the start.
        decay = rate * row.duration if row.linked else np.full_like(rate, 50)
        kept, loading = np.exp(-decay), -np.expm1(-decay) / decay
        added = np.where(decay < 1e-3, 2 * decay / 3, 2 * (1 - loading) / decay - loading**2)
        total = loading**2 * variance + added + noise * row.noise_scale / row.duration**2
        gain = row.seen * loading * (kept * variance + 1 - kept) / total
        surprise = value - loading * mean
        mean, variance = kept * mean + gain * surprise, 1 + kept**2 * (variance - 1) - gain**2 * total
        squares, logs = squares + row.seen * surprise**2 / total, logs + row.seen * np.log(total)
        states.append(mean[0])
    count = data.seen.sum()
    return -(count * np.log(squares) + logs) / 2, squares / count, np.array(states)


def reference_process(data: Integrals) -> ReferenceProcess:
    first = int(np.argmax(data.seen))
    data = Integrals(*(np.asarray(column[first : first + _MOST_ROWS], np.float64) for column in data))
    averages = data.integral / data.duration
    mean = np.average(averages, weights=data.seen * data.duration)
    values, step = data.seen * (averages - mean), np.median(data.duration)
    rates = np.geomspace(0.2 / data.duration.sum(), 3 / step, 32)
    noises = np.geomspace(1e-6, 20, 20) / np.median(data.noise_scale / data.duration**2)
    for _ in range(2):
        rate, noise = (grid.ravel() for grid in np.meshgrid(rates, noises))
        logs = _filtered(data, values, rate, noise)[0]
        good = logs >= np.nanmax(logs) - _SLIGHT
        rates, noises = (np.geomspace(x[good].min() / 2, x[good].max() * 2, 20) for x in (rate, noise))
    # The middle of the good values keeps clear of zero, where EM would be slow.
    rate, noise = np.exp(np.log(rate[good]).mean(keepdims=True)), noise[good].mean(keepdims=True)
    _, (variance,), states = _filtered(data, values, rate, noise)
    evidence = np.nanmax(logs) - _filtered(data, values, rate, 1e12 * noises[-1:])[0][0]
    scores = states / states[data.seen > 0].std()
    return ReferenceProcess(rate[0], mean, np.sqrt(variance), noise[0] * variance, scores, data, evidence)


def by_reference(model: Model, space: ParameterSpace, reference: ReferenceProcess) -> list[Start]:
    """For the model's own free parameters. Only starts with a stationary law count, so there may be none."""
    rate, mean, deviation, _, scores, data, _ = reference
    states = mean + deviation * scores
    usable = (data.seen > 0) & (states > model.domain[0]) & (states < model.domain[1])
    rows = np.flatnonzero(usable[:-1] & usable[1:])
    if len(rows) <= len(space.names):
        return []
    moves, times = np.diff(scores)[rows], np.minimum(data.duration[rows + 1], 1 / rate)
    forgotten = min(np.mean(moves**2) / 2, 1)
    times *= forgotten / (rate * times.mean())
    for extra in _EXTRA_REVERSIONS:
        change = deviation * (moves - extra * rate * times * (scores[rows] ** 3 - 2 * scores[rows]))
        starts = by_euler(model, space, Changes(states[rows], change, times, times * (1 - forgotten / 2)))
        reverts = [speed_measure_is_finite(with_leaves(model, space.params(start.vector))) for start in starts]
        if reverts[0]:
            return starts[: sum(map(bool, reverts))]
    return []
