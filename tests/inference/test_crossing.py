"""The paper's samplers inside EM, Gibbs and the block updates, against exact likelihoods, quadrature and smoothers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbridge as jb
from jaxbridge._cli.command import main
from jaxbridge._inference import splicing

from cases import (
    FITS,
    PLAIN_CIR,
    PLAIN_OU,
    POSITIVE,
    REFERENCE,
    assert_fit_matches,
    cir_log_density,
    exact_fit,
    exact_series,
    gaussian_series,
    gaussian_smoother,
    ou_log_density,
    posterior_error,
    regression_fit,
)

pytestmark = pytest.mark.run_bound
KEY, TRUTH = jax.random.key(0), {"theta": 1.0, "mu": 2.0, "sigma": 0.7}
CROSSING = {"method": "crossing", "progress": False}
TIMES = np.arange(200) / 2
VALUES = exact_series("ou", 0, TIMES, **TRUTH)
LINEAR = jb.Diffusion(
    lambda x, p: p["a"] - p["b"] * x, lambda x, p: p["sigma"], {"a": 2.0, "b": 1.0, "sigma": 0.7}, {"sigma": POSITIVE}
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def assert_matches_reference(fit, name, within):
    columns = ([FITS[name][field][key] for key in fit.names] for field in ("params", "standard_errors"))
    assert_fit_matches(fit, *columns, FITS[name]["log_likelihood"], within=within, errors_within=0.15)


@pytest.fixture
def without_weights(monkeypatch):
    """The wrong sampler that takes every T for one, as the paper's Section 4.2 does."""

    def ones(seed, stationary, paths, *_, **__):
        return jnp.ones((len(paths), 1)), jnp.ones(len(paths), bool)

    def switch():
        monkeypatch.setattr(splicing, "count_until_hit", ones)
        jax.clear_caches()

    yield switch
    monkeypatch.undo()
    jax.clear_caches()


@pytest.mark.parametrize("spacing", [0.5, slow(2.0)])
def test_an_ou_fit_matches_the_regression(spacing, tmp_path):
    times = np.arange(200) * spacing
    values = exact_series("ou", 0, times, **TRUTH)
    fit = jb.fit(KEY, PLAIN_OU, times, values, **CROSSING)
    assert_fit_matches(fit, *regression_fit(values, spacing), within=0.2, errors_within=0.15)
    assert fit.exact and fit.num_handed_over < 10 and 'method="crossing"' in fit.summary()
    jb.save_fit(fit, tmp_path / "fit.json")
    assert jb.load_fit(tmp_path / "fit.json", PLAIN_OU).summary() == fit.summary()


@pytest.mark.long
def test_state_dependent_noise_uneven_times_and_an_interval_that_is_handed_over():
    times = np.cumsum(np.random.default_rng(1).uniform(0.1, 0.7, 120))
    values = exact_series("cir", 1, times, **TRUTH)
    times, values = np.append(times, times[-1] + 1e-5), np.append(values, values[-1] + 0.003)  # too short to be hit
    fit = jb.fit(KEY, PLAIN_CIR, times, values, **CROSSING)
    assert_fit_matches(fit, *exact_fit(cir_log_density, times, values, [1, 2, 0.7]), within=0.2, errors_within=0.15)
    assert 1 <= fit.num_handed_over < 10


@pytest.mark.study
def test_the_double_well_reference():
    times, values = pd.read_csv(REFERENCE / "double_well.csv").to_numpy().T
    params, constraints = {"a": 0.5, "b": 0.5, "sigma": 1.5}, {"b": POSITIVE, "sigma": POSITIVE}
    model = jb.Diffusion(lambda x, p: p["a"] * x - p["b"] * x**3, lambda x, p: p["sigma"], params, constraints)
    assert_matches_reference(jb.fit(KEY, model, times, values, **CROSSING), "double_well", 0.2)


def drift_step(method):
    """How far one closed-form M-step moves from the exact maximum, in standard errors."""

    def log_density(start, end, duration, a, b, sigma):
        return ou_log_density(start, end, duration, b, a / b, sigma)

    estimates, errors, _ = exact_fit(log_density, TIMES, VALUES, [2, 1, 0.7])
    model = LINEAR.with_params(dict(zip(LINEAR.params, estimates, strict=True)))
    expectation = jb.e_step(KEY, model, TIMES, VALUES, num_samples=4096, method=method)
    _, H, B, _ = jb.linear_statistics(expectation, ["a", "b"])
    closed, general = (jb.m_step(expectation, linear=names).params for names in (["a", "b"], []))
    steps = [(np.array(list(found.values())) - estimates) / errors for found in (closed, general)]
    assert np.abs(steps[0] - steps[1]).max() < 0.03 and expectation.num_samples == 4096
    return max(np.abs(steps[0]).max(), np.abs((np.linalg.solve(B, H) - estimates[:2]) / errors[:2]).max())


def test_the_maximum_is_a_fixed_point_of_both_m_steps():
    # The missing information is below the observed here, so the error is under 1 / √(4096 efficiency) ≈ 0.02.
    assert drift_step("crossing") < 0.08


@pytest.mark.long
def test_the_e_step_fails_without_its_weights(without_weights):
    without_weights()
    assert drift_step("crossing") > 0.08


@pytest.mark.long
def test_the_approximate_method_is_near_and_labelled_inexact(tmp_path, capsys):
    pd.DataFrame({"t": TIMES, "x": VALUES}).to_csv(tmp_path / "x.csv", index=False)
    command = f"fit {tmp_path / 'x.csv'} --model ou --method approximate --output {tmp_path / 'fit.json'}"
    assert main(command.split()) == 0 and "INEXACT" in capsys.readouterr().out
    fit, (estimates, errors, _) = jb.load_fit(tmp_path / "fit.json"), regression_fit(VALUES, 0.5)
    assert not fit.exact and 0.2 < np.abs((list(fit.params.values()) - estimates) / errors).max() < 2


def test_what_crossing_cannot_serve_goes_to_the_default():
    at_wall = PLAIN_CIR.with_params(theta=0.1, mu=0.042, sigma=0.3)
    for model, values in [(jb.models.Brownian(), VALUES), (at_wall, VALUES / 100)]:
        with pytest.warns(UserWarning, match="none of the 199"):
            handed = jb.e_step(KEY, model, TIMES, values, method="crossing")
        assert handed.num_handed_over == 199
    plain = jb.e_step(KEY, at_wall, TIMES, values)
    assert jb.m_step(handed, fixed=["mu"]).params == jb.m_step(plain, fixed=["mu"]).params


def test_a_move_too_large_for_paths_to_meet_is_counted():
    model, jumped = PLAIN_OU.with_params(TRUTH), np.append(VALUES[:-1], VALUES[-2] + 2.5)
    counts = [jb.e_step(KEY, model, TIMES, x, method="crossing").num_handed_over for x in (VALUES, jumped)]
    assert counts[1] == counts[0] + 1


def test_an_unknown_method_is_refused():
    for verb in (jb.fit, jb.e_step, jb.sample_posterior):
        with pytest.raises(ValueError, match="Did you mean 'crossing'"):
            verb(KEY, PLAIN_OU, TIMES, VALUES, method="crosing")
    for verb in (jb.fit_integrated, jb.smooth_integrated):
        with pytest.raises(ValueError, match="Unknown method 'guided'"):
            verb(KEY, PLAIN_OU, TIMES, VALUES[1:], noise_variance=1.0, method="guided")


@pytest.mark.parametrize("kind", ["ou", slow("cir")])
def test_the_posterior_matches_quadrature(kind):
    posterior, error = posterior_error(kind, "crossing")
    assert error < 1 and posterior.exact and posterior.num_handed_over < 10
    assert posterior.conjugate == ("theta", "mu") and 0.4 < posterior.path_acceptance_rate < 0.95


@pytest.mark.long
def test_the_approximate_posterior_fails_that_check_and_is_labelled():
    posterior, error = posterior_error("ou", "approximate")
    assert 1 < error < 10 and not posterior.exact and "INEXACT" in posterior.summary()


def smoother_error(method, noise, draws=2000):
    """The worst error of a mean or a variance along the path, in Monte Carlo errors."""
    edges = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 41))
    values = gaussian_series(1, edges, 0.3, 2.0, 1.0, noise)
    values[[0, 10, 11]] = np.nan
    options = {"noise_variance": noise, "num_samples": draws, "method": method}
    sample = jb.smooth_integrated(KEY, PLAIN_OU.with_params(theta=0.3, mu=2.0), edges, values, **options)
    mean, variance = gaussian_smoother(edges, values, sample.times, 0.3, 2.0, 1.0, noise)
    errors = (sample.mean - mean) / np.sqrt(variance), (sample.paths.var(0) / variance - 1) / np.sqrt(2)
    return sample, np.abs(errors).max() * np.sqrt(draws)


@pytest.mark.parametrize(("noise", "handed_over"), [(1.0, range(3)), slow(0.15, range(5, 35))])
def test_spliced_blocks_match_the_gaussian_smoother(noise, handed_over):
    sample, error = smoother_error("crossing", noise)
    assert error < 4.5 and sample.num_handed_over in handed_over and 0.15 < sample.acceptance_rate < 0.9


@pytest.mark.long
def test_spliced_blocks_fail_without_their_weights(without_weights):
    without_weights()
    assert smoother_error("crossing", 1.0)[1] > 4.5


@pytest.mark.long
def test_approximate_blocks_are_near_and_labelled_inexact():
    sample, error = smoother_error("approximate", 1.0)
    assert 4.5 < error < 0.5 * np.sqrt(2000) and not sample.exact and "INEXACT" in repr(sample)


@pytest.mark.long
def test_spliced_blocks_correct_the_normal_start():
    """With uninformative data the path is stationary CIR, which is far from normal."""
    values = np.append(2.0, np.full(39, np.nan))
    options = {"noise_variance": 1e4, "num_samples": 600, "method": "crossing"}
    sample = jb.smooth_integrated(KEY, PLAIN_CIR, np.arange(41) / 2, values, **options)
    assert sample.num_handed_over == 0
    for point in (0, sample.paths.shape[1] // 2, -1):
        assert stats.kstest(sample.paths[:, point], stats.gamma(3.125, scale=0.64).cdf).pvalue > 1e-4


@pytest.mark.long
def test_the_integrated_reference():
    table = pd.read_csv(REFERENCE / "integrated_ou.csv")
    fit = jb.fit_integrated(KEY, PLAIN_OU, np.append(table.time[0] - 1, table.time), table.value, **CROSSING)
    assert_matches_reference(fit, "integrated_ou", 0.3)
    assert fit.method == "crossing" and fit.num_handed_over < 75


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains disagree|The likelihood has no peak")
def test_steps_follow_a_posterior_that_lies_far_from_the_estimate():
    """These values are all but independent, so the priors decide theta. Too few steps would send it beyond 3."""
    times = np.arange(100) * 8.0
    values = jb.simulate(KEY, PLAIN_OU.with_params(TRUTH), 1.0, times)[0]
    priors = {name: jb.NormalPrior(value, 0.3) for name, value in TRUTH.items()}
    options = {"priors": priors, "num_chains": 2, "num_samples": 500, **CROSSING}
    theta = jb.sample_posterior(KEY, PLAIN_OU, times, values, **options).samples["theta"]
    assert theta.max() < 1 + 4.5 * 0.3
    with pytest.warns(jb.AccuracyWarning, match="Raise num_steps"):
        jb.sample_posterior(KEY, PLAIN_OU, times, values, num_steps=32, **options)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.study)])
def test_an_approximate_fit_without_a_fixed_point_says_so(seed):
    """Chance decides why EM gives up, and each reason must point to the bias."""
    times = np.arange(500) * 2.0
    values = exact_series("ou", 0, times, **TRUTH)
    with pytest.warns(jb.AccuracyWarning, match="approximate sampler's bias"):
        fit = jb.fit(jax.random.key(seed), PLAIN_OU, times, values, method="approximate", max_samples=512)
    assert not fit.converged and len(fit.history) < 20


@pytest.mark.long
def test_an_approximate_fit_to_integrals_that_fails_suspects_the_bias():
    table = pd.read_csv(REFERENCE / "integrated_ou.csv")
    edges, options = np.append(table.time[0] - 1, table.time), {"max_iterations": 1, "progress": False}
    with pytest.warns(jb.AccuracyWarning, match="approximate sampler's bias.*Raise max_iterations"):
        fit = jb.fit_integrated(KEY, PLAIN_OU, edges, table.value, method="approximate", **options)
    assert not fit.converged and not fit.exact
