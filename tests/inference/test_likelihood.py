import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxbridge as jb

from cases import (
    BRIDGES,
    PLAIN_CIR,
    PLAIN_OU,
    cir_log_density,
    exact_fit,
    exact_series,
    find,
    label,
    ou_log_density,
    problem,
)

KEY = jax.random.key(0)
TIMES = np.cumsum(np.random.default_rng(0).choice([0.1, 0.25, 1, 6], 300, p=[0.4, 0.4, 0.15, 0.05]))
VALUES = exact_series("cir", 1, TIMES, 0.5, 2.0, 0.8)


@pytest.mark.parametrize("case", BRIDGES, ids=label)
def test_densities_match_the_reference(case):
    value, error = jb.log_transition_density(KEY, *problem(case), num_samples=200_000, return_error=True)
    assert value == pytest.approx(case["log_density"], abs=0.03) and error < 0.01


@pytest.mark.parametrize("theta", [1e-8, 1e-4, 0.01, 0.03])
def test_the_closed_form_score_of_a_slow_reversion(theta):
    score = jax.grad(jb.log_transition_density, 1)(KEY, jb.models.OrnsteinUhlenbeck(theta), 1.0, 3.0, 1.0).params
    low, high = (ou_log_density(1.0, 3.0, 1.0, theta + step, 0.0, 1.0) for step in (-1e-5, 1e-5))
    assert float(score["theta"]) == pytest.approx((high - low) / 2e-5, rel=1e-4)


@pytest.mark.long
def test_the_density_identity_and_fishers_gradient():
    def density(params):
        return jb.log_transition_density(
            KEY, PLAIN_OU.with_params(params), 0, 2, 1, num_samples=200_000, method="crossing"
        )

    value, gradient = jax.value_and_grad(density)(PLAIN_OU.params)
    exact = jax.grad(jb.log_transition_density, 1)(KEY, jb.models.OrnsteinUhlenbeck(0.5), 0, 2, 1).params
    assert value == pytest.approx(find("ornstein_uhlenbeck 0 to 2")["log_density"], abs=0.03)
    assert all(gradient[name] == pytest.approx(float(exact[name]), abs=0.01) for name in exact)


def test_the_reported_error_is_the_real_one():
    ends = np.ones(16)
    draws = [
        jb.log_transition_density(jax.random.key(k), PLAIN_CIR, ends, 2, 1.5, num_samples=256, return_error=True)
        for k in range(10)
    ]
    values, errors = np.array(draws).swapaxes(0, 1)
    assert values.std() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.35)  # of 160 heavy-tailed draws
    assert values.mean() == pytest.approx(
        cir_log_density(1, 2, 1.5, 0.5, 2, 0.8), abs=4 * values.std() / np.sqrt(160) + 1e-3
    )


def test_the_reflecting_cir_density():
    params = {"theta": 0.1, "mu": 0.042, "sigma": 0.3}
    starts, ends = np.array([[0.02, 1e-4, 0.001], [0.05, 0.03, 1e-5]])
    values = jb.log_transition_density(KEY, PLAIN_CIR.with_params(params), starts, ends, 1)
    np.testing.assert_allclose(values, cir_log_density(starts, ends, 1, **params), atol=0.03)


@pytest.mark.parametrize(
    "mode",
    ["eager", pytest.param("jit", marks=pytest.mark.long), pytest.param("planned", marks=pytest.mark.long)],
)
def test_the_score_away_from_the_maximum(mode):
    point = np.array([0.8, 1.5, 0.7])
    model = PLAIN_CIR.with_params(dict(zip(PLAIN_CIR.params, point, strict=True)))
    plan = jb.plan_likelihood(model, TIMES, VALUES) if mode == "planned" else None
    both = jax.value_and_grad(lambda model: jb.log_likelihood(KEY, model, TIMES, VALUES, plan=plan))
    value, gradient = (both if mode == "eager" else jax.jit(both))(model)

    def exact(point):
        return cir_log_density(VALUES[:-1], VALUES[1:], np.diff(TIMES), *point).sum()

    errors = exact_fit(cir_log_density, TIMES, VALUES, [0.5, 2, 0.8])[1]
    assert value == pytest.approx(exact(point), abs=0.5)
    for name, step, error in zip(PLAIN_CIR.params, 1e-5 * np.eye(3), errors, strict=True):
        assert gradient.params[name] == pytest.approx(
            (exact(point + step) - exact(point - step)) / 2e-5, abs=0.1 / error
        )


@pytest.mark.long
@pytest.mark.own_program
def test_a_neural_drift_trains_in_a_jitted_loop():
    times = np.arange(2000) / 4
    values = exact_series("ou", 2, times, 0.5, 0.0, 1.0)
    layers = [jax.random.normal(KEY, (2, 4)), jnp.zeros(4)]
    model = jb.Diffusion(
        lambda x, p: jnp.tanh(p["net"][0][0] * x + p["net"][0][1]) @ p["net"][1],
        lambda x, p: jnp.exp(p["s"]),
        {"net": layers, "s": 0.3},
    )
    optimizer = optax.adam(0.05)

    @jax.jit
    def step(model, state):
        value, slope = jax.value_and_grad(lambda m: -jb.log_likelihood(KEY, m, times, values, num_samples=4))(model)
        updates, state = optimizer.update(slope, state)
        return optax.apply_updates(model, updates), state, -value

    state = optimizer.init(model)
    for _ in range(150):
        model, state, _ = step(model, state)
    # The loop's estimate must be the trained model's likelihood, which the lattice gives independently.
    solved = jb.log_likelihood(KEY, model, times, values, method="lattice")
    error = jb.log_likelihood(KEY, model, times, values, num_samples=4, method="guided", return_error=True)[1]
    assert float(step(model, state)[2]) == pytest.approx(float(solved), abs=4 * float(error))
    # The network can all but be the true drift, so it must reach the truth's likelihood. By Wilks' theorem its
    # thirteen parameters cannot exceed that by more than half a chi-square.
    gain = solved - ou_log_density(values[:-1], values[1:], 0.25, 0.5, 0.0, 1.0).sum()
    assert 0 < gain < stats.chi2.isf(1e-4, 13) / 2


def test_dates_and_several_series():
    model, dates = jb.models.CIR(0.5, 2.0, 0.8), pd.date_range("2000-01-01", periods=10, freq="MS")
    years = np.array((dates - dates[0]).days) / 365.25
    one = cir_log_density(VALUES[:9], VALUES[1:10], np.diff(years), 0.5, 2, 0.8).sum()
    assert jb.log_likelihood(KEY, model, pd.Series(VALUES[:10], dates)) == pytest.approx(one, rel=1e-4)
    assert jb.log_likelihood(KEY, model, [dates, years], [VALUES[:10]] * 2) == pytest.approx(2 * one, rel=1e-4)
