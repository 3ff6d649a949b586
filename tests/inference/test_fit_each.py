"""Many independent fits, and profile intervals, against SciPy on closed forms."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbridge as jb

from cases import (
    PLAIN_CIR,
    PLAIN_OU,
    assert_fit_matches,
    cir_log_density,
    exact_fit,
    exact_series,
    maximum,
    ou_log_density,
    regression_fit,
)

KEY, TIMES = jax.random.key(0), np.arange(80) / 2
UNITS = np.geomspace(1e-2, 1e3, 12)
OU_VALUES = [unit * exact_series("ou", seed, TIMES, 0.7, 2.0, 0.5) for seed, unit in enumerate(UNITS)]
BAD = {
    "NaN": np.where(TIMES == 3, np.nan, OU_VALUES[0]),
    "constant": np.ones(80),
    "no peak": (-1.0) ** np.arange(80) + TIMES / 1e3,
    "Too few": OU_VALUES[0][:3],
}


@functools.cache
def mixed_fits():
    values = [*OU_VALUES[:5], *BAD.values(), *OU_VALUES[5:]]
    with pytest.warns(jb.AccuracyWarning, match=r"4 of 16 fits did not converge, first that of values\[5\]"):
        return jb.fit_each(KEY, PLAIN_OU, [TIMES[: len(x)] for x in values], values)


def test_series_in_any_units_are_fitted_and_bad_ones_spoil_only_their_rows():
    fits = mixed_fits()
    assert fits.converged.tolist() == [True] * 5 + [False] * 4 + [True] * 7
    for fit, values in zip([fit for fit in fits if fit.converged], OU_VALUES, strict=True):
        assert_fit_matches(fit, *regression_fit(values, 0.5), within=0.02, errors_within=0.03)
        assert fit.model.params["mu"] == pytest.approx(fit.params["mu"])
    for row, cause in enumerate(BAD, 5):
        assert cause in fits.messages[row] and np.isnan(fits.standard_errors["mu"][row])


def test_fits_are_saved_tabled_and_plotted(tmp_path):
    jb.save_fit(fits := mixed_fits(), tmp_path / "fits.json")
    loaded = jb.load_fit(tmp_path / "fits.json", PLAIN_OU)
    pd.testing.assert_frame_equal(jb.to_pandas(loaded), table := jb.to_pandas(fits))
    np.testing.assert_allclose(table.mu_se, fits.standard_errors["mu"])
    assert loaded[2].model.params == fits[2].model.params and "12 of 16 converged" in loaded.summary()
    np.testing.assert_array_equal(
        jb.plot.by_series(fits, name="mu").lines[0].get_ydata(), table.mu.where(table.converged)
    )


@pytest.mark.long
def test_a_nonlinear_model_with_a_known_parameter_matches_its_closed_form():
    sigmas = np.linspace(0.3, 1.3, 8)
    values = [exact_series("cir", seed, TIMES, 0.7, 1.0, sigma) for seed, sigma in enumerate(sigmas)]
    fits = jb.fit_each(
        KEY, PLAIN_CIR, TIMES, values, known=pd.DataFrame({"sigma": sigmas}, list("abcdefgh")), devices=jax.devices()
    )
    assert fits.labels[1] == "b" and fits.names == ("theta", "mu")
    np.testing.assert_allclose(fits.params["sigma"], sigmas, rtol=1e-6)
    for fit, series, sigma in zip(fits, values, sigmas, strict=True):
        exact = exact_fit(functools.partial(cir_log_density, sigma=sigma), TIMES, series, [0.7, 1.0])
        assert_fit_matches(fit, *exact, within=0.05, errors_within=0.05)


@pytest.mark.long
def test_hidden_states_are_fitted_together_or_in_turn_as_fit_does():
    model, seen = PLAIN_OU, jb.observe.Normal(lambda x, p: x, 0.2)
    values = [
        x / unit + np.random.default_rng(1).normal(0, 0.2, 80) for x, unit in zip(OU_VALUES[:2], UNITS, strict=False)
    ]
    for fit, series in zip(jb.fit_each(KEY, model, TIMES, values, observation=seen), values, strict=True):

        def total(theta, mu, sigma, series=series):
            covariance = sigma**2 / (2 * abs(theta)) * np.exp(
                -abs(theta) * np.abs(TIMES - TIMES[:, None])
            ) + 0.04 * np.eye(80)
            return stats.multivariate_normal(cov=covariance).logpdf(series - mu)

        assert_fit_matches(fit, *maximum(total, [0.7, 2, 0.5]), within=0.03, errors_within=0.05)
    wrapped = jb.Diffusion(
        lambda x, p: p["mu"], lambda x, p: 0.3, {"mu": 1.0}, domain=(0, 2 * np.pi), boundaries="periodic"
    )
    moves = np.random.default_rng(2).normal([[0.2], [-0.4]], 0.3 * 0.5**0.5, (2, 30))
    fits = jb.fit_each(KEY, wrapped, TIMES[:30], moves.cumsum(1) % (2 * np.pi))
    np.testing.assert_allclose(fits.params["mu"], 2 * moves[:, 1:].mean(1), atol=0.005)


@pytest.mark.parametrize("source", ["fit_each", pytest.param("fit", marks=pytest.mark.long)])
def test_profile_limits_are_where_the_exact_profile_has_fallen(source):
    values = OU_VALUES[4]
    fit = mixed_fits()[4] if source == "fit_each" else jb.fit(KEY, PLAIN_OU, TIMES, values)
    estimates, _, top = regression_fit(values, 0.5)
    for place, limits in enumerate(fit.confidence_intervals(0.9, method="profile").values()):
        for limit in limits:

            def held(*others, place=place, limit=limit):
                return ou_log_density(values[:-1], values[1:], 0.5, *np.insert(others, place, limit)).sum()

            assert np.sqrt(2 * (top - maximum(held, np.delete(estimates, place))[2])) == pytest.approx(1.645, abs=0.02)


def test_a_limit_that_the_data_do_not_set_is_the_bound():
    values = exact_series("ou", 5, TIMES[:25], 0.1, 2.0, 0.5)
    intervals = jb.fit(KEY, jb.models.OrnsteinUhlenbeck(), TIMES[:25], values).confidence_intervals(
        0.99, method="profile"
    )
    free = stats.norm.logpdf(moves := np.diff(values), moves.mean(), moves.std()).sum()
    assert regression_fit(values, 0.5)[2] - free < 3.3
    assert intervals["theta"][0] == 0 and intervals["mu"] == (-np.inf, np.inf) and np.isfinite(intervals["sigma"]).all()
