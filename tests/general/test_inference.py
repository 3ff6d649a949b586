"""Likelihoods, fits and posteriors of general models."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.datasets import elnino

import jaxbridge as jb

from cases import bang_bang_log_density
from general_cases import FITS, LOG_LINEAR, linear_moments, log_linear_likelihood, log_linear_series

KEY = jax.random.key(0)
DATA = log_linear_series(80, 0.4)


def exact_fit(function, start):
    best = optimize.minimize(lambda v: -function(*v), start, method="Nelder-Mead", options={"xatol": 1e-6})
    hessian = optimize.approx_fprime(best.x, lambda v: optimize.approx_fprime(v, lambda v: -function(*v), 1e-5), 1e-4)
    return best.x, np.sqrt(np.diag(np.linalg.inv(hessian))), -best.fun


def assert_matches(fit, params, errors, height):
    assert fit.converged
    assert np.abs((np.array(list(fit.params.values())) - params) / errors).max() < 0.2
    assert np.abs(np.array(list(fit.standard_errors.values())) / errors - 1).max() < 0.15
    assert abs(fit.log_likelihood - height) < 0.4


def seasonal_drift(t, x, p):
    return p["theta"] * (p["mu"] - x) + p["a"] * jnp.cos(2 * jnp.pi * t) + p["b"] * jnp.sin(2 * jnp.pi * t)


@pytest.mark.oldest
def test_the_seasonal_sea():
    values, reference = elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel(), FITS["seasonal_sea"]
    start = {"theta": 4, "mu": 8, "a": 5, "b": -15, "sigma": 0.5}
    model = jb.Diffusion(seasonal_drift, lambda t, x, p: p["sigma"], start, time_dependent=True)
    with pytest.warns(jb.AccuracyWarning, match="correlated"):  # they are monthly averages
        fit = jb.fit(KEY, model, np.arange(len(values)) / 12, values)
    assert_matches(fit, *(list(reference[name].values()) for name in ("params", "standard_errors")), -539.304)


@pytest.mark.long
def test_a_nonlinear_fit_and_posterior_match_the_closed_form(tmp_path):
    start, frame = LOG_LINEAR.with_params(a=3.5, s=0.15), pd.DataFrame(DATA[1], DATA[0], ["u", "v"])[["v", "u"]]
    fit = jb.fit(KEY, start, frame)
    params, errors, height = exact_fit(lambda a, s: log_linear_likelihood(a, s, *DATA), [1, 0.5])
    assert_matches(fit, params, errors, height)
    jb.save_fit(fit, tmp_path / "fit.json")
    assert np.array_equal(jb.load_fit(tmp_path / "fit.json", start).data[0].values, DATA[1])

    priors = {"a": jb.NormalPrior(0.5, 0.3), "s": lambda s: -jnp.log(s)}
    posterior = jb.sample_posterior(KEY, start, frame, priors=priors, num_samples=500, num_chains=2, burn_in=50)
    a, s = np.meshgrid(*(own + error * np.linspace(-5, 6, 45) for own, error in zip(params, errors, strict=True)))
    heights = np.vectorize(lambda a, s: log_linear_likelihood(a, s, *DATA))(a, s) - height
    weights = np.exp(heights) * stats.norm(0.5, 0.3).pdf(a) / s
    for name, grid in {"a": a, "s": s}.items():
        mean = np.average(grid, weights=weights)
        deviation, error = np.average((grid - mean) ** 2, weights=weights) ** 0.5, posterior.effective_sample_size[name]
        assert error > 200
        assert abs(posterior.samples[name].mean() - mean) < 4 * deviation / error**0.5
        assert abs(posterior.samples[name].std() / deviation - 1) < 4 / (2 * error) ** 0.5


@pytest.mark.long
def test_the_gradient_under_jit_with_a_plan_matches_the_closed_form():
    plan = jb.plan_likelihood(LOG_LINEAR, *DATA)
    step = jax.jit(jax.value_and_grad(lambda model, plan: jb.log_likelihood(KEY, model, *DATA, plan=plan)))
    value, gradient = step(near := LOG_LINEAR.with_params(a=1.3, s=0.6), plan)
    exact = optimize.approx_fprime([1.3, 0.6], lambda v: log_linear_likelihood(*v, *DATA))
    assert abs(value - log_linear_likelihood(1.3, 0.6, *DATA)) < 0.25
    assert np.allclose([gradient.params["a"], gradient.params["s"]], exact, rtol=0.03, atol=0.1)
    assert plan.renewed(near, *DATA) is plan and plan.renewed(far := near.with_params(s=2.0), *DATA) is not plan
    assert np.isnan(jax.tree.leaves(step(far, plan))).all()
    with pytest.warns(jb.AccuracyWarning, match="no longer fits"):
        assert abs(jb.log_likelihood(KEY, far, *DATA, plan=plan) - log_linear_likelihood(1.3, 2.0, *DATA)) < 0.3


@pytest.mark.long
def test_without_a_plan_jit_is_right_on_short_intervals_and_nan_on_long_ones():
    likelihood = jax.jit(lambda model, times: jb.log_likelihood(KEY, model, times, DATA[1]))
    assert abs(likelihood(LOG_LINEAR, DATA[0]) - log_linear_likelihood(1, 0.5, *DATA)) < 0.4
    assert np.isnan(likelihood(LOG_LINEAR, 20 * DATA[0]))


def test_a_multivariate_ou_is_fitted_to_its_closed_form_maximum(tmp_path):
    truth = jb.models.MultivariateOU([[1, -2], [1.5, 0.5]], [3, -1], [[1, 0], [0.6, 0.5]])
    assert np.allclose(truth.diffusion(np.zeros(2)), [[1, 0], [0.6, 0.5]])
    times = np.arange(400) / 4
    values = np.asarray(jb.simulate(KEY, truth, [3, -1], times, num_samples=2), float)
    fit = jb.fit(KEY, jb.models.MultivariateOU(), times, list(values))
    # At even spacing the maximum is that of a vector autoregression.
    before, after = np.c_[values[:, :-1].reshape(-1, 2), np.ones(798)], values[:, 1:].reshape(-1, 2)
    coefficients = np.linalg.lstsq(before, after)[0]
    transition, covariance = linear_moments(-fit.params["theta"], np.asarray(fit.model.diffusion(np.zeros(2))), 0.25)
    assert fit.converged and np.allclose(transition, coefficients[:2].T, atol=1e-3)
    assert np.allclose(covariance, np.cov((after - before @ coefficients).T, bias=True), rtol=3e-3)
    assert np.abs((fit.params["theta"] - truth.params["theta"]) / fit.standard_errors["theta"]).max() < 4
    jb.save_fit(fit, tmp_path / "fit.json")
    assert np.array_equal(jb.load_fit(tmp_path / "fit.json").model.params["rho"], fit.model.params["rho"])


def test_the_posterior_of_a_season_is_the_conjugate_one():
    model, times = jb.models.SeasonalOU(a=3, b=-2), np.arange(200) / 50
    values = np.asarray(jb.simulate(KEY, model, 0.0, times)[0], float)
    priors, fixed = {"a": jb.NormalPrior(0, 1)}, ["theta", "mu", "b", "sigma"]
    posterior = jb.sample_posterior(KEY, model, times, values, priors=priors, fixed=fixed, num_chains=2)
    # The mean response to exp(2πit) over one step.
    response = np.exp(2j * np.pi * times[1:]) * -np.expm1(-(1 + 2j * np.pi) / 50) / (1 + 2j * np.pi)
    rest, variance = values[1:] - np.exp(-0.02) * values[:-1] + 2 * response.imag, -np.expm1(-0.04) / 2
    precision, draws = 1 + response.real @ response.real / variance, posterior.samples["a"]
    error = posterior.effective_sample_size["a"] ** -0.5
    assert abs(draws.mean() - response.real @ rest / variance / precision) < 4 * error / precision**0.5 < 0.1
    assert abs(draws.std() * precision**0.5 - 1) < 4 * error / 2**0.5


def test_residuals_are_standard_normal_only_for_the_right_model():
    data = log_linear_series(600, 0.4)
    residuals = jb.residuals(KEY, LOG_LINEAR, *data)
    assert residuals.shape == (600, 2) and abs(np.corrcoef(residuals.T)[0, 1]) < 0.15
    assert min(stats.kstest(column, "norm").pvalue for column in residuals.T) > 1e-3
    assert stats.kstest(jb.residuals(KEY, LOG_LINEAR.with_params(s=0.8), *data)[:, 0], "norm").pvalue < 1e-4


def test_dates_count_from_the_first_observations_new_year(tmp_path):
    days = pd.date_range("1999-06-01", "2004-01-01", freq="30D")
    rain = jb.Covariate(pd.Series(np.cos(np.arange(len(days))), days))
    dates = pd.date_range("2001-04-10", periods=60, freq="10D")
    years = [np.asarray((own - pd.Timestamp("2001-01-01")).days / 365.25) for own in (days, dates)]
    plain = jb.Covariate(years[0], np.cos(np.arange(len(days))))

    def driven_by(covariate):
        def drift(t, x, p):
            return p["gain"] * covariate(t) + 5 * jnp.sin(2 * jnp.pi * t) - x

        return jb.Diffusion(drift, lambda t, x, p: 0.2, {"gain": 4.0}, time_dependent=True)

    values = np.asarray(jb.simulate(KEY, driven_by(plain), 0.0, years[1])[0])
    expected = jb.log_likelihood(KEY, driven_by(plain), years[1], values)
    assert abs(jb.log_likelihood(KEY, driven_by(rain), pd.Series(values, dates)) - expected) < 0.01
    assert jb.log_likelihood(KEY, driven_by(plain), years[1] - years[1][0], values) < expected - 100
    fit = jb.fit(KEY, driven_by(rain).with_params(gain=1.0), dates, values)
    assert abs(fit.params["gain"] - 4) < 4 * fit.standard_errors["gain"]
    jb.save_fit(fit, tmp_path / "fit.json")
    for model in (fit.model, jb.load_fit(tmp_path / "fit.json", driven_by(rain)).model):
        assert np.isclose(model.with_params(gain=4).drift(0.0, t=1.3), driven_by(plain).drift(0.0, t=1.3), atol=1e-4)
    imputed = jb.impute(KEY, driven_by(rain), dates, values, num_samples=5, num_steps=2)
    assert np.allclose(imputed.times[::2], years[1]) and np.allclose(imputed.paths[:, ::2], values)


def test_a_late_clock_is_announced_or_does_no_harm():
    model, times = jb.models.SeasonalOU(a=20), np.arange(200) / 50
    values = np.asarray(jb.simulate(KEY, model, 0.0, times)[0])
    with pytest.warns(jb.AccuracyWarning, match="rounds the time"):
        jb.log_likelihood(KEY, model, times + 1e5, values)
    with pytest.warns(jb.AccuracyWarning, match="rounds the time"):
        assert not jb.sample_bridges(KEY, model, 0, 0, 0.1, start_time=1e5, num_samples=4).ok.any()
    early, late = (jb.fit(KEY, model, times + shift, values) for shift in (0, 1e5))
    assert np.allclose(list(early.params.values()), list(late.params.values()), atol=1e-3)


@pytest.mark.study
@pytest.mark.parametrize(
    ("model", "start", "step"),
    [
        (jb.models.Heston(), [0, 0.04], 1 / 52),
        (jb.models.LotkaVolterra(), [100, 150], 0.2),
        (jb.models.SIR(2e-5, 0.1), [19_800, 200], 0.2),
        (jb.models.FitzHughNagumo(), [-0.9, -0.2], 0.05),
        (jb.models.Lorenz63(), [1, 1, 20], 0.05),
        (
            jb.models.Langevin(lambda x, p: p["k"] * jnp.sum((x**2 - 1) ** 2), {"k": 1}, dimension=1, friction=1),
            [1, 0],
            0.3,
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_system_recovers_its_parameters(model, start, step):
    times = step * np.arange(200)
    values = jb.simulate(KEY, model, start, times)[0]
    off = {name: value * (3 if place % 2 else 0.3) for place, (name, value) in enumerate(model.params.items())}
    fit = jb.fit(KEY, model.with_params(off), times, values)
    assert fit.converged
    assert all(abs(fit.params[name] - value) < 4 * fit.standard_errors[name] for name, value in model.params.items())


@pytest.mark.long
def test_a_drift_that_jumps_is_fitted_to_its_closed_form_maximum():
    start, times = {"pull": 1.5, "sigma": 1.0}, np.arange(100) / 4
    scalar = jb.Diffusion(lambda x, p: -p["pull"] * jnp.sign(x), lambda x, p: p["sigma"], start)
    general = jb.Diffusion(lambda x, p: -p["pull"] * jnp.sign(x), lambda x, p: p["sigma"], start, dimension=1)
    values = np.asarray(jb.simulate(KEY, scalar, 0.1, times)[0])
    exact = exact_fit(
        lambda pull, sigma: bang_bang_log_density(values[:-1], values[1:], 0.25, pull, sigma).sum(), [1.5, 1]
    )
    assert_matches(jb.fit(KEY, general, times, values), *exact)
    with pytest.warns(jb.AccuracyWarning, match="gradient is biased"):
        jax.grad(lambda model: jb.log_likelihood(KEY, model, times[:9], values[:9]))(general)
