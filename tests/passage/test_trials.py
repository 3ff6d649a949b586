"""Simulated trials, their likelihood, and what is fitted to them."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxbridge as jb
from jaxbridge.numpyro import PassageTrials

import boundary_references as exact
import passage_cases as cases
from passage_cases import COHERENCES, DECISION, LAPSE, MONKEY, PLAIN_DECISION, SLOPING

KEY = jax.random.key(0)
STIMULI = np.random.default_rng(0).uniform(-1, 1, 1000)


def series_density(times, upper, drift, bound, bias):
    """Between ends that stand still, from many modes."""
    sign, modes = np.where(upper == 1, 1, -1), np.arange(1, 150)[:, None] * np.pi / (2 * bound)
    distance = bound - sign * bias
    waves = np.sum(modes * np.sin(modes * distance) * np.exp(-(modes**2) * times / 2), 0) / (2 * bound)
    return waves * np.exp(sign * drift * distance - drift**2 * times / 2)


@pytest.fixture(scope="module")
def trials():
    return jax.device_get(jb.simulate_passage(KEY, PLAIN_DECISION, "bias", known={"coh": STIMULI}, delay="delay"))


@pytest.fixture(scope="module")
def fit(trials):
    model = PLAIN_DECISION.with_params(gain=0.1, bound=3.0, bias=0.0, delay=0.9)
    return jb.fit_passage(KEY, model, "bias", *trials, known={"coh": STIMULI}, delay="delay")


def test_simulated_times_have_the_law_with_delay_lapses_and_an_end_of_observation():
    times, upper = jax.device_get(
        jb.simulate_passage(KEY, SLOPING, 0.0, delay=0.2, lapse=(0.1, 4.0), duration=3.0, num_samples=40_000)
    )

    def cdf(t, share=0.1):
        return (1 - share) * cases.sloping_passage().cdf(t - 0.2) + share * t / 4

    assert np.array_equal(np.isnan(upper), times == 3) and np.nanmin(upper) == 1
    assert exact.score(times < 3, cdf(3)) < 4
    assert stats.kstest(times[times < 3], lambda t: cdf(t) / cdf(3)).pvalue > 1e-3
    assert stats.kstest(times[times < 3], lambda t: cdf(t, 0) / cdf(3, 0)).pvalue < 1e-6


def test_the_likelihood_mixes_in_lapses_and_counts_trials_that_had_not_ended():
    times, law = np.array([0.1, 0.5, 2, 3, 3.5]), cases.sloping_passage()
    observation, upper = jb.observe.Passage(0.0, delay=0.2, lapse=(0.1, 3.2)), [1, 1, 1, np.nan, 1]
    each = 0.9 * law.pdf(times - 0.2) + 0.1 / 3.2 * (times < 3.2)
    each[3] = 0.9 * law.sf(2.8) + 0.1 * 0.2 / 3.2
    found = jb.log_likelihood(
        KEY, SLOPING, [times[:2], times[2:]], [upper[:2], upper[2:]], observation=observation, per_series=True
    )
    np.testing.assert_allclose(found, np.add.reduceat(np.log(each), [0, 2]), atol=0.005)


def test_the_fit_is_the_maximum_of_a_long_series(trials, fit):
    def loss(vector):
        gain, bound, bias, delay = vector
        return -np.log(series_density(trials.times - delay, trials.upper, gain * STIMULI, bound, bias)).sum()

    best = optimize.minimize(loss, [2, 1, 0.1, 0.29], method="Nelder-Mead")
    estimates, errors = ([values[name] for name in fit.names] for values in (fit.params, fit.standard_errors))
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert np.all(np.abs(estimates - best.x) < 0.06 * np.array(errors))
    assert np.all(np.abs(np.subtract(estimates, [2, 1, 0.1, 0.3])) < 4 * np.array(errors))
    profiles, plain = fit.confidence_intervals(method="profile"), fit.confidence_intervals()
    np.testing.assert_allclose(profiles["gain"], plain["gain"], atol=0.1 * fit.standard_errors["gain"])


def test_milliseconds_give_the_same_fit(trials, fit):
    other = jb.fit_passage(
        KEY, PLAIN_DECISION, "bias", 1000 * trials.times, trials.upper, known={"coh": STIMULI}, delay="delay"
    )
    assert other.log_likelihood == pytest.approx(fit.log_likelihood - 1000 * np.log(1000), abs=0.02)
    assert other.params["delay"] == pytest.approx(1000 * fit.params["delay"], rel=2e-3)


def test_a_saved_fit_plots_its_law_beside_the_data(fit, tmp_path):
    jb.save_fit(fit, tmp_path / "fit.json")
    assert (loaded := jb.load_fit(tmp_path / "fit.json", PLAIN_DECISION)).summary() == fit.summary()
    panels = jb.plot.passage(loaded, by="coh")
    for ax, rows in zip(panels, np.array_split(np.argsort(STIMULI), 4), strict=True):
        share = np.trapezoid(ax.lines[1].get_ydata(), ax.lines[1].get_xdata())
        assert exact.score(fit.data[0].values[rows] == 1, share) < 4


@pytest.mark.long
def test_the_posterior_and_numpyro_have_the_same_likelihood(trials, fit):
    observation, known = jb.observe.Passage("bias", delay="delay"), {"coh": STIMULI}
    posterior = jb.sample_posterior(
        KEY, fit.model, *trials, observation=observation, known=known, num_samples=300, burn_in=50
    )
    for name in fit.names:
        scores = (posterior.samples[name] - fit.params[name]) / fit.standard_errors[name]
        assert abs(scores.mean()) < 0.35 and 0.85 < scores.std() < 1.15
    law = PassageTrials(fit.model, "bias", known=known, delay="delay")
    logs = jax.jit(lambda law: law.log_prob(np.stack(trials, 1)))(law)
    assert logs.shape == (1000,) and logs.sum() == pytest.approx(fit.log_likelihood, abs=0.01)
    assert law.sample(KEY, (2,)).shape == (2, 1000, 2)


@pytest.mark.long
def test_collapsing_bounds_are_fitted_from_a_plain_start():
    known = {"coh": np.tile(COHERENCES, 150)}
    trials = jb.simulate_passage(KEY, MONKEY, 0.0, known=known, delay="delay", lapse=LAPSE)
    fit = jb.fit_passage(
        KEY, DECISION.with_params(leak=1.8369), 0.0, *trials, known=known, delay="delay", lapse=LAPSE, fixed="leak"
    )
    observation = jb.observe.Passage(0.0, delay="delay", lapse=LAPSE)
    gain = fit.log_likelihood - jb.log_likelihood(KEY, MONKEY, *trials, observation=observation, known=known)
    assert fit.converged and 0 < 2 * gain < stats.chi2.isf(1e-3, 4)


@pytest.mark.study
def test_a_strong_drift_to_one_end_is_fitted_from_a_weak_one():
    model = jb.Diffusion(
        lambda t, x, p: p["input"] - p["leak"] * x,
        lambda t, x, p: 1.0,
        {"input": 8.0, "leak": 1.0},
        time_dependent=True,
        domain=(None, 4.0),
        boundaries="absorbing",
    )
    trials = jb.simulate_passage(KEY, model, 0.0, duration=0.9, num_samples=1500)
    fit = jb.fit_passage(KEY, model.with_params(input=1.0, leak=0.0), 0.0, *trials)
    gain = fit.log_likelihood - jb.log_likelihood(KEY, model, *trials, observation=jb.observe.Passage(0.0))
    assert fit.converged and 0 < 2 * gain < stats.chi2.isf(1e-3, 2)


@pytest.mark.long
def test_twenty_subjects_give_their_population():
    random, subjects = np.random.default_rng(0), np.repeat(np.arange(20), 80)
    gains, bounds = random.normal(2, 0.6, 20), random.lognormal(0, 0.2, 20)
    frame = pd.DataFrame(
        {"coh": random.choice([-0.5, 0.2, 1], 1600), "gain": gains[subjects], "bound": bounds[subjects]}
    )
    trials = jb.simulate_passage(KEY, PLAIN_DECISION, 0.0, known=frame, delay=0.3)
    options = {"known": frame[["coh"]], "delay": "delay", "subjects": [f"s{i:02}" for i in subjects], "fixed": "bias"}
    fit = jb.fit_passage(
        KEY, PLAIN_DECISION.with_params(gain=1.0, delay=0.1), 0.0, *trials, random=["gain", "bound"], **options
    )
    truth = {"gain": 2, "bound": 1, "delay": 0.3, "gain_sd": 0.6, "bound_sd": 0.2}
    assert fit.converged and all(abs(fit.params[name] - x) < 3 * fit.standard_errors[name] for name, x in truth.items())
    assert fit.effects.index[3] == "s03" and np.corrcoef(fit.effects["bound"], bounds)[0, 1] > 0.9


TIMES, UPPER = np.linspace(0.4, 1, 8), np.arange(8) % 2


def fitting(start=0.0, times=TIMES, upper=UPPER, model=PLAIN_DECISION, **options):
    return lambda: jb.fit_passage(KEY, model, start, times, upper, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (fitting(start=1.5), "outside the domain"),
        (fitting(times=TIMES - 0.4), r"must be positive, but times\[0\] = 0"),
        (fitting(known={"coh": [1, 2, 3]}), "has the length 3, but there are 8 trials"),
        (fitting(upper=UPPER + 1), r"upper\[1\] = 2"),
        (fitting(upper=None), "Both ends absorb"),
        (fitting(model=SLOPING), "lower end of this model does not absorb"),
        (fitting(model=SLOPING.with_boundaries("absorbing", lambda t, p: (p["level"], t))), "cross"),
        (fitting(model=jb.models.CIR()), "needs an absorbing end"),
        (fitting(delay="t0"), "with_added_params"),
        (fitting(lapse=0.02), "pair"),
        (fitting(lapse=(2, 0.02)), "share of lapses"),
        (fitting(random="gain"), "one series cannot"),
        (fitting(subjects=[1, 2]), "a label for each trial"),
        (lambda: jb.smooth(KEY, SLOPING, TIMES, UPPER, observation=jb.observe.Passage(0.0)), "show no path"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
