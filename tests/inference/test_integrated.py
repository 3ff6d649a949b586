import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbridge as jb

from cases import FITS, PLAIN_CIR, PLAIN_OU, REFERENCE, assert_fit_matches, maximum

KEY = jax.random.key(0)


def covariances(edges, times, theta, sigma):
    """Of the stationary OU process's integrals with each other, and with its values at `times`."""
    lags, gaps = np.abs(edges[:, None] - edges), times[:, None] - edges
    twice = (np.exp(-theta * lags) + theta * lags) / theta**2
    once = np.sign(gaps) * np.expm1(-theta * np.abs(gaps)) / theta
    return (sigma**2 / (2 * theta) * x for x in (-np.diff(np.diff(twice), axis=0), np.diff(once)))


def gaussian_series(seed, edges, theta, mu, sigma, noise):
    among, _ = covariances(edges, edges, theta, sigma)
    return np.random.default_rng(seed).multivariate_normal(mu * np.diff(edges), among + noise * np.eye(len(among)))


@pytest.mark.parametrize("noise", [1.0, 1e-4])
def test_the_path_sampler_matches_the_gaussian_smoother(noise):
    edges, draws = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 41)), 2000
    values = gaussian_series(1, edges, 0.8, 2.0, 1.0, noise)
    values[[0, 10, 11]] = np.nan
    model = PLAIN_OU.with_params(theta=0.8, mu=2.0)
    sample = jb.smooth_integrated(KEY, model, edges, values, noise_variance=noise, num_samples=draws)
    among, across = covariances(edges, sample.times, 0.8, 1.0)
    seen = ~np.isnan(values)
    gain = np.linalg.solve(among[seen][:, seen] + noise * np.eye(seen.sum()), across[:, seen].T).T
    mean, variance = (
        2 + gain @ (values - 2 * np.diff(edges))[seen],
        1 / 1.6 - np.sum(gain * across[:, seen], axis=1),
    )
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


@pytest.mark.long
def test_the_reference_fit():
    table, known = pd.read_csv(REFERENCE / "integrated_ou.csv"), FITS["integrated_ou"]
    start = PLAIN_OU.with_params({name: 2 * known["params"][name] for name in PLAIN_OU.params})
    fit = jb.fit_integrated(KEY, start, np.append(table.time[0] - 1, table.time), table.value, noise_variance=0.65)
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
