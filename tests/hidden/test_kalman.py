"""Linear models with normal or exact observations, against the joint normal law of all their states."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import jaxbridge as jb

import hidden_references as references
from hidden_cases import FITS, REFERENCE, Case, assert_fit_matches, has_moments, height, nile, ou, sunspots, with_tau

KEY = jax.random.key(0)
PARAMS = {"k": 2.0, "c": 0.5, "sigma": 1.2, "tau": 0.3}
SPRING = jb.Diffusion(
    lambda x, p: jnp.array([x[1], p["k"] * (1 - x[0]) - p["c"] * x[1]]),
    lambda x, p: jnp.array([[0], [p["sigma"]]]),
    PARAMS,
    dimension=2,
    names=("x", "v"),
)
MIXED = jb.observe.Normal(lambda x, p: jnp.array([x[0], x[0] + 2 * x[1]]), lambda x, p: p["tau"] * jnp.array([1, 2]))
ROWS, SINGULAR = np.array([[1.0, 0], [1, 2]]), (np.array([1.0, 0]), np.array([[1.0, 2], [2, 4]]))


def spring_law(p, times, initial=None):
    slope, noise = np.array([[0, 1], [-p["k"], -p["c"]]]), np.array([[0], [p["sigma"]]])
    stationary = np.array([1, 0]), linalg.solve_continuous_lyapunov(slope, -noise @ noise.T)
    return references.joint_law(slope, [0, p["k"]], noise, times, *(initial or stationary))


def spring_answer(p, times, values, initial=None):
    variances = (p["tau"] * np.array([1, 2])) ** 2
    return references.normal_answer(spring_law(p, times, initial), np.kron(np.eye(len(times)), ROWS), values, variances)


def spring_case(seed, rows=25, gaps=0.3, initial=None):
    random = np.random.default_rng(seed)
    times = np.cumsum(random.exponential(0.5, rows) + 0.01)
    values = random.normal(1, 1.5, (rows, 2))
    values[random.uniform(size=values.shape) < gaps] = np.nan
    values[random.integers(rows), 0] = 1
    return Case(SPRING, times, values, MIXED, initial)


@pytest.mark.oldest
@given(st.integers(0, 2**20), st.integers(1, 30), st.floats(0, 0.9), st.sampled_from([None, SINGULAR]))
def test_any_times_and_gaps_have_the_likelihood_of_the_joint_law(seed, rows, gaps, initial):
    case = spring_case(seed, rows, gaps, initial)
    assert height(case) == pytest.approx((spring_answer(PARAMS, *case[1:3], initial)[0], 0), rel=1e-5, abs=1e-4)


def test_a_list_holds_independent_series_and_jit_needs_no_plan():
    cases = [spring_case(seed, rows) for seed, rows in enumerate((25, 1, 9))]
    times, values = [own.times for own in cases], [own.values for own in cases]

    def ours(p, times, values):
        return jb.log_likelihood(KEY, SPRING.with_params(p), times, values, observation=MIXED)

    def theirs(p):
        return sum(spring_answer(p, *pair)[0] for pair in zip(times, values, strict=True))

    compiled = jax.jit(jax.value_and_grad(ours))
    value, slopes = compiled(PARAMS, times, values)
    assert value == pytest.approx(theirs(PARAMS), rel=1e-4)
    assert jax.tree.map(float, slopes) == pytest.approx(references.slopes_of(theirs, PARAMS), rel=2e-3, abs=2e-3)
    assert np.isnan(compiled(PARAMS | {"c": -0.5}, times, values)[0])  # no stationary law
    assert np.isnan(compiled(PARAMS, [own[::-1] for own in times], values)[0])


def test_exact_components_are_conditioned_on_the_first_row():
    times, values = spring_case(3)[1:3]
    values = np.append(0.4, values[1:, 0])
    law, rows = spring_law(PARAMS, times), np.kron(np.eye(len(times)), [[1.0, 0]])
    first = stats.norm.logpdf(0.4, 1, np.sqrt(law[1][0, 0]))
    case = Case(SPRING, times, values, jb.observe.Exact(["x"]))
    assert height(case)[0] == pytest.approx(references.normal_answer(law, rows, values, 0)[0] - first, rel=1e-5)


def test_a_forced_model_follows_its_clock():
    model = jb.Diffusion(lambda t, x, p: 3 * jnp.cos(5 * t) - x, lambda t, x, p: 0.7, time_dependent=True)
    times, values = spring_case(4)[1], spring_case(4)[2][:, 0]
    forced = 3 * (np.cos(5 * times) + 5 * np.sin(5 * times)) / 26
    law = references.joint_law(-1.0, 0.0, 0.7, times, 2 - forced[0], 0.5)
    expected = references.normal_answer(law, np.eye(len(times)), values - forced, 0.2**2)[0]
    case = Case(model, times, values, jb.observe.Normal(lambda x, p: x, 0.2), (2, 0.5))
    assert height(case)[0] == pytest.approx(expected, rel=3e-4)


def test_smoothed_and_forecast_paths_have_the_joint_law():
    case, future = spring_case(5, 12), np.array([0.2, 1.5])
    smoothed = jb.smooth(KEY, *case.data, **case.options, num_samples=4000, num_steps=2)
    ahead = jb.forecast(KEY, *case.data, case.times[-1] + future, **case.options, num_samples=4000)
    times, values = np.append(smoothed.times, ahead.times), np.full((25, 2), np.nan)
    values[:23:2] = case.values
    _, mean, covariance = spring_answer(PARAMS, times, values)
    deviation, draws = np.sqrt(np.diag(covariance)), smoothed.paths.reshape(4000, -1)
    assert has_moments(draws, mean[:46], deviation[:46])
    assert has_moments(ahead.paths.reshape(4000, -1), mean[46:], deviation[46:])
    assert np.allclose(smoothed.signal, smoothed.paths @ ROWS.T, atol=1e-4)

    # Paths with the right law at each time, but shuffled between times, must fail on their moves.
    moves = np.eye(46)[2:] - np.eye(46)[:-2]
    expected = moves @ mean[:46], np.sqrt(np.diag(moves @ covariance[:46, :46] @ moves.T))
    assert has_moments(draws @ moves.T, *expected)
    assert not has_moments(np.random.default_rng(0).permuted(draws, axis=0) @ moves.T, *expected)


def test_residuals_are_the_standardised_forecast_errors():
    case = spring_case(6, 10)
    (mean, covariance), rows = spring_law(PARAMS, case.times), np.kron(np.eye(10), ROWS)
    expected = np.full((10, 2), np.nan)
    for k in range(10):
        past = np.where(np.arange(10)[:, None] < k, case.values, np.nan)
        if not np.isnan(past).all():
            _, mean, covariance = spring_answer(PARAMS, case.times, past)
        own = rows[2 * k : 2 * k + 2]
        expected[k] = (case.values[k] - own @ mean) / np.sqrt(np.diag(own @ covariance @ own.T) + [0.09, 0.36])
    np.testing.assert_allclose(jb.residuals(KEY, *case.data, **case.options), expected, atol=1e-4)


@pytest.mark.parametrize("averages", [False, True])
def test_integrals_are_one_more_law(averages):
    table, reference = pd.read_csv(REFERENCE / "integrated_ou.csv"), json.loads((REFERENCE / "fits.json").read_text())
    p, stretch = reference["integrated_ou"]["params"], 3.0 if averages else 1.0
    # On a slower clock the averages are what the integrals were.
    model = ou(p | {"theta": p["theta"] / stretch, "sigma": p["sigma"] / stretch**0.5})
    law = jb.observe.Integrated(lambda x, p: x, lambda x, p: p["noise_variance"] ** 0.5, averages=averages)
    times, values = stretch * np.arange(len(table) + 1), np.append(np.nan, table.iloc[:, 1])
    assert height(Case(model, times, values, law))[0] == pytest.approx(
        reference["integrated_ou"]["log_likelihood"], abs=0.01
    )
    made, _ = jb.simulate_observed(KEY, model, times, observation=law)
    residuals = jb.residuals(KEY, model, times, made, observation=law)
    assert np.isnan(residuals[0]) and stats.kstest(residuals[1:], "norm").pvalue > 1e-3


@pytest.mark.parametrize("make", [nile, pytest.param(sunspots, marks=pytest.mark.long)])
def test_the_reference_fits(make):
    case = make().off()
    fit = jb.fit(KEY, *case.data, **case.options)
    assert_fit_matches(fit, FITS[make.__name__])
    assert fit.filter == "kalman" and fit.log_likelihood_error == 0


def test_a_fit_needs_no_start_in_other_units():
    case, known = nile(), FITS["nile"]
    model, initial = case.model.with_params(sigma=1, tau=1), (1e11, 1e21)
    fit = jb.fit(KEY, model, case.times * 1e6, case.values * 1e8, observation=case.observation, initial=initial)
    assert [fit.params["sigma"] / 1e5, fit.params["tau"] / 1e8] == pytest.approx(
        list(known["params"].values()), rel=0.01
    )


def test_the_nile_posterior_matches_quadrature():
    case, priors = nile(), {"sigma": jb.NormalPrior(0, 100), "tau": jb.NormalPrior(100, 100)}
    posterior = jb.sample_posterior(KEY, *case.data, **case.options, priors=priors)
    sigma, tau = np.meshgrid(np.linspace(0.5, 150, 300), np.linspace(50, 200, 200), indexing="ij")
    mean, variance, logs = 1000.0, 1e5, -((sigma / 100) ** 2 + (tau / 100 - 1) ** 2) / 2
    for value in case.values:
        logs, gain = logs + stats.norm.logpdf(value, mean, np.sqrt(variance + tau**2)), variance / (variance + tau**2)
        mean, variance = mean + gain * (value - mean), variance * (1 - gain) + sigma**2
    weights = np.exp(logs - logs.max())
    for name, grid in (("sigma", sigma), ("tau", tau)):
        first, second = (integrate.trapezoid(integrate.trapezoid(weights * grid**k)) for k in (1, 2))
        total, draws = integrate.trapezoid(integrate.trapezoid(weights)), posterior.samples[name].ravel()
        moments, worth = (
            (first / total, np.sqrt(second / total - (first / total) ** 2)),
            posterior.effective_sample_size[name] / 4000,
        )
        assert has_moments(draws, *moments, worth)
        # The normal approximation at the maximum is not this posterior.
        normal = np.random.default_rng(0).normal(
            *(FITS["nile"][own][name] for own in ("params", "standard_errors")), 4000
        )
        assert name == "tau" or not has_moments(normal, *moments, worth)


@pytest.mark.parametrize("constrained", [True, False])
def test_noise_that_runs_to_zero_is_no_converged_fit(constrained):
    walk = np.cumsum(np.random.default_rng(0).normal(size=201))
    model = nile().model.with_params(sigma=1, tau=0.5)
    model = model if constrained else jb.Diffusion(lambda x, p: 0.0, lambda x, p: p["sigma"], model.params)
    with pytest.warns(jb.AccuracyWarning, match="without observation noise"):
        fit = jb.fit(
            KEY, model, np.arange(200), 0.8 * walk[1:] + 0.2 * walk[:-1], observation=with_tau(), initial=(0, 4)
        )
    assert not fit.converged and np.isnan(fit.standard_errors["tau"])


def test_forcing_too_fast_for_an_unplanned_filter_is_nan_under_jit():
    model = jb.Diffusion(
        lambda t, x, p: 5 * jnp.sin(p["w"] * t) - x, lambda t, x, p: 1.0, {"w": 1.0}, time_dependent=True
    )
    seen = jb.observe.Normal(lambda x, p: x, 0.3)

    def height(model):
        return jb.log_likelihood(jax.random.key(0), model, [0, 1, 2], [0.1, 1.0, 3.0], observation=seen, initial=(0, 1))

    assert abs(jax.jit(height)(model) - height(model)) < 0.01 and np.isnan(jax.jit(height)(model.with_params(w=90.0)))


def test_a_first_state_too_vague_for_float32_is_never_silently_wrong():
    trend = jb.Diffusion(
        lambda x, p: jnp.array([x[1], 0]), lambda x, p: p["s"] * jnp.array([5, 1]), {"s": 0.01}, dimension=2
    )
    times, law = np.arange(100.0), jb.observe.Normal(lambda x, p: x[0], 0.1)
    values = np.cumsum(np.random.default_rng(0).normal(0.3, 0.1, 100))

    def value(model, variance):
        return jb.log_likelihood(KEY, model, times, values, observation=law, initial=(jnp.zeros(2), variance))

    traced = jax.jit(value)
    assert abs(traced(trend, 1e3) - value(trend, 1e3)) < 0.01
    assert np.isnan(traced(trend, 1e7))
    # Outside `jit` it runs in float64. Each of the two vague components costs half the log of its variance.
    assert abs(value(trend, 1e7) - value(trend, 1e3) + np.log(1e4)) < 0.01
