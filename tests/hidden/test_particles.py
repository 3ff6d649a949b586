"""Guided particles on nonlinear models with several components."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb

import hidden_references as references
from hidden_cases import (
    FITS,
    Case,
    assert_fit_matches,
    epidemic,
    has_moments,
    height,
    neuron,
    simulated,
    sunspots,
    volatile,
    with_changed,
)

KEY, P = jax.random.key(0), FITS["sunspots"]["params"]


def linear_answer(case, times=None, values=None):
    """That of the sunspot model in its linear variables."""
    times, values = (case.times, case.values) if times is None else (times, values)
    law = references.joint_law(
        [[0, 1], [-P["k"], -P["c"]]], [0, P["k"] * P["mu"]], [[0], [P["sigma"]]], times, *case.initial
    )
    return references.normal_answer(
        law, np.kron(np.eye(len(times)), [[1.0, 0]]), values, float(case.model.params["tau"]) ** 2
    )


def assert_estimates(case, expected, runs=6):
    """The tolerance comes from how independent runs differ, and from the step's error of 0.1 that the manual allows."""
    options = case.options | {"plan": jb.plan_likelihood(*case.data, **case.options), "return_error": True}
    values, errors = np.array([jb.log_likelihood(key, *case.data, **options) for key in jax.random.split(KEY, runs)]).T
    scatter = values.std(ddof=1)
    assert scatter < 0.3 and abs(values.mean() - expected) < stats.t.isf(5e-4, runs - 1) * scatter / runs**0.5 + 0.1
    # The error that is reported must not be far below the true one.
    assert (runs - 1) * scatter**2 < stats.chi2.isf(1e-3, runs - 1) * np.mean(errors**2)


def short_curved():
    case = sunspots(curved=True)
    return case._replace(times=case.times[:60], values=np.append(2, case.values[1:60]))


@pytest.mark.long
@pytest.mark.run_bound
def test_the_curved_sunspot_model_has_the_linear_ones_likelihood():
    assert_estimates(case := sunspots(curved=True), linear_answer(case)[0], runs=4)


@pytest.mark.parametrize("change", ["small noise", "gap", "outlier"])
def test_hard_rows_do_not_collapse_the_filter(change):
    case = with_changed(short_curved(), tau=1e-4) if change == "small noise" else short_curved()
    case.values[20:28] += np.nan if change == "gap" else 0
    case.values[40] += 10 * P["tau"] * (change == "outlier")
    assert_estimates(case, linear_answer(case)[0])


def test_what_particles_cannot_do_is_said():
    case = short_curved()
    case.values[40] = 1e3
    with pytest.warns(jb.AccuracyWarning) as caught:
        height(case._replace(times=case.times[:45], values=case.values[:45]), num_samples=1024)
    assert any("not to be trusted" in str(own.message) for own in caught)


@pytest.mark.long
@pytest.mark.run_bound
def test_curved_paths_and_residuals_are_the_linear_ones():
    case = short_curved()
    smoothed, values = jb.smooth(KEY, *case.data, **case.options, num_steps=2), np.full(119, np.nan)
    values[::2] = case.values
    _, mean, covariance = linear_answer(case, smoothed.times, values)
    x, w = np.moveaxis(smoothed.paths, -1, 0)
    draws, deviation = np.stack([x, w - (x - 2) ** 2], -1).reshape(1000, -1), np.sqrt(np.diag(covariance).clip(0))
    assert has_moments(draws[:, 1:], mean[1:], deviation[1:], worth=0.7)
    assert not has_moments(smoothed.paths.reshape(1000, -1)[:, 1:], mean[1:], deviation[1:], worth=0.7)

    # The quantile of a forecast from 1,024 points errs by about 0.016 over the root of their efficiency.
    exact = jb.residuals(KEY, sunspots().model, *case.data[1:], **case.options)
    assert np.abs(stats.norm.cdf(jb.residuals(KEY, *case.data, **case.options)) - stats.norm.cdf(exact)).max() < 0.12


@pytest.mark.long
def test_integrals_of_a_nonlinear_model():
    """The log of geometric Brownian motion is linear."""
    times, options = np.arange(30.0), {"averages": True}
    linear = simulated(
        jb.models.Brownian(0.0, 0.3), times, jb.observe.Integrated(lambda x, p: x, 0.05, **options), (0, 0), 1
    )
    law = jb.observe.Integrated(lambda x, p: jnp.log(x), 0.05, **options)
    assert_estimates(
        Case(jb.models.GeometricBrownian(0.045, 0.3), times, linear.values, law, (1, 0)), height(linear)[0]
    )


@pytest.mark.long
def test_a_forced_model_with_multiplicative_noise():
    """Its log is linear."""
    linear = jb.Diffusion(lambda t, x, p: 2 * jnp.cos(3 * t) - x, lambda t, x, p: 0.5, time_dependent=True)
    model = jb.Diffusion(
        lambda t, x, p: x * (2 * jnp.cos(3 * t) - jnp.log(x) + 0.125),
        lambda t, x, p: 0.5 * x,
        domain=(0, None),
        time_dependent=True,
    )
    case = simulated(linear, np.arange(40) / 2, jb.observe.Normal(lambda x, p: x, 0.1), (0, 0), 0)
    logged = jb.observe.Normal(lambda x, p: jnp.log(x), 0.1)
    assert_estimates(Case(model, case.times, case.values, logged, (1, 0)), height(case)[0])


@pytest.mark.long
def test_stochastic_volatility_is_fitted_from_its_prices():
    truth, case = {"theta": 0.05, "mu": -1.0, "sigma": 0.25}, volatile(np.zeros(400))
    case = simulated(case.model.with_params(truth), case.times, case.observation, None, 2)
    fit = jb.fit(KEY, *case.off().data, **case.options, method="particles")
    assert_fit_matches(fit, references.maximum_of(lambda p: references.volatility_height(p, case.values), fit.params))
    assert fit.filter == "particles" and 0 < fit.log_likelihood_error < 0.3


def scores_of(make, seeds):
    """How many standard errors each estimate lies from the truth."""
    rows = []
    for seed in seeds:
        case = make(seed)
        start = case.model.with_params(beta=0.0015, gamma=0.1, share=0.15) if make is epidemic else case.off().model
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jb.AccuracyWarning)
            fit = jb.fit(jax.random.key(seed), start, *case.data[1:], **case.options)
        assert fit.converged, (seed, fit.message)
        rows.append(
            [(fit.params[name] - value) / fit.standard_errors[name] for name, value in case.model.params.items()]
        )
    return np.array(rows)


@pytest.mark.study
@pytest.mark.parametrize("make", [neuron, epidemic])
def test_intervals_cover_the_simulated_parameters(make):
    scores = scores_of(make, range(20))
    covered = np.sum(np.abs(scores) < stats.norm.ppf(0.975), 0)
    print(
        make.__name__, "covered of 20:", covered, "mean:", scores.mean(0).round(2), "deviation:", scores.std(0).round(2)
    )
    assert covered.min() >= stats.binom.ppf(1e-3, 20, 0.95)
    assert np.all(np.abs(scores.mean(0)) < 4 / 20**0.5) and np.all(scores.std(0) > 0.5)
