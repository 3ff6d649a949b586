"""Fits in any units and from any start, and likelihoods that have no peak.

For evenly spaced values the regression x[i + 1] = c + r x[i] + noise gives the exact OU maximum, if 0 < r < 1.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxbridge as jb

from cases import (
    PLAIN_CIR,
    PLAIN_OU,
    POSITIVE,
    assert_fit_matches,
    autoregression,
    cir_log_density,
    exact_fit,
    exact_series,
    regression_fit,
)

KEY, COUNT = jax.random.key(0), 401
TIMES = np.arange(COUNT) / 4
OU = jb.models.OrnsteinUhlenbeck()
MODELS = [pytest.param(OU, id="closed"), pytest.param(PLAIN_OU, id="plain")]
POWERS = st.integers(-80, 80).map(lambda tenths: 10 ** (tenths / 10))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("step", "r", "level", "noise"),
    [
        pytest.param(3600, np.exp(-0.2), 5, 0.045, id="hours in seconds"),
        pytest.param(1e-4, np.exp(-0.06), 0, 6e-9, id="tiny"),
        pytest.param(1 / 525_960, 0.995, 100, 0.05, id="minute prices in years"),
        pytest.param(1, 0.9, 5_400_000, 1, id="millions that move by units"),
        pytest.param(1, 0.9, 47.3, 1e-5, id="moves in the fifth decimal"),
    ],
)
def test_the_default_start_reaches_the_maximum(model, step, r, level, noise):
    values = level + noise * autoregression(0, r, COUNT)
    fit = jb.fit(KEY, model, step * np.arange(COUNT), values)
    assert_fit_matches(fit, *regression_fit(values, step))
    assert fit.model.params["mu"].dtype == np.float32


@pytest.mark.oldest
@given(seed=st.integers(0, 10**6), r=st.sampled_from([-0.1, 0.05, 0.5, 0.95, 1.0]), scales=st.tuples(*[POWERS] * 5))
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_fit_converges_if_and_only_if_there_is_a_maximum(seed, r, scales):
    state, time, *start = scales
    values = state * (3 + autoregression(seed, r, COUNT))
    slope = np.polyfit(values[:-1] / state, values[1:] / state, 1)[0]
    # Within a fifth of a standard error of the edge, a peak stands under 0.02 units above the plateau.
    assume(min(abs(slope), abs(1 - slope)) > 0.2 / np.sqrt(COUNT * np.var(values / state)))
    fit = jb.fit(KEY, jb.models.OrnsteinUhlenbeck(*start), time * np.arange(COUNT), values)
    if 0 < slope < 1:
        assert_fit_matches(fit, *regression_fit(values, time))
    else:
        assert not fit.converged and np.isnan(fit.standard_errors["theta"]) and "theta" in fit.message


@functools.cache
def cir_case():
    values = exact_series("cir", 0, TIMES, 1.0, 2.0, 0.7)
    return values, exact_fit(cir_log_density, TIMES, values, [1, 2, 0.7])


@settings(max_examples=6)
@given(scales=st.tuples(*[POWERS] * 5))
def test_state_dependent_noise_in_any_units_from_any_start(scales):
    (state, time, *start), (values, (estimates, errors, top)) = scales, cir_case()
    fit = jb.fit(
        KEY, PLAIN_CIR.with_params(dict(zip(PLAIN_CIR.params, start, strict=True))), time * TIMES, state * values
    )
    units = np.array([1 / time, state, np.sqrt(state / time)])
    assert_fit_matches(fit, estimates * units, errors * units, top - (COUNT - 1) * np.log(state))


SATURATING = jb.Diffusion(
    lambda x, p: -p["force"] * jnp.tanh((x - p["centre"]) / p["width"]),
    lambda x, p: jnp.exp(p["log_sigma"]),
    {"force": 1.0, "centre": 5.0, "width": 0.4, "log_sigma": 0.0},
    {"force": POSITIVE, "width": POSITIVE},
)


@functools.cache
def saturating_case():
    times = np.arange(2000) / 10
    values = np.asarray(jb.simulate(KEY, SATURATING, 5.0, times)[0], float)
    return times, values, jb.fit(KEY, SATURATING, times, values)


@pytest.mark.long
@settings(max_examples=5)
@given(scales=st.tuples(*[POWERS] * 6))
def test_nonlinear_parameters_in_any_units_from_any_start(scales):
    (state, time, *start), (times, values, near) = scales, saturating_case()
    start[-1] = np.log(start[-1])
    model = SATURATING.with_params(dict(zip(SATURATING.params, start, strict=True)))
    units = np.array([state / time, state, state, 1])
    estimates = units * list(near.params.values()) + [0, 0, 0, np.log(state / time**0.5)]
    top = near.log_likelihood - (len(times) - 1) * np.log(state)
    fit = jb.fit(KEY, model, time * times, state * values)
    assert_fit_matches(fit, estimates, units * list(near.standard_errors.values()), top)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("r", "message"), [(-0.15, "does not fall as theta grows"), (1.01, "theta")])
def test_a_plateau_or_a_ridge_is_no_peak(model, r, message):
    with pytest.warns(jb.AccuracyWarning, match=f"did not converge.*{message}"):
        fit = jb.fit(KEY, model, TIMES, autoregression(0, r, COUNT))
    assert not fit.converged and np.isnan(fit.covariance).all()


def test_parameters_that_only_act_together_are_named():
    forms = jb.ClosedForms(
        log_transition_density=lambda a, b, t, p: jax.scipy.stats.norm.logpdf(b, a, p["u"] * p["v"] * t**0.5)
    )
    model = jb.Diffusion(lambda x, p: 0.0, lambda x, p: p["u"] * p["v"], {"u": 1.0, "v": 3.0}, closed_forms=forms)
    with pytest.warns(jb.AccuracyWarning, match="do not determine [uv]"):
        assert not jb.fit(KEY, model, TIMES, autoregression(0, 1, COUNT)).converged


def test_a_long_gap_does_not_mislead_the_first_guess():
    times = np.append(TIMES[:200], 1e7 + TIMES[200:])
    values = exact_series("cir", 0, times, 1.0, 2.0, 0.7)
    assert_fit_matches(
        jb.fit(KEY, jb.models.CIR(), times, values), *exact_fit(cir_log_density, times, values, [1, 2, 0.7])
    )


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.1, 10, 100)),
        optax.sgd(optax.linear_schedule(0.0, 0.5, 5000)),
        optax.MultiSteps(optax.adam(0.1), 8),
        optax.polyak_sgd(),
    ],
    ids=["warm-up", "long warm-up", "MultiSteps", "Polyak"],
)
def test_an_optimiser_whose_first_step_is_zero(optimizer):
    values, exact = cir_case()
    fit = jb.fit(KEY, jb.models.CIR(), TIMES, values, optimizer=optimizer)
    assert_fit_matches(fit, *exact)
    assert fit.history.distance[0] > 1
