"""Fits, posteriors and smoothing against closed-form likelihoods and filters on exact transitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb

import boundary_references as exact
from boundary_cases import BRANCHING, KEY, ROTOR, branching_panel
from cases import assert_fit_matches, assert_posterior_matches, maximum

TIMES, PANEL = branching_panel(1, 12, 16, 0.5, -0.2, 1.0)
COUNTED = {"observation": jb.observe.Poisson(lambda x, p: 5 * x), "initial": (3.0, 0)}


def panel_height(rate, sigma):
    alive = PANEL[:, :-1] > 0
    starts, ends = (own[alive].reshape(-1, *[1] * np.ndim(rate)) for own in (PANEL[:, :-1], PANEL[:, 1:]))
    return exact.feller(starts, ends, 0.5, rate, sigma).sum(0)


def test_a_fit_to_series_that_die_out():
    fit = jb.fit(KEY, BRANCHING.with_params(rate=3.0, sigma=0.1), TIMES, PANEL, fixed="immigration")
    assert 4 < np.sum(PANEL[:, -1] == 0) < 12 and fit.num_observations == np.sum(PANEL[:, :-1] > 0) and not fit.warnings
    assert_fit_matches(fit, *maximum(panel_height, [-0.2, 1]), within=0.02, errors_within=0.02)


@pytest.mark.long
def test_their_posterior_matches_quadrature():
    priors = {"rate": jb.NormalPrior(0.0, 0.2), "sigma": jb.NormalPrior(1.0, 1.0)}
    posterior = jb.sample_posterior(KEY, BRANCHING, TIMES, PANEL, priors=priors, fixed="immigration")
    assert not posterior.exact and "polynomial" in posterior.summary()
    rates, sigmas = (own.ravel() for own in np.meshgrid(np.linspace(-0.7, 0.4, 60), np.linspace(0.7, 1.5, 60)))
    log_density = panel_height(rates, sigmas) - (rates / 0.2) ** 2 / 2 - (sigmas - 1) ** 2 / 2
    assert_posterior_matches(posterior, {"rate": rates, "sigma": sigmas}, log_density)


def test_a_fit_to_wrapped_angles_equals_that_to_the_unwrapped_ones():
    random, angles = np.random.default_rng(0), [0.0]
    for normal in random.normal(size=400):
        angles.append(angles[-1] + (1 - 0.5 * np.sin(angles[-1])) * 0.1 + 1.06 * 0.1**0.5 * normal)
    times, line = np.arange(401) / 10, ROTOR.with_boundaries("reflecting", (None, None))
    unwrapped, wrapped = (
        jb.fit(KEY, line, times, angles),
        jb.fit(KEY, ROTOR, times, np.angle(np.exp(1j * np.array(angles)))),
    )
    reference = ([own[name] for name in unwrapped.names] for own in (unwrapped.params, unwrapped.standard_errors))
    assert np.ptp(angles) > 20 and not wrapped.warnings
    assert_fit_matches(wrapped, *reference, unwrapped.log_likelihood, errors_within=0.02)


def test_a_fit_to_angles_whose_windings_are_unknown():
    angles = np.angle(np.exp(1j * np.cumsum(np.random.default_rng(1).normal(2.5, 1.4, 200))))
    truth = maximum(lambda w, sigma: exact.wrapped_normal(angles[:-1], angles[1:], 1.0, w, sigma).sum(), [2.5, 1.4])
    assert_fit_matches(jb.fit(KEY, ROTOR, np.arange(200), angles, fixed="k"), *truth, within=0.02, errors_within=0.02)


@pytest.mark.long
def test_the_posterior_of_such_angles_matches_quadrature():
    angles = np.angle(np.exp(1j * np.cumsum(np.random.default_rng(1).normal(2.5, 1.2, 60))))
    priors = {"w": jb.NormalPrior(2.0, 0.5), "sigma": jb.NormalPrior(1.0, 0.2)}
    options = {"priors": priors, "fixed": "k", "num_chains": 2}
    posterior = jb.sample_posterior(KEY, ROTOR.with_params(w=2.0), np.arange(60), angles, **options)
    ws, sigmas = (x.ravel() for x in np.meshgrid(np.linspace(1.2, 3.6, 50), np.linspace(0.6, 1.9, 50)))
    logs = np.array(
        [exact.wrapped_normal(angles[:-1], angles[1:], 1.0, *x).sum() for x in zip(ws, sigmas, strict=True)]
    )
    assert_posterior_matches(
        posterior, {"w": ws, "sigma": sigmas}, logs - ((ws - 2) / 0.5) ** 2 / 2 - ((sigmas - 1) / 0.2) ** 2 / 2
    )


def test_gaps_in_exact_values_are_skipped_by_every_verb():
    times, values, whole = (
        TIMES[:9],
        np.array([2, np.nan, 1.5, 1.1, np.nan, np.nan, 0.4, 0, np.nan]),
        jb.observe.Exact(),
    )
    seen, model = ~np.isnan(values), BRANCHING.with_params(rate=-0.2)
    expected = exact.feller(values[seen][:-1], values[seen][1:], np.diff(times[seen]), -0.2, 1.0).sum()
    assert jb.log_likelihood(KEY, model, times, values, observation=whole) == pytest.approx(expected, abs=0.01)
    plan = jb.plan_likelihood(model, times, values, observation=whole)
    traced = jax.jit(lambda values: jb.log_likelihood(KEY, model, times, values, observation=whole, plan=plan))
    assert traced(values) == pytest.approx(expected, abs=0.01) and plan.renewed(model, times, values) is plan
    assert np.isnan(traced(np.where(np.arange(9) == 1, 1.7, values)))  # one more interval than the plan has
    residuals = jb.residuals(KEY, model, times, values, observation=whole)
    assert np.array_equal(residuals[seen][1:], jb.residuals(KEY, model, times[seen], values[seen]))
    assert np.isnan(residuals[~seen]).all() and np.isnan(residuals[0])


def test_guided_bridges_serve_where_no_boundary_is_felt():
    rotor, options = ROTOR.with_params(w=1.0, sigma=0.5), {"method": "guided"}
    value = jb.log_transition_density(KEY, rotor, 3.0, -3.0, 0.3, **options)
    assert value == pytest.approx(exact.wrapped_normal(3.0, -3.0, 0.3, 1.0, 0.5), abs=0.01)
    value = jb.log_transition_density(KEY, BRANCHING.with_params(rate=-0.2), 9.0, 8.0, 0.5, **options)
    assert value == pytest.approx(exact.feller(9.0, 8.0, 0.5, -0.2, 1.0), abs=0.01)
    bridges = jb.sample_bridges(KEY, rotor, 3.0, -3.0, 0.3, num_samples=4000, num_steps=2, **options)
    middle = np.angle(-np.exp(1j * bridges.paths[:, 1]))
    assert bridges.info.method == "guided" and stats.kstest(middle, stats.norm(0, 0.25 * 0.3**0.5).cdf).pvalue > 1e-3
    with pytest.raises(ValueError, match="ends on an absorbing boundary"):
        jb.log_transition_density(KEY, BRANCHING, 1.0, 0.0, 0.5, **options)
    with pytest.warns(jb.AccuracyWarning, match="may be inaccurate"):
        jb.log_transition_density(KEY, BRANCHING, 0.1, 0.1, 0.5, **options)


def test_residuals_are_normal_through_absorption_and_wrapping():
    times, panel = branching_panel(2, 200, 6, 1.0, -0.2, 1.0, start=1.0)
    dying = jb.residuals(KEY, BRANCHING.with_params(rate=-0.2), times, panel)
    assert np.array_equal(np.isnan(dying), panel[:, :-1].ravel() == 0)
    angles = np.angle(np.exp(1j * np.cumsum(np.random.default_rng(1).normal(2.5, 1.4, 1001))))
    turning = jb.residuals(KEY, ROTOR.with_params(w=2.5, sigma=1.4), np.arange(1001), angles)
    assert all(stats.kstest(own[~np.isnan(own)], "norm").pvalue > 1e-3 for own in (dying, turning))


@pytest.mark.parametrize("values", [[1.0, 0.0, 0.0], pytest.param([1.0, np.nan, 0.0, np.nan], marks=pytest.mark.long)])
def test_smoothing_exact_values_draws_the_time_of_extinction(values):
    times, gap = np.arange(len(values)), values.index(0)
    paths = jb.smooth(KEY, BRANCHING, times, values, num_samples=4000).paths
    assert exact.score(paths[:, 3] == 0, np.exp(-2 / 0.75 + 2 / gap)) < 4 and not paths[:, 4 * gap :].any()
    assert not jb.forecast(KEY, BRANCHING, times, values, [5, 6], num_samples=10).paths.any()


def smoothed_by(transitions, first, fits):
    """The log-likelihood and the law at each row, for a chain with these likelihoods of its states."""
    laws, height = [], 0
    for fit in fits:
        law = (laws[-1] @ transitions if laws else first) * fit
        height, laws = height + np.log(law.sum()), [*laws, law / law.sum()]
    for row in reversed(range(len(fits) - 1)):
        laws[row] = laws[row] * (transitions @ (laws[row + 1] / np.maximum(laws[row] @ transitions, 1e-300)))
    return height, laws


def counted_reference(counts, rate, sigma):
    states, widths = (np.append(*pair) for pair in zip((0, 1), exact.cells(0, 25, 300), strict=True))
    moves = np.exp(exact.feller(np.append(3, states[1:])[:, None], states, 0.5, rate, sigma)) * widths
    first, moves[0] = moves[0].copy(), states == 0
    results = [smoothed_by(moves, first, stats.poisson.pmf(own[1:, None], 5 * states)) for own in counts]
    return sum(own[0] for own in results) + stats.poisson.logpmf(counts[:, 0], 15).sum(), states, results


def test_counts_of_a_population_that_dies_out_unseen():
    counts, model = np.random.default_rng(0).poisson(5 * PANEL[PANEL[:, -1] == 0][:1]), BRANCHING.with_params(rate=-0.2)
    height, states, ((_, laws),) = counted_reference(counts, -0.2, 1.0)
    assert abs(jb.log_likelihood(KEY, model, TIMES, counts[0], **COUNTED) - height) < 0.02
    paths, silent = (
        jb.smooth(KEY, model, TIMES, counts[0], num_samples=20_000, num_steps=1, **COUNTED).paths,
        np.flatnonzero(counts[0])[-1] + 1,
    )
    assert exact.score(paths[:, silent] == 0, laws[silent - 1][0]) < 4
    assert np.all(
        np.abs(paths[:, 1 : silent + 1].mean(0) - laws[:silent] @ states)
        < 4 * paths[:, 1 : silent + 1].std(0) / 20_000**0.5
    )


@pytest.mark.long
def test_a_fit_to_such_counts():
    counts = np.random.default_rng(0).poisson(5 * PANEL)
    fit = jb.fit(KEY, BRANCHING, TIMES, list(counts), fixed="immigration", **COUNTED)
    assert_fit_matches(fit, *maximum(lambda *own: counted_reference(counts, *own)[0], [-0.2, 1]))


@pytest.mark.long
def test_the_posterior_of_such_counts_matches_quadrature():
    counts, rates = np.random.default_rng(0).poisson(5 * PANEL), np.linspace(-0.6, 0.3, 25)
    options = {"fixed": ["immigration", "sigma"], "priors": {"rate": jb.NormalPrior(0.0, 0.2)}, "num_chains": 2}
    posterior = jb.sample_posterior(KEY, BRANCHING, TIMES, list(counts), **options, **COUNTED)
    logs = np.array([counted_reference(counts, rate + 1e-9, 1.0)[0] for rate in rates])
    assert_posterior_matches(posterior, {"rate": rates}, logs - (rates / 0.2) ** 2 / 2)


@pytest.mark.long
@pytest.mark.parametrize("initial", [None, (3.0, 0.25)])
def test_a_hidden_angle(initial):
    model, times, states = ROTOR.with_params(w=2.0, k=1.0), np.arange(40) / 2, np.linspace(-np.pi, np.pi, 201)[1:]
    seen = jb.observe.Normal(lambda x, p: jnp.array([jnp.cos(x), jnp.sin(x)]), 0.4)
    values, _ = jb.simulate_observed(jax.random.key(1), model, times, observation=seen, initial=initial)
    moves, settled = (exact.on_circle(lambda x: 2 - np.sin(x), np.ones_like, t) for t in (0.5, 60))
    first = settled(0.0, states) if initial is None else np.exp(exact.wrapped_normal(3.0, states, 0.25, 0, 1))
    fits = stats.norm.pdf(values[..., None], [np.cos(states), np.sin(states)], 0.4).prod(1)
    height, laws = smoothed_by(moves(states[:, None], states) * np.pi / 100, first * np.pi / 100, fits)
    options = {"observation": seen, "initial": initial}
    assert abs(jb.log_likelihood(KEY, model, times, values, **options) - height) < 0.02
    sample = jb.smooth(KEY, model, times, values, num_samples=4000, num_steps=1, **options)
    resultants = laws @ np.exp(1j * states)
    assert np.abs(np.exp(1j * sample.paths).mean(0) - resultants).max() < 4 * 0.6 / 4000**0.5
    assert (
        np.abs(np.angle(np.exp(1j * sample.mean) / resultants)).max() < 0.05
        and np.diff(sample.band(), axis=0).max() < 3
    )
