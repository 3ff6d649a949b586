import functools

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jaxbridge as jb

from cases import (
    FITS,
    PLAIN_CIR,
    PLAIN_OU,
    REFERENCE,
    assert_fit_matches,
    cir_log_density,
    exact_fit,
    exact_series,
    maximum,
    ou_log_density,
    posterior_error,
    without_closed_forms,
)

KEY = jax.random.key(0)
TIMES = np.arange(401) / 4
OU_VALUES = exact_series("ou", 0, TIMES, 1.0, 3.0, 0.5)
OU_START = PLAIN_OU.with_params(theta=3, mu=1, sigma=2)


@functools.cache
def ou_fit():
    return jb.fit(KEY, OU_START, TIMES, OU_VALUES)


def test_em_finds_the_exact_maximum_where_euler_does_not():
    estimates, errors, top = exact_fit(ou_log_density, TIMES, OU_VALUES, [1, 3, 0.5])
    assert_fit_matches(ou_fit(), estimates, errors, top)
    assert abs(ou_fit().history.params["sigma"][0] - estimates[2]) > errors[2]
    assert ou_fit().aic == pytest.approx(6 - 2 * top, abs=1) and "theta" in ou_fit().summary()


@pytest.mark.parametrize(
    "closed", [pytest.param(False, marks=pytest.mark.long), pytest.param(True, marks=pytest.mark.oldest)]
)
def test_cir_with_an_outlier(closed):
    values = exact_series("cir", 1, TIMES / 3, 0.3, 0.07, 0.06)
    values[200] *= 1.6
    model = jb.models.CIR(1.0, 0.02, 0.2)
    with pytest.warns(jb.AccuracyWarning, match=r"outliers.*values\[200\]"):
        fit = jb.fit(KEY, model if closed else PLAIN_CIR.with_params(model.params), TIMES / 3, values)
    assert_fit_matches(fit, *exact_fit(cir_log_density, TIMES / 3, values, [0.3, 0.07, 0.06]))


@pytest.mark.parametrize("closed", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_cir_process_that_reflects_at_zero(closed):
    times = np.arange(401.0)
    values, model = exact_series("cir", 0, times, 0.5, 0.04, 0.35), jb.models.CIR(1, 0.02, 0.2)
    fit = jb.fit(KEY, model if closed else PLAIN_CIR.with_params(model.params), times, values)
    assert_fit_matches(fit, *exact_fit(cir_log_density, times, values, [0.5, 0.04, 0.35]))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The residuals have outliers.*0.079")  # the bill rate's fall in 1980
def test_the_reference_fits():
    from statsmodels.datasets import macrodata

    table, rates = (
        pd.read_csv(REFERENCE / "double_well.csv"),
        macrodata.load_pandas().data.tbilrate[:192] / 100,
    )
    for name, model, times, values in [
        ("double_well", without_closed_forms(jb.models.DoubleWell()), table.time, table.value),
        ("tbill_cir", PLAIN_CIR, np.arange(192) / 4, rates),
    ]:
        known = FITS[name]
        start = {key: known["params"][key] * factor for key, factor in zip(model.params, (3, 0.4, 4), strict=True)}
        columns = ([known[field][key] for key in model.params] for field in ("params", "standard_errors"))
        assert_fit_matches(jb.fit(KEY, model.with_params(start), times, values), *columns, known["log_likelihood"])


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), pytest.param(optax.lbfgs(), marks=pytest.mark.long)])
def test_fixed_parameters_several_series_and_other_optimisers(optimizer):
    pieces = [slice(0, 201), slice(200, None)]
    fit = jb.fit(
        KEY,
        OU_START.with_params(mu=3),
        [TIMES[p] for p in pieces],
        [OU_VALUES[p] for p in pieces],
        fixed=["mu"],
        optimizer=optimizer,
    )
    exact = maximum(
        lambda theta, sigma: ou_log_density(OU_VALUES[:-1], OU_VALUES[1:], 0.25, theta, 3, sigma).sum(),
        [1, 0.5],
    )
    assert_fit_matches(fit, *exact)
    assert fit.params["mu"] == 3 and fit.standard_errors["mu"] == 0


def test_the_linear_step_agrees_with_the_general_one():
    expectation = jb.e_step(KEY, PLAIN_OU.with_params(theta=1.5, mu=3, sigma=0.6), TIMES, OU_VALUES, num_samples=16)
    general, closed = (jb.m_step(expectation, fixed=["mu"], linear=names).params for names in ([], ["theta"]))
    assert all(abs(general[name] - closed[name]) < 0.05 * ou_fit().standard_errors[name] for name in general)
    assert abs(general["sigma"] - 0.6) > 0.03
    _, H, B, _ = jb.linear_statistics(expectation, ["theta"])
    assert H[0] / B[0, 0] == pytest.approx(
        float(jb.m_step(expectation, fixed=["mu", "sigma"]).params["theta"]), abs=0.01
    )
    with pytest.raises(ValueError, match="not jointly linear in theta, mu"):
        jb.m_step(expectation, linear=["theta", "mu"])


def test_a_whole_fit_by_the_linear_step():
    values = exact_series("cir", 0, TIMES, 1.0, 2.0, 0.7)
    model = jb.Diffusion(
        lambda x, p: p["a"] - p["b"] * x,
        PLAIN_CIR.diffusion,
        {"a": 1.0, "b": 3.0, "sigma": 2.0},
        domain=PLAIN_CIR.domain,
    )
    exact = maximum(lambda a, b, s: cir_log_density(values[:-1], values[1:], 0.25, b, a / b, s).sum(), [2, 1, 0.7])
    assert_fit_matches(jb.fit(KEY, model, TIMES, values, linear=["a", "b"]), *exact)


def test_a_fit_that_stops_early_or_has_no_maximum_says_so():
    with pytest.warns(jb.AccuracyWarning, match="max_iterations"):
        assert not jb.fit(KEY, OU_START, TIMES, OU_VALUES, max_iterations=1).converged
    with pytest.warns(jb.AccuracyWarning, match="did not converge"):
        fit = jb.fit(KEY, jb.models.OrnsteinUhlenbeck(), TIMES, np.exp(TIMES / 20) + OU_VALUES / 10, fixed=["mu"])
    assert not fit.converged and "theta" in fit.message


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1, 1, 2, 3], [1, 2, 3, 2, 1], r"times\[2\] = 1 repeats"),
        ([0, 2, 1, 3, 4], [1, 2, 3, 2, 1], r"times\[2\] = 1 is earlier"),
        (range(5), [1, 2, -3, 2, 1], r"values\[2\] = -3 is outside"),
        (range(5), [1, np.nan, 3, 2, 1], r"values\[1\] is NaN"),
        (range(9), [1] * 9, "constant"),
        (range(3), [1, 2, 3], "Too few"),
        (range(4), [1, 2, 3], "one value for each time"),
    ],
)
def test_bad_series_name_the_row_or_cause(times, values, message):
    with pytest.raises(ValueError, match=message):
        jb.fit(KEY, PLAIN_CIR, times, values)


@pytest.mark.parametrize("kind", ["ou", pytest.param("cir", marks=pytest.mark.long)])
def test_the_posterior_matches_quadrature(kind):
    posterior, error = posterior_error(kind, "auto")
    assert error < 1 and posterior.conjugate == ("theta", "mu") and posterior.samples["mu"].shape == (4, 1500)


@pytest.mark.long
def test_a_finer_grid_does_not_slow_the_diffusion_parameter():
    coarse, fine = (
        jb.sample_posterior(KEY, OU_START, TIMES[:101], OU_VALUES[:101], num_steps=steps) for steps in (4, 64)
    )
    assert fine.effective_sample_size["sigma"] > 0.6 * coarse.effective_sample_size["sigma"] > 200


@pytest.mark.study
def test_intervals_cover_as_often_as_the_closed_form_fits():
    truth, covered = {"theta": 1.0, "mu": 3.0, "sigma": 0.5}, []
    for seed in range(200):
        values = exact_series("cir", seed, TIMES, **truth)
        fits = [jb.fit(jax.random.key(seed), model, TIMES, values) for model in (PLAIN_CIR, jb.models.CIR())]
        covered.append(
            [[low < truth[name] < high for name, (low, high) in fit.confidence_intervals().items()] for fit in fits]
        )
    plain, closed = np.mean(covered, axis=0)
    # Estimates 0.1 standard errors apart disagree on about 1 % of the series.
    assert np.all(np.abs(plain - closed) <= 0.02) and np.all(plain > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 200))
