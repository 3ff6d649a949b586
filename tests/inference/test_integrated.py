import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import jaxbridge as jb
from jaxbridge._runtime.precision import enable_x64

from cases import (
    FITS,
    PLAIN_CIR,
    PLAIN_OU,
    REFERENCE,
    assert_fit_matches,
    assert_posterior_matches,
    covariances,
    gaussian_series,
    gaussian_smoother,
    maximum,
)

KEY = jax.random.key(0)


@pytest.mark.parametrize("noise", [1.0, 1e-4])
def test_the_path_sampler_matches_the_gaussian_smoother(noise):
    edges, draws = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 41)), 2000
    values = gaussian_series(1, edges, 0.8, 2.0, 1.0, noise)
    values[[0, 10, 11]] = np.nan
    model = PLAIN_OU.with_params(theta=0.8, mu=2.0)
    sample = jb.smooth_integrated(KEY, model, edges, values, noise_variance=noise, num_samples=draws)
    mean, variance = gaussian_smoother(edges, values, sample.times, 0.8, 2.0, 1.0, noise)
    assert np.abs((sample.mean - mean) / np.sqrt(variance / draws)).max() < 4.5
    assert np.abs(sample.paths.var(0) / variance - 1).max() < 4.5 * np.sqrt(2 / draws)
    assert sample.acceptance_rate > 0.4


@pytest.mark.long
def test_the_sampler_corrects_its_normal_approximation():
    """With uninformative data the path is stationary CIR, which is far from normal."""
    values = np.full(40, np.nan)
    values[0] = 2.0
    paths = jb.smooth_integrated(KEY, PLAIN_CIR, np.arange(41), values, noise_variance=1e4, num_samples=1000).paths
    for point in (0, paths.shape[1] // 2, -1):
        assert stats.kstest(paths[:, point], stats.gamma(3.125, scale=0.64).cdf).pvalue > 1e-4


def test_the_reference_fit():
    table, known = pd.read_csv(REFERENCE / "integrated_ou.csv"), FITS["integrated_ou"]
    start = PLAIN_OU.with_params(theta=1e5, mu=-1e3, sigma=1e-4)
    fit = jb.fit_integrated(KEY, start, np.append(table.time[0] - 1, table.time), table.value, noise_variance=1e-9)
    columns = ([known[field][name] for name in fit.names] for field in ("params", "standard_errors"))
    assert_fit_matches(fit, *columns, known["log_likelihood"], within=0.3, errors_within=0.25)


@pytest.mark.long
def test_fast_reversion_averages_two_series_and_known_noise():
    edges = np.arange(301) / 2
    rows = [gaussian_series(seed, edges, 3.0, 1.0, 2.0, 0.005) / 0.5 for seed in (0, 1)]

    def log_likelihood(theta, mu, sigma):
        among, _ = covariances(edges, edges[:1], theta, sigma)
        return stats.multivariate_normal(np.full(300, mu), 4 * among + 0.02 * np.eye(300)).logpdf(rows).sum()

    start = PLAIN_OU.with_params(theta=1.5, mu=2, sigma=1)
    fit = jb.fit_integrated(KEY, start, edges, rows, 0.02, averages=True, fixed=["noise_variance"])
    assert_fit_matches(fit, *maximum(log_likelihood, [3, 1, 2]), within=0.3, errors_within=0.25)


DECADES = 10.0 * np.arange(301)


def decade_averages():
    return gaussian_series(0, DECADES, 0.02, 280.0, 1.5, 1600) / 10


@functools.cache
def decade_maximum():
    values = decade_averages()

    def log_likelihood(theta, mu, sigma, noise):
        among, _ = covariances(DECADES, DECADES[:1], theta, sigma)
        factor = linalg.cholesky(among / 100 + abs(noise) * np.eye(300), lower=True)
        return (
            stats.norm.logpdf(linalg.solve_triangular(factor, values - mu, lower=True)).sum()
            - np.log(np.diag(factor)).sum()
        )

    return maximum(log_likelihood, [0.02, 280, 1.5, 16])


@pytest.mark.long
@pytest.mark.parametrize(
    ("time", "state", "level", "wide"), [(1, 1, 0, False), (3e7, 1e-3, 5400, False), (1e-3, 10, 0, True)]
)
def test_ten_year_averages_in_any_units_and_precision(time, state, level, wide):
    values, (estimates, errors, top) = decade_averages(), decade_maximum()
    units = np.array([1 / time, state, state / time**0.5, state**2])
    with enable_x64(wide):
        model, edges, seen = jb.models.OrnsteinUhlenbeck(), time * DECADES, level + state * values
        fit = jb.fit_integrated(KEY, model, edges, seen, averages=True)
        noise = fit.params["noise_variance"]
        smoothed = jb.smooth_integrated(KEY, fit.model, edges, seen, noise_variance=noise, averages=True, num_samples=8)
    exact = estimates * units + [0, level, 0, 0], errors * units, top - 300 * np.log(state)
    assert_fit_matches(fit, *exact, within=0.3, errors_within=0.25)
    # Given the data, the noise of a drawn path has the law of the noise itself.
    paths = smoothed.paths.astype(float)
    misses = ((paths[:, 1:] + paths[:, :-1]) / 2).reshape(8, 300, -1).mean(2) - seen
    assert np.mean(misses**2) == pytest.approx(noise, rel=4 * np.sqrt(2 / 300))


@pytest.mark.long
def test_the_posterior_of_integrals_matches_quadrature():
    edges, values = np.arange(81.0), gaussian_series(0, np.arange(81.0), 0.5, 2.0, 1.0, 0.09)
    law, priors = jb.observe.Integrated(lambda x, p: x, 0.3), {"theta": jb.NormalPrior(0.5, 0.3), "sigma": lambda s: -s}
    options = {"observation": law, "priors": priors, "fixed": "mu", "num_chains": 2}
    posterior = jb.sample_posterior(KEY, PLAIN_OU.with_params(mu=2.0), edges, np.append(np.nan, values), **options)

    def log_likelihood(theta, sigma):
        among, _ = covariances(edges, edges[:1], theta, sigma)
        return stats.multivariate_normal(np.full(80, 2.0), among + 0.09 * np.eye(80)).logpdf(values)

    thetas, sigmas = (x.ravel() for x in np.meshgrid(np.linspace(0.02, 1.5, 30), np.linspace(0.45, 1.7, 25)))
    logs = np.vectorize(log_likelihood)(thetas, sigmas) - ((thetas - 0.5) / 0.3) ** 2 / 2 - sigmas
    assert_posterior_matches(posterior, {"theta": thetas, "sigma": sigmas}, logs)


def grid_likelihood(drift, diffusion, states, values, step, noise):
    """By filtering a birth-death chain on `states`, with Feynman and Kac's formula for each Fourier mode."""
    width, middles = states[1] - states[0], (states[1:] + states[:-1]) / 2
    log_scale = np.append(0, np.cumsum(2 * width * drift(middles) / diffusion(middles) ** 2))
    log_speed = log_scale - 2 * np.log(diffusion(states))
    rates, rise = diffusion(middles) ** 2 / (2 * width**2), np.diff(log_speed) / 2
    generator = np.diag(rates * np.exp(rise), 1) + np.diag(rates * np.exp(-rise), -1)
    generator -= np.diag(generator.sum(1))
    spacing = 2 * np.pi / (step * np.ptp(states) + 12 * noise**0.5)
    modes = np.arange(spacing / 2, 7 / noise**0.5, spacing)
    kernels = np.array([linalg.expm(step * (generator + 1j * mode * np.diag(states))) for mode in modes])
    law, total = special.softmax(log_speed), 0.0
    for value in values:
        joint = (np.exp(-1j * modes * value - modes**2 * noise / 2) @ (law @ kernels)).real * spacing / np.pi
        law, total = joint / joint.sum(), total + np.log(joint.sum())
    return total


@pytest.mark.parametrize(
    ("truth", "states"),
    [
        pytest.param(jb.models.DoubleWell(1, 1, 0.8), np.linspace(-2.4, 2.4, 120), marks=pytest.mark.study),
        pytest.param(jb.models.CIR(0.5, 2, 0.5), np.linspace(0.1, 7, 150), marks=pytest.mark.long),
    ],
    ids=["double well", "cir"],
)
def test_nonlinear_fits_match_a_grid_filter(truth, states):
    edges = np.arange(601) / 2
    values = jb.simulate_integrated(KEY, truth, edges, noise_variance=0.02)[0]
    start = truth.with_params({name: value * 30.0 ** (-1) ** i for i, (name, value) in enumerate(truth.params.items())})
    fit = jb.fit_integrated(KEY, start, edges, values)

    def exact(point):
        model = truth.with_params(dict(zip(truth.params, point[:3], strict=True)))
        drift, diffusion = (lambda x, f=f: np.asarray(f(x), float) for f in (model.drift, model.diffusion))
        return grid_likelihood(drift, diffusion, states, values, 0.5, point[3])

    point = np.array([fit.params[name] for name in fit.names])
    top, steps = exact(point), 0.3 * np.linalg.cholesky(fit.covariance).T
    above, below = (np.array([exact(point + sign * step) - top for step in steps]) for sign in (1, -1))
    # In units of the fit's own errors, the slope is the distance to the maximum and the curvature is one.
    assert fit.converged and np.abs(above - below).max() / 0.6 < 0.3 and abs(fit.log_likelihood - top) < 0.5
    np.testing.assert_allclose(np.sqrt(-(above + below)) / 0.3, 1, rtol=0.25)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The model needs|Only")
def test_an_outlier_and_pure_noise_are_named():
    model, values = jb.models.OrnsteinUhlenbeck(), decade_averages() + 150 * (np.arange(300) == 70)
    with pytest.warns(jb.AccuracyWarning, match=r"outliers.*values\[70\]"):
        jb.fit_integrated(KEY, model, DECADES, values, averages=True)
    with pytest.warns(jb.AccuracyWarning, match="cannot tell the process from the noise"):
        assert not jb.fit_integrated(KEY, model, DECADES, np.random.default_rng(0).normal(size=300)).converged


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.long
def test_a_start_without_a_stationary_law_is_only_a_start():
    start = jb.models.LogisticGrowth(rate=1e-6, sigma=10.0)
    fit = jb.fit_integrated(KEY, start, DECADES, decade_averages(), averages=True, max_iterations=1)
    assert not start.is_ergodic() and fit.model.is_ergodic()
    assert fit.params["capacity"] == pytest.approx(280, abs=4 * 1.5 / 0.02 / np.sqrt(3000))


def test_the_simulator_has_the_right_moments():
    values, path = jb.simulate_integrated(
        KEY, jb.models.OrnsteinUhlenbeck(2.0, 1.0), np.arange(10_001), noise_variance=0.1, num_steps=16
    )
    variance = next(covariances(np.arange(2.0), np.zeros(1), 2.0, 1.0))[0, 0] + 0.1
    assert values.mean() == pytest.approx(1, abs=4 * np.sqrt(0.35 / 10_000)) and path.paths.shape == (
        1,
        160_001,
    )
    assert values.var() == pytest.approx(variance, rel=4 * np.sqrt(2.2 / 10_000))


@pytest.mark.parametrize(
    ("model", "edges", "noise", "message"),
    [
        (PLAIN_OU, range(9), 1, r"n \+ 1"),
        (PLAIN_OU, [0, 1, 2, 3, 3, 5, 6, 7, 8, 9], 1, r"edges\[4\]"),
        (jb.models.Brownian(), range(10), 1, "stationary law"),
        (PLAIN_OU, range(10), -1, "negative"),
    ],
)
def test_bad_input_names_the_cause(model, edges, noise, message):
    with pytest.raises(ValueError, match=message):
        jb.fit_integrated(KEY, model, edges, np.arange(9.0), noise_variance=noise)
