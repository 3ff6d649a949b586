"""Residuals, imputed paths, and the warnings that a fit draws from its residuals."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxbridge as jb

from cases import PLAIN_CIR, PLAIN_OU, autoregression, cir_law, exact_series, ou_bridge_law

KEY, TIMES = jax.random.key(0), np.arange(401) / 4
OU, CLEAN = jb.models.OrnsteinUhlenbeck(), autoregression(0, 0.9, 401)
ROWS = np.arange(401)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (CLEAN + 25 * (ROWS == 200), r"outliers.* values\[200\] = [-.\d]+\. They"),
        (np.where(ROWS == 37, -999, CLEAN), r"outliers.*values\[37\] = -999.*missing value"),
        (CLEAN + 12 * (ROWS >= 150), r"outliers.*values\[150\].*jump"),
        (CLEAN + 15 * (ROWS % 25 == 7), "and 1[01] more.*heavy tails"),
        ((3 + autoregression(0, 0.98, 401) / 7 + np.pi) % (2 * np.pi) - np.pi, r"angles.*2π.*values\[\d+\].*unwrap"),
        ((30 * autoregression(0, 1, 401)) % 360, "angles.*360"),
        (np.round(100 + autoregression(0, 0.98, 401) / 200, 2), r"6\d% of the moves are exactly zero.*rounded.*0.01"),
        (CLEAN[ROWS - np.maximum(ROWS % 7 - 4, 0)], r"zero, as at values\[5\].*stale"),
        (autoregression(0, 0.99, 401) + 1.5 * autoregression(1, 0, 401), "correlated, by -0.*Measurement error"),
        (np.convolve(autoregression(0, 0.9, 404), np.ones(4), "valid"), "correlated, by 0.*fit_integrated"),
        (CLEAN * np.where(ROWS < 200, 1, 5), "times as wide.*volatility"),
    ],
    ids=["spike", "code", "shift", "tails", "radians", "degrees", "rounded", "stale", "noisy", "averaged", "regime"],
)
def test_faults_in_the_data_are_named(values, message, tmp_path):
    with pytest.warns(jb.AccuracyWarning) as caught:
        fit = jb.fit(KEY, OU, TIMES, values)
    jb.save_fit(fit, tmp_path / "fit.json")
    assert any(re.search(message, str(warning.message)) for warning in caught)
    assert any(re.search(message, line) for line in jb.load_fit(tmp_path / "fit.json").summary().splitlines())


def test_an_outlier_is_named_in_its_series_without_a_closed_form():
    values = np.where(ROWS == 300, -999, CLEAN)
    with pytest.warns(jb.AccuracyWarning) as caught:
        jb.fit(KEY, PLAIN_OU, [TIMES[:201], TIMES[200:]], [values[:201], values[200:]], max_iterations=2)
    assert "values[1][100] = -999" in str(caught[-1].message)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), sigma=st.sampled_from([0.1, 0.35]), gaps=st.sampled_from([(1, 1), (0.01, 3)]))
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_series_from_the_model_draws_no_warning(seed, sigma, gaps):
    """With the larger sigma the process reflects at zero, and its transitions are far from normal."""
    times = np.cumsum(np.random.default_rng(seed).choice(gaps, 401))
    assert not jb.fit(KEY, jb.models.CIR(), times, exact_series("cir", seed, times, 0.5, 0.04, sigma)).warnings


def test_residuals_are_the_normal_scores_of_the_transition_law():
    values = exact_series("cir", 0, TIMES, 0.5, 2.0, 0.8)
    exact = stats.norm.ppf(cir_law(values[:-1], 0.25, 0.5, 2.0, 0.8).cdf(values[1:]))
    assert np.std(jb.residuals(KEY, PLAIN_CIR, TIMES, values) - exact) < 0.08  # twice the documented noise
    assert np.std(jb.residuals(KEY, PLAIN_CIR.with_params(sigma=1.0), TIMES, values) - exact) > 0.08


def test_imputed_paths_are_independent_bridges():
    times, values = 3.0 * np.arange(11), CLEAN[:11]
    sample = jb.impute(KEY, PLAIN_OU, times, values, num_samples=300, num_steps=4)
    np.testing.assert_allclose(sample.times, np.arange(41) * 0.75)
    np.testing.assert_array_equal(sample.paths[299, ::4], values.astype(np.float32))
    pieces = sample.paths[:, :-1].reshape(300, 10, 4).swapaxes(0, 1)
    assert all(len(np.unique(piece, axis=0)) == 300 for piece in pieces)
    chances = ou_bridge_law(values[:-1], values[1:], 3, 1.5).cdf(sample.paths[:, 2::4])
    assert stats.kstest(chances.ravel(), "uniform").pvalue > 1e-4
