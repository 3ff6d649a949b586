"""Counts whose mean is an integral over their interval."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxbridge as jb

from cases import PLAIN_CIR
from hidden_cases import Case, height, simulated

KEY = jax.random.key(0)
INTENSITY, EVENTS = (
    PLAIN_CIR.with_params(theta=1.0, mu=3.0, sigma=1.2),
    jb.observe.Poisson(lambda x, p: x, integrated=True),
)


def test_no_event_has_the_probability_of_a_bonds_price():
    times, rate = np.array([0, 0.3, 1, 1.2, 2]), np.sqrt(1 + 2 * 1.2**2)
    below = (rate + 1) * np.expm1(2 * rate) + 2 * rate
    exact = 6 / 1.2**2 * (np.log(2 * rate / below) + rate + 1) - 2.5 * 2 * np.expm1(2 * rate) / below
    value, error = height(Case(INTENSITY, times, [np.nan, 0, 0, 0, 0], EVENTS, (2.5, 0)))
    assert abs(value - exact) < 4 * error + 0.01 and error < 0.1


def bootstrap(times, counts, at_ends, particles=100_000, steps=20):
    """The log-likelihood by exact steps of the intensity. The wrong law takes it `at_ends` of the intervals alone."""
    random, states, total = np.random.default_rng(0), np.full(particles, 2.5), 0
    for duration, count in zip(np.diff(times), counts[1:], strict=True):
        scale, area = 1.2**2 * -np.expm1(-duration / steps) / 4, 0
        for _ in range(steps):
            later = scale * random.noncentral_chisquare(12 / 1.2**2, states * np.exp(-duration / steps) / scale)
            states, area = later, area + (states + later) * duration / steps / 2
        if not np.isnan(count):
            logs = stats.poisson.logpmf(count, states * duration if at_ends else area)
            states = random.choice(states, particles, p=special.softmax(logs))
            total += special.logsumexp(logs) - np.log(particles)
    return total


def test_counts_with_a_gap_match_a_plain_particle_filter():
    times, counts = np.array([0, 2, 3, 6, 6.5, 9, 12]), np.array([np.nan, 9, 1, 16, np.nan, 3, 12])
    value, error = height(Case(INTENSITY, times, counts, EVENTS, (2.5, 0)))
    right, wrong = (abs(value - bootstrap(times, counts, at_ends)) for at_ends in (False, True))
    assert right < 4 * np.hypot(error, 0.01) < wrong


@pytest.mark.long
def test_an_outbreaks_new_cases_are_simulated_and_ranked_evenly():
    model = jb.models.SIR(0.0005, 0.2)
    first, second = model.params
    cases = jb.observe.Poisson(lambda x, p: 0.5 * p[first] * x[0] * x[1], integrated=True)
    case = simulated(model, np.arange(40.0), cases, (np.array([980.0, 20]), 0), 0)
    residuals = jb.residuals(KEY, *case.data, **case.options)
    assert np.isnan(case.values[0]) and 350 < case.values[1:].sum() < 520
    assert stats.kstest(residuals[1:], "norm").pvalue > 1e-3
    assert jb.smooth(KEY, *case.data, **case.options, num_samples=50, num_steps=1).paths.shape == (50, 40, 2)


def test_bad_counts_of_integrals_are_refused():
    with pytest.raises(ValueError, match="start of the first interval"):
        height(Case(INTENSITY, [0, 1, 2], [1, 2, 3], EVENTS))
    with pytest.raises(ValueError, match="integrated=True"):
        absorbed = jb.Diffusion(lambda x, p: 0.0, lambda x, p: 1.0, domain=(0, jnp.inf), boundaries="absorbing")
        height(Case(absorbed, [0, 1, 2], [np.nan, 2, 3], EVENTS, (1, 0)))
