"""Series that differ, against integrals on fine grids of likelihoods that NumPy computes."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxbridge as jb

from cases import (
    PLAIN_CIR,
    PLAIN_OU,
    assert_fit_matches,
    cir_law,
    cir_log_density,
    exact_series,
    maximum,
    ou_log_density,
)

KEY, POSITIVE = jax.random.key(0), (0, None)
GRID = np.linspace(-6, 6, 81)
LOG_WEIGHTS = special.log_softmax(-(GRID**2) / 2)
NOISY = {
    "observation": jb.observe.Normal(lambda x, p: x, lambda x, p: p["tau"]),
    "initial": lambda p: (p["first"], 0.1),
}
NOISY_OU = PLAIN_OU.with_added_params({"tau": 0.3, "first": 0.0}, {"tau": POSITIVE})


def panel(kind, count, draw, seed=0, lengths=(6, 25)):
    """Series of any lengths and times, whose parameters are `draw(random)`."""
    random = np.random.default_rng(seed)
    times = [np.cumsum(random.uniform(0.2, 0.7, random.integers(*lengths))) for _ in range(count)]
    return times, [exact_series(kind, random.integers(1000), t, *draw(random)) for t in times]


def on_grid(log_density, times, values, *params):
    """One series' log-likelihood at parameters that broadcast."""
    return log_density(values[:-1], values[1:], np.diff(times), *(np.asarray(x)[..., None] for x in params)).sum(-1)


def kalman(times, values, theta, mu, sigma, noises, first):
    mean, variance, total = first + 0 * mu, 0.1, 0
    for step, value, noise in zip(np.diff(times, prepend=times[0]), values, noises + 0 * values, strict=True):
        decay = np.exp(-theta * step)
        mean, variance = mu + (mean - mu) * decay, variance * decay**2 + sigma**2 * (1 - decay**2) / (2 * theta)
        if not np.isnan(value):
            total += stats.norm.logpdf(value, mean, np.sqrt(variance + noise**2))
            mean, variance = mean + (value - mean) * variance / (variance + noise**2), 1 / (1 / variance + noise**-2)
    return total


OU_TIMES, OU_VALUES = panel("ou", 15, lambda random: (1.0, 2 + 0.6 * random.normal(), 0.5), lengths=(12, 45))


def ou_logs(theta, mu, sigma, deviation):
    """(series, grid)."""
    pairs = zip(OU_TIMES, OU_VALUES, strict=True)
    return LOG_WEIGHTS + np.array([on_grid(ou_log_density, *one, theta, mu + deviation * GRID, sigma) for one in pairs])


def ou_total(*params):
    return special.logsumexp(ou_logs(*params), 1).sum()


@functools.cache
def ou_fit():
    named = [pd.Series(x, t, name=f"s{i}") for i, (t, x) in enumerate(zip(OU_TIMES, OU_VALUES, strict=True))]
    return jb.fit(KEY, PLAIN_OU, named, random="mu")


def test_a_fit_and_its_effects_match_the_grid():
    fit = ou_fit()
    assert_fit_matches(fit, *maximum(ou_total, [1, 2, 0.5, 0.6]), errors_within=0.05)
    weights, means = special.softmax(ou_logs(*fit.params.values()), 1), fit.params["mu"] + fit.params["mu_sd"] * GRID
    deviations = np.sqrt(weights @ means**2 - (weights @ means) ** 2)
    np.testing.assert_allclose(fit.effects[["mu", "mu_se"]].T, [weights @ means, deviations], atol=2e-3)
    np.testing.assert_allclose(fit.effects.mu_upper - fit.effects.mu_lower, 3.92 * deviations, rtol=0.01)
    assert list(fit.effects.index[:2]) == ["s0", "s1"] and "mu_sd" in fit.summary()


@pytest.mark.filterwarnings("ignore:mu_sd runs to zero", "ignore:invalid value")
@pytest.mark.parametrize("seed", range(4))
def test_the_higher_of_two_peaks_is_found_from_either_side(seed):
    """Short series with levels of their own are also explained by one level and a slow return."""
    data = panel("ou", 15, lambda random: (1.0, 2 + 0.6 * random.normal(), 0.5), seed)

    def total(theta, mu, sigma, deviation=0):
        logs = [on_grid(ou_log_density, *one, theta, mu + deviation * GRID, sigma) for one in zip(*data, strict=True)]
        return special.logsumexp(LOG_WEIGHTS + logs, 1).sum()

    top = max(maximum(total, guess)[2] for guess in ([1.2, 2, 0.5, 0.6], [0.2, 2, 0.5]))
    for model in (PLAIN_OU, PLAIN_OU.with_params(theta=1.2, mu=2.0, sigma=0.5)):
        assert jb.fit(KEY, model, *data, random="mu").log_likelihood == pytest.approx(top, abs=0.1)


def test_a_panel_fit_is_saved_and_plotted(tmp_path):
    jb.save_fit(fit := ou_fit(), tmp_path / "fit.json")
    loaded = jb.load_fit(tmp_path / "fit.json", PLAIN_OU)
    pd.testing.assert_frame_equal(loaded.effects, fit.effects)
    assert (loaded.random, loaded.params, loaded.model.params) == (fit.random, fit.params, fit.model.params)
    np.testing.assert_allclose(jb.plot.by_series(loaded).lines[0].get_ydata(), fit.effects.mu)
    with pytest.raises(ValueError, match="a saved one"):
        loaded.confidence_intervals(method="profile")


def test_the_value_and_its_gradient_are_right_under_jit():
    def total(vector, **options):
        model = ou_fit().model.with_params(dict(zip(ou_fit().names, vector, strict=True)))
        return jb.log_likelihood(KEY, model, OU_TIMES, OU_VALUES, random=["mu"], **options)

    point = np.array([2.0, 0.5, 0.8, 0.9])
    np.testing.assert_allclose(total(point, per_series=True), special.logsumexp(ou_logs(*point), 1), atol=1e-3)
    value, gradient = jax.jit(jax.value_and_grad(total))(point)
    slopes = [(ou_total(*point + x) - ou_total(*point - x)) / 2e-5 for x in 1e-5 * np.eye(4)]
    np.testing.assert_allclose([value, *gradient], [ou_total(*point), *slopes], atol=0.02)


@pytest.mark.long
def test_the_posterior_matches_the_grid():
    model, priors = ou_fit().model, {"mu": jb.NormalPrior(0, 10), "mu_sd": jb.NormalPrior(0, 1)}
    drawn = jb.sample_posterior(
        KEY, model, OU_TIMES, OU_VALUES, random="mu", fixed=["theta", "sigma"], priors=priors, num_samples=500
    )
    theta, sigma, grid = (
        model.params["theta"],
        model.params["sigma"],
        np.meshgrid(np.linspace(1, 3, 25), np.linspace(0.15, 1.5, 25)),
    )
    logs = np.vectorize(lambda mu, sd: ou_total(theta, mu, sigma, sd) - mu**2 / 200 - sd**2 / 2)(*grid)
    for name, values in zip(priors, grid, strict=True):
        mean, square = (np.sum(special.softmax(logs) * values**power) for power in (1, 2))
        error = np.sqrt((square - mean**2) / drawn.effective_sample_size[name])
        assert abs(drawn.samples[name].mean() - mean) < 4 * error
        assert abs(drawn.samples[name].std() - np.sqrt(square - mean**2)) < 5 * error
    np.testing.assert_allclose(drawn.effects.mu, ou_fit().effects.mu, atol=0.05)


def test_a_deviation_that_runs_to_zero_is_reported_and_tested_on_its_bound():
    times, values = [OU_TIMES[0]] * 6, [OU_VALUES[0]] * 6
    with pytest.warns(jb.AccuracyWarning, match="mu_sd runs to zero"):
        fit = jb.fit(KEY, PLAIN_OU, times, values, random="mu")
    estimates, _, top = maximum(lambda *p: 6 * on_grid(ou_log_density, times[0], values[0], *p), [1, 2, 0.5])
    assert fit.converged and fit.params["mu_sd"] == 0 and fit.log_likelihood == pytest.approx(top, abs=0.01)
    np.testing.assert_allclose([fit.params[name] for name in ("theta", "mu", "sigma")], estimates, rtol=0.02)
    lower, upper = fit.confidence_intervals(method="profile")["mu_sd"]

    def held(theta, mu, sigma):
        return 6 * special.logsumexp(
            LOG_WEIGHTS + on_grid(ou_log_density, times[0], values[0], theta, mu + upper * GRID, sigma)
        )

    assert lower == 0 and top - maximum(held, estimates)[2] == pytest.approx(1.92, abs=0.05)


def test_the_ratio_test_halves_its_tail_for_a_deviation():
    pooled = jb.fit_each(KEY, PLAIN_OU, OU_TIMES, OU_VALUES, fixed=["theta", "sigma"])[0]
    with pytest.raises(ValueError, match="different data"):
        jb.likelihood_ratio_test(pooled, ou_fit())
    pooled = jb.fit(KEY, jb.models.OrnsteinUhlenbeck(), OU_TIMES, OU_VALUES)
    test = jb.likelihood_ratio_test(ou_fit(), pooled)
    assert test.statistic == pytest.approx(2 * (ou_fit().log_likelihood - pooled.log_likelihood))
    assert (test.degrees_of_freedom, test.p_value) == (1, pytest.approx(stats.chi2.sf(test.statistic, 1) / 2))
    assert pickle.loads(pickle.dumps(vars(pooled)["_profiler"])).intervals is None


@pytest.mark.long
def test_two_effects_of_a_nonlinear_model_match_the_grid():
    times, values = panel(
        "cir", 20, lambda random: (np.exp(0.6 * random.normal()), 3 * np.exp(0.4 * random.normal()), 0.6), 1, (15, 30)
    )
    coarse, weights = GRID[::2], special.log_softmax(-(GRID[::2, None] ** 2 + GRID[::2] ** 2) / 2)
    fit = jb.fit(KEY, PLAIN_CIR.with_params(theta=3.0, mu=1.0, sigma=2.0), times, values, random=["theta", "mu"])

    def total(theta, mu, sigma, *deviations):
        params = theta * np.exp(deviations[0] * coarse)[:, None], mu * np.exp(deviations[1] * coarse), sigma
        return sum(
            special.logsumexp(weights + on_grid(cir_log_density, *x, *params)) for x in zip(times, values, strict=True)
        )

    point, errors = np.array(list(fit.params.values())), np.sqrt(np.diag(fit.covariance))
    top = total(*point)
    assert fit.converged and fit.log_likelihood == pytest.approx(top, abs=0.1)
    # Along each parameter's tangent, the exact likelihood falls alike on both sides, and as the errors say.
    for tangent in fit.covariance / errors[:, None] / 3:
        up, down = total(*point + tangent) - top, total(*point - tangent) - top
        assert abs(up - down) * 1.5 < 0.15 and -9 * (up + down) == pytest.approx(1, abs=0.25)


def test_correlated_effects_and_many_effects_have_their_normal_likelihood():
    """The values are normal, as these effects only add to the drift."""
    names, times, deviations = "abcd", np.linspace(0, 2, 9), np.array([0.8, 0.5, 0.6, 0.4])
    params = (
        dict.fromkeys(names, 0.2)
        | {f"{x}_sd": sd for x, sd in zip(names, deviations, strict=True)}
        | {"a_b_corr": -0.6}
    )
    model = jb.Diffusion(
        lambda t, x, p: sum(p[x] * t**k for k, x in enumerate(names)), lambda t, x, p: 0.5, params, time_dependent=True
    )
    values, design = (
        np.random.default_rng(0).normal(size=(3, 9)).cumsum(1) / 2,
        np.diff(times[:, None] ** np.arange(1, 5) / np.arange(1, 5), axis=0),
    )
    covariance = np.diag(deviations**2)
    covariance[0, 1] = covariance[1, 0] = -0.6 * 0.8 * 0.5
    for size, random in ((2, [("a", "b")]), (4, [("a", "b"), "c", "d"])):
        law = stats.multivariate_normal(
            design.sum(1) * 0.2, design[:, :size] @ covariance[:size, :size] @ design.T[:size] + np.eye(8) / 16
        )
        found = jb.log_likelihood(KEY, model, times, values, random=random, per_series=True)
        np.testing.assert_allclose(found, law.logpdf(np.diff(values)), atol=0.02)


FIRSTS = np.linspace(-2, 2, 6)
SEEN_VALUES = [
    np.where(np.arange(len(x)) == 2, np.nan, x + first * np.exp(t[0] - t))
    for t, x, first in zip(OU_TIMES, OU_VALUES, FIRSTS, strict=False)
]
SEEN = {**NOISY, "known": {"first": FIRSTS + 2}, "random": "mu"}
SEEN_MODEL = NOISY_OU.with_params(theta=1.0, mu=2.0, sigma=0.5).with_added_params({"mu_sd": 0.6})


def seen_logs(times, values, first):
    return LOG_WEIGHTS + kalman(times, values, 1.0, 2 + 0.6 * GRID, 0.5, 0.3, first)


@pytest.mark.parametrize(
    "method",
    ["auto", pytest.param("lattice", marks=pytest.mark.long), pytest.param("particles", marks=pytest.mark.long)],
)
def test_every_filter_takes_known_and_random_parameters(method):
    exact = [special.logsumexp(seen_logs(*one)) for one in zip(OU_TIMES, SEEN_VALUES, FIRSTS + 2, strict=False)]
    found = jb.log_likelihood(KEY, SEEN_MODEL, OU_TIMES[:6], SEEN_VALUES, **SEEN, method=method, per_series=True)
    np.testing.assert_allclose(found, exact, atol=0.02)


@pytest.mark.long
def test_paths_forecasts_and_residuals_carry_the_effects():
    data, options = (OU_TIMES[:2], SEEN_VALUES[:2]), SEEN | {"known": {"first": FIRSTS[:2] + 2}}
    ahead, drawn = (
        jb.forecast(KEY, SEEN_MODEL, *data, [50.0], **options),
        jb.smooth(KEY, SEEN_MODEL, *data, **options, num_steps=1),
    )
    for times, values, first, future, path in zip(*data, FIRSTS + 2, ahead, drawn, strict=False):
        weights, means = special.softmax(seen_logs(times, values, first)), 2 + 0.6 * GRID
        variance = weights @ means**2 - (weights @ means) ** 2 + 0.125
        assert abs(future.paths.mean() - weights @ means) < 4 * np.sqrt(variance / 1000)
        assert future.paths.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 1000))
        # The law of the missing value, less its noise, is that of the state there.
        trials = np.linspace(-2, 6, 81)
        law = special.softmax(
            [special.logsumexp(seen_logs(times, np.nan_to_num(values, nan=x), first)) for x in trials]
        )
        variance = law @ trials**2 - (law @ trials) ** 2 - 0.09
        assert abs(path.paths[:, 2].mean() - law @ trials) < 4 * np.sqrt(variance / 1000)
        assert path.paths[:, 2].var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 1000))
    assert jb.plot.hidden_path(drawn, forecast=ahead).shape == (2,)
    ranks = jb.residuals(KEY, ou_fit().model, OU_TIMES, OU_VALUES, random="mu")
    alike = jb.residuals(KEY, ou_fit().model, OU_TIMES, OU_VALUES)
    assert abs(ranks.var() - 1) < 4 * np.sqrt(2 / len(ranks)) < alike.var() - 1


def test_error_bars_are_simulated_and_are_not_taken_for_columns():
    model, bars = PLAIN_OU, np.geomspace(0.01, 10, 400)
    for seen in (jb.observe.Normal(lambda x, p: x, bars), jb.observe.Normal(lambda x, p: x, error_bars=bars)):
        values, path = jb.simulate_observed(KEY, model, np.arange(400), observation=seen)
        assert stats.kstest((values - path.paths[0]) / bars, "norm").pvalue > 1e-3
    assert jb.simulate_observed(KEY, model, [0, 1], observation=jb.observe.Normal(lambda x, p: x, [1, 2]))[0].shape == (
        2,
        2,
    )


def test_error_bars_weigh_each_row():
    (times, values), model = (OU_TIMES[:2], SEEN_VALUES[:2]), SEEN_MODEL.with_params(first=1.0)
    bars = [np.where(np.isnan(x), np.nan, np.geomspace(0.1, 2, len(x))) for x in values]

    def total(observation, *data, **options):
        return jb.log_likelihood(KEY, model, *data, observation=observation, initial=(1.0, 0.1), **options)

    exact = [kalman(*one[:2], 1.0, 2.0, 0.5, one[2], 1.0) for one in zip(times, values, bars, strict=True)]
    np.testing.assert_allclose(
        total(jb.observe.Normal(lambda x, p: x, bars), times, values, per_series=True), exact, atol=1e-3
    )
    plain = jb.observe.Normal(lambda x, p: x, np.nan_to_num(bars[0], nan=1.0))
    value, error = total(plain, times[0], values[0], method="lattice", return_error=True)
    assert abs(value - exact[0]) < 0.005 + 3 * error < 0.1
    both = jb.observe.Normal(lambda x, p: x, lambda x, p: p["tau"], error_bars=bars[0])
    assert total(both, times[0], values[0]) == pytest.approx(
        kalman(times[0], values[0], 1.0, 2.0, 0.5, np.hypot(bars[0], 0.3), 1.0), abs=1e-3
    )
    first = jb.residuals(KEY, model, times[0], values[0], observation=both, initial=(1.0, 0.1))[0]
    assert first == pytest.approx((values[0][0] - 1) / np.sqrt(0.2), abs=1e-3)
    for wrong, message in ((bars[0][1:], "must have theirs"), (-bars[0], r"values\[0\] must be positive")):
        with pytest.raises(ValueError, match=message):
            total(jb.observe.Normal(lambda x, p: x, error_bars=wrong), times[0], values[0])


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (3, {"known": {"mu": [1, 2]}}, "the length 2, but there are 3 series"),
        (3, {"known": {"dose": [1, 2, 3]}}, "Unknown known parameter 'dose'|known parameter 'dose'"),
        (3, {"known": {"sigma": [1, -2, 3]}}, r"\[1\] breaks the constraint"),
        (3, {"known": [1, 2, 3]}, "must be a dict"),
        (3, {"random": ["nu"]}, "random parameter 'nu'"),
        (3, {"random": ["mu"], "known": {"mu": [1, 2, 3]}}, "named twice"),
        (1, {"random": ["mu"]}, "one series cannot show them"),
    ],
)
@pytest.mark.parametrize("verb", [jb.fit, jb.log_likelihood, jb.sample_posterior, jb.smooth, jb.residuals])
def test_bad_panels_are_refused_with_the_cause(verb, count, options, message):
    with pytest.raises(ValueError, match=message):
        verb(KEY, PLAIN_OU, OU_TIMES[:count], OU_VALUES[:count], **options)


def test_a_deviation_is_asked_for_where_nothing_estimates_it():
    with pytest.raises(ValueError, match="with_added_params"):
        jb.log_likelihood(KEY, PLAIN_OU, OU_TIMES, OU_VALUES, random="mu")


@pytest.mark.long
def test_a_dose_for_each_series_is_fitted_through_a_drift_with_time():
    times, random, doses = np.array([0, 0.5, 1, 2, 4, 6, 9, 12]), np.random.default_rng(0), np.linspace(3, 6, 10)

    def curve(dose, ka, ke):
        return dose * ka / (ka - ke) * (np.exp(-ke * times) - np.exp(-ka * times))

    def covariance(ke, tau):
        return 0.04 / (2 * ke) * (
            np.exp(-ke * np.abs(times - times[:, None])) - np.exp(-ke * (times + times[:, None]))
        ) + tau**2 * np.eye(8)

    values = [
        random.multivariate_normal(curve(dose, 1.5 * np.exp(0.5 * random.normal()), 0.2), covariance(0.2, 0.3))
        for dose in doses
    ]

    def total(ka, ke, tau, deviation):
        law, rates = stats.multivariate_normal(cov=covariance(ke, tau)), ka * np.exp(deviation * GRID)[:, None]
        return sum(
            special.logsumexp(LOG_WEIGHTS + law.logpdf(x - curve(dose, rates, ke)))
            for x, dose in zip(values, doses, strict=True)
        )

    model = jb.Diffusion(
        lambda t, x, p: p["dose"] * p["ka"] * jnp.exp(-p["ka"] * t) - p["ke"] * x,
        lambda t, x, p: 0.2,
        {"ka": 4.0, "ke": 0.07, "tau": 1.0, "dose": 1.0},
        dict.fromkeys(("ka", "ke", "tau"), POSITIVE),
        time_dependent=True,
    )
    seen = {"observation": NOISY["observation"], "initial": (0, 0), "known": {"dose": doses}, "random": "ka"}
    fit = jb.fit(KEY, model, times, values, **seen)
    assert_fit_matches(fit, *maximum(total, [1.5, 0.2, 0.3, 0.5]))
    # Under jit, also where the dose is absorbed in a small part of the first interval.
    traced = jax.jit(lambda model: jb.log_likelihood(KEY, model, times, values, **seen))
    for ka in (1.5, 6.0):
        assert traced(fit.model.with_params(ka=ka, ke=0.2, tau=0.3, ka_sd=0.5)) == pytest.approx(
            total(ka, 0.2, 0.3, 0.5), abs=0.05
        )
    # The rate that all series share moves their effects, which the quadrature must follow.
    drawn = jb.sample_posterior(KEY, fit.model, times, values, **seen, fixed=["tau", "ka", "ka_sd"], num_samples=300)
    rates = np.linspace(0.12, 0.3, 60)
    weights = special.softmax([total(fit.params["ka"], ke, fit.params["tau"], fit.params["ka_sd"]) for ke in rates])
    deviation = np.sqrt(weights @ rates**2 - (weights @ rates) ** 2)
    assert drawn.samples["ke"].std() == pytest.approx(deviation, rel=4 / np.sqrt(drawn.effective_sample_size["ke"]))


@pytest.mark.long
def test_a_fit_settles_where_the_coarse_quadrature_peaks_elsewhere():
    """Its peak lies half a standard error aside."""
    random, steps, rows = np.random.default_rng(1), np.random.default_rng(0), [np.full(60, 0.05)]
    thetas, mus = 2 * np.exp(0.5 * random.normal(size=60)), 0.05 * np.exp(0.3 * random.normal(size=60))
    for _ in range(23):
        rows.append(cir_law(rows[-1], 0.25, thetas, mus, 0.1).rvs(random_state=steps))
    times, values, grid = np.arange(24) / 4, np.array(rows).T, np.linspace(-5, 5, 31)
    fit = jb.fit(KEY, jb.models.CIR(), times, values, random=["theta", "mu"])

    def total(theta, mu, sigma, *deviations):
        params = theta * np.exp(deviations[0] * grid)[:, None], mu * np.exp(deviations[1] * grid), sigma
        weights = special.log_softmax(-(grid[:, None] ** 2 + grid**2) / 2)
        return sum(special.logsumexp(weights + on_grid(cir_log_density, times, x, *params)) for x in values)

    point, tangent = np.array(list(fit.params.values())), fit.covariance[3] / fit.standard_errors["theta_sd"] / 3
    assert fit.converged and abs(total(*point + tangent) - total(*point - tangent)) * 1.5 < 0.2
