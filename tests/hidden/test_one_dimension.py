"""The lattice, and particles on the same problems, against filters on the closed-form transitions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxbridge as jb
from jaxbridge._runtime import in_float64, shaped_for

import hidden_references as references
from cases import bang_bang_log_density
from hidden_cases import (
    FITS,
    Case,
    assert_fit_matches,
    counted,
    has_moments,
    height,
    noisy_double_well,
    ou,
    with_changed,
)

KEY, PARAMS = jax.random.key(0), FITS["discoveries"]["params"]
TIMES = np.cumsum(np.random.default_rng(0).exponential(1, 60) + 0.3)
METHODS = ["lattice", "particles"]


@functools.cache
def counts():
    case = counted(TIMES)._replace(times=TIMES)
    values, _ = jb.simulate_observed(KEY, case.model, TIMES, observation=case.observation)
    values[[0, 20, 21, 22]] = np.nan
    return case._replace(values=values)


def on_grid(p, case, points=300):
    return references.ou_on_grid(p, case.times, lambda x: stats.poisson.logpmf(case.values[:, None], np.exp(x)), points)


@pytest.mark.parametrize("method", METHODS)
def test_counts_at_irregular_times(method):
    case = counts()
    (value, error), (expected, laws, grid) = height(case, method=method), on_grid(PARAMS, case)
    assert error < 0.05 and abs(value - expected) < 4.5 * error + 0.005
    smoothed = jb.smooth(KEY, *case.data, **case.options, num_samples=3000, num_steps=2, method=method)
    assert has_moments(smoothed.paths[:, ::2], *references.grid_moments(laws, grid), worth=0.7)
    # A filter's laws, which do not know the later rows, are not the smoothed ones.
    early = on_grid(PARAMS, case._replace(times=TIMES[:30], values=case.values[:30]))[1][-1]
    assert not has_moments(smoothed.paths[:, 58], *references.grid_moments(early, grid), worth=0.7)


@pytest.mark.parametrize(
    "method", [pytest.param("lattice", marks=pytest.mark.oldest), pytest.param("particles", marks=pytest.mark.long)]
)
def test_the_gradient_under_jit_with_a_plan(method):
    case, moved = counts(), PARAMS | {"mu": 1.2, "sigma": 0.26}
    plan = jb.plan_likelihood(*case.data, **case.options, method=method)

    @jax.jit
    @jax.value_and_grad
    def score(p, key, values, plan):
        return jb.log_likelihood(key, case.model.with_params(p), TIMES, values, **case.options, plan=plan)

    runs = [score(moved, jax.random.key(seed), case.values, plan) for seed in range(8)]
    runs = np.array([[value, *(slopes[name] for name in moved)] for value, slopes in runs])
    expected = [on_grid(moved, case)[0], *references.slopes_of(lambda p: on_grid(p, case)[0], moved).values()]
    assert np.all(np.abs(runs.mean(0) - expected) < 6 * runs.std(0) / 8**0.5 + 0.02)
    assert plan.renewed(*case.data) is plan
    assert np.isnan(score(moved, KEY, case.values + 0.5, plan)[0])
    if method == "lattice":
        far = with_changed(case, mu=4.0)
        assert all(map(np.isnan, jax.tree.leaves(score(dict(far.model.params), KEY, case.values, plan))))
        assert plan.renewed(*far.data) is not plan


def test_forecasts_and_residuals_of_counts():
    case = counts()
    _, laws, grid = on_grid(PARAMS, case)
    (mean, deviation), decay = references.grid_moments(laws[-1], grid), np.exp(-3 * PARAMS["theta"])
    added = PARAMS["sigma"] ** 2 * (1 - decay**2) / (2 * PARAMS["theta"])
    ahead = jb.forecast(KEY, *case.data, [TIMES[-1] + 3], **case.options, num_samples=4000)
    assert has_moments(
        ahead.paths, PARAMS["mu"] + decay * (mean - PARAMS["mu"]), np.sqrt((decay * deviation) ** 2 + added)
    )

    residuals = jb.residuals(KEY, *case.data, **case.options)
    assert np.array_equal(np.isnan(residuals), np.isnan(case.values))
    for row in (1, 23, 59):
        before = np.append(case.values[:row], np.nan)
        law = on_grid(PARAMS, case._replace(times=TIMES[: row + 1], values=before))[1][-1]
        low, high = (law @ stats.poisson.cdf(case.values[row] - less, np.exp(grid)) for less in (1, 0))
        assert low - 1e-3 < stats.norm.cdf(residuals[row]) < high + 1e-3


def test_float64_and_an_accelerators_branches_give_the_same():
    case, expected = counts(), on_grid(PARAMS, counts())[0]
    with in_float64():
        wide = case._replace(model=ou(PARAMS))
        assert jb.log_likelihood(KEY, *wide.data, **wide.options).dtype == np.float64
        assert height(wide)[0] == pytest.approx(expected, abs=0.005)
    with shaped_for("gpu"):
        value, error = height(case, method="particles")
    assert abs(value - expected) < 4.5 * error + 0.005


@functools.cache
def path():
    exactly = jb.observe.Normal(lambda x, p: x, 0.0)
    return jb.simulate_observed(KEY, ou(PARAMS), TIMES, observation=exactly)[0]


LAWS = {
    "outliers": (
        jb.observe.Custom(lambda y, x, p: jax.scipy.stats.t.logpdf(y, 2, x, 0.1)),
        lambda y, x: stats.t.logpdf(y, 2, x, 0.1),
        lambda x, e: x + 0.1 * e + 50 * (np.arange(len(x)) == 30),
    ),
    "volatility": (
        jb.observe.Normal(lambda x, p: 0.0, lambda x, p: jnp.exp(2 * x)),
        lambda y, x: stats.norm.logpdf(y, 0, np.exp(2 * x)),
        lambda x, e: np.exp(2 * x) * e,
    ),
    "two modes": (
        jb.observe.Normal(lambda x, p: (x - 1) ** 2, 0.05),
        lambda y, x: stats.norm.logpdf(y, (x - 1) ** 2, 0.05),
        lambda x, e: (x - 1) ** 2 + 0.05 * e,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method"), [("outliers", "particles"), ("volatility", "particles"), ("two modes", "auto")]
)
def test_other_laws(name, method):
    law, log_fit, draw = LAWS[name]
    values = draw(path(), np.random.default_rng(1).normal(size=len(TIMES)))
    value, error = height(Case(ou(PARAMS), TIMES, values, law), method=method)
    expected = references.ou_on_grid(PARAMS, TIMES, lambda x: log_fit(values[:, None], x), 500)[0]
    assert error < 0.2 and abs(value - expected) < 4.5 * error + 0.01


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_a_boundary_that_is_reached_and_a_stationary_law_that_is_not_normal(method):
    model = jb.Diffusion(lambda x, p: (1 - x) / 2, lambda x, p: 1.1 * jnp.sqrt(x), domain=(0, None))
    law, times = jb.observe.Poisson(lambda x, p: 5 * x), np.arange(40.0)
    values, _ = jb.simulate_observed(KEY, model, times, observation=law)
    expected = references.cir_on_grid(0.5, 1, 1.1, 1, lambda x: stats.poisson.logpmf(values[:, None], 5 * x), 20, 400)[
        0
    ]
    value, error = height(Case(model, times, values, law), method=method)
    assert error < 0.3 and abs(value - expected) < 4.5 * error + 0.02


@pytest.mark.long
def test_the_noisy_double_well():
    case, reference = noisy_double_well(), FITS["noisy_double_well"]
    fit = jb.fit(KEY, *case.off().data, **case.options)
    assert_fit_matches(fit, reference)
    known = reference["smoothed"]
    smoothed = jb.smooth(KEY, fit.model, *case.data[1:], **case.options, num_samples=4000, num_steps=1)
    assert fit.filter == "lattice" and has_moments(
        smoothed.paths[:, known["rows"]], known["mean"], np.array(known["sd"])
    )


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_the_posterior_of_counts_matches_quadrature(method):
    case, grid = counts(), np.linspace(0.02, 0.7, 35)
    options = {
        "fixed": ["theta", "mu"],
        "priors": {"sigma": jb.NormalPrior(0.2, 0.1)},
        "num_samples": 400,
        "burn_in": 100,
    }
    posterior = jb.sample_posterior(KEY, *case.data, **case.options, **options, num_chains=2, method=method)
    logs = np.array([on_grid(PARAMS | {"sigma": own}, case, 150)[0] for own in grid]) + stats.norm.logpdf(
        grid, 0.2, 0.1
    )
    weights = np.exp(logs - logs.max())
    worth = min(posterior.effective_sample_size["sigma"] / 800, 1)
    assert has_moments(
        posterior.samples["sigma"].ravel(), *references.grid_moments(weights / weights.sum(), grid), worth
    )


@pytest.mark.long
def test_a_drift_that_jumps_is_fitted_by_values():
    """No gradient sees where the jump is, so the values must find that."""
    model = jb.Diffusion(lambda x, p: -p["pull"] * jnp.sign(x - p["at"]), lambda x, p: 1.0, {"pull": 1.0, "at": 0.5})
    times, law, offsets = np.arange(150) / 2, jb.observe.Normal(lambda x, p: x, 0.4), np.linspace(-6, 6, 601)
    values, _ = jb.simulate_observed(KEY, model, times, observation=law)

    def exact(p):
        moves = np.exp(bang_bang_log_density(offsets[:, None], offsets, 0.5, p["pull"], 1.0)) / 50
        state, total = special.softmax(-2 * p["pull"] * np.abs(offsets)), 0.0
        for value in values:
            state = state * stats.norm.pdf(value, p["at"] + offsets, 0.4)
            state, total = state / state.sum() @ (moves / moves.sum(1, keepdims=True)), total + np.log(state.sum())
        return total

    fit = jb.fit(KEY, model.with_params(pull=3.0, at=-1.0), times, values, observation=law)
    assert_fit_matches(fit, references.maximum_of(exact, fit.params))
    with pytest.warns(jb.AccuracyWarning, match="max_iterations"):
        assert len(jb.fit(KEY, model, times, values, observation=law, max_iterations=1).history) == 1
