"""Prices with a hidden volatility, against Fourier inversion, a filter in NumPy, and the simulated truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxbridge as jb

import hidden_references as references
from hidden_cases import assert_fit_matches, has_moments, simulated, volatile

KEY, PRICES = jax.random.key(0), {"observation": jb.observe.Exact([0])}
LATTICE = PRICES | {"method": "lattice"}
TYPICAL = {"mu": 0.05, "kappa": 3.0, "theta": 0.05, "sigma": 0.4, "rho": -0.8}


def pairs(params, steps):
    """Series of two returns each, whose likelihood is known."""
    prices = references.heston_prices(params, times := np.cumsum([0, *steps]), 150, 0)
    return times, prices, lambda p: np.log(references.heston_pairs(p, steps, np.diff(prices), points=400)).sum()


@pytest.mark.parametrize(
    ("changes", "steps"),
    [
        ({}, (1 / 252, 3 / 252)),
        pytest.param({"sigma": 0.7}, (1 / 52, 1 / 52), marks=pytest.mark.long),  # which reaches zero
        pytest.param({"sigma": 0.3, "rho": 0.5}, (1, 1), marks=pytest.mark.long),
    ],
)
def test_heston_matches_fourier_inversion(changes, steps):
    times, prices, exact = pairs(params := TYPICAL | changes, steps)
    value, error = jb.log_likelihood(KEY, jb.models.Heston(**params), times, list(prices), **LATTICE, return_error=True)
    # A filter that ignored the correlation must not pass.
    assert abs(value - exact(params)) < 0.005 + 3 * error < abs(exact(params | {"rho": 0.0}) - exact(params))
    assert error < 0.1


@pytest.mark.long
@pytest.mark.oldest
def test_the_gradient_is_right_under_jit_and_a_plan_knows_its_limits():
    times, prices, exact = pairs(TYPICAL, (1 / 52, 1 / 52))
    plan = jb.plan_likelihood(model := jb.models.Heston(**TYPICAL), times, list(prices), **LATTICE)

    @jax.jit
    def score(model, prices):
        return jax.value_and_grad(
            lambda model, x: jb.log_likelihood(KEY, model, times, list(x), **LATTICE, plan=plan), (0, 1)
        )(model, prices)

    params = TYPICAL | {"theta": 0.06, "sigma": 0.35, "rho": -0.7}
    value, (slopes, _) = score(model.with_params(params), prices)
    assert value == pytest.approx(exact(params), abs=0.02)
    for name, slope in references.slopes_of(exact, params).items():
        assert slopes.params[name] == pytest.approx(slope, rel=0.01, abs=0.01)
    ahead, behind = (references.heston_pairs(params, np.diff(times), np.diff(prices) + [0, x]) for x in (1e-5, -1e-5))
    of_prices = score(model.with_params(params), prices)[1][1]
    np.testing.assert_allclose(of_prices[:, 2], np.log(ahead / behind) / 2e-5, rtol=0.02, atol=0.5)
    assert np.isnan(score(model.with_params(sigma=0.1), prices)[0])


@pytest.mark.long
def test_a_fit_in_other_units_matches_a_filter_in_numpy():
    truth, case = {"theta": 0.05, "mu": -1.0, "sigma": 0.25}, volatile(np.zeros(400))
    case = simulated(case.model.with_params(truth), case.times, case.observation, None, 2)
    fit = jb.fit(KEY, case.model, case.times, prices := case.values / 1000, **PRICES)
    assert_fit_matches(fit, references.maximum_of(lambda p: references.volatility_height(p, prices, 200), fit.params))
    assert fit.filter == "lattice" and fit.log_likelihood_error < 0.02


@pytest.mark.long
def test_the_posterior_matches_quadrature():
    times, prices, exact = pairs(TYPICAL, (1 / 52, 1 / 52))
    options = {"fixed": ["mu", "kappa", "sigma", "rho"], "priors": {"theta": lambda x: -10 * x}, "num_samples": 500}
    posterior = jb.sample_posterior(KEY, jb.models.Heston(**TYPICAL), times, list(prices), **LATTICE, **options)
    grid = np.linspace(0.03, 0.075, 19)
    weights = special.softmax([exact(TYPICAL | {"theta": x}) - 10 * x for x in grid])
    mean, worth = weights @ grid, float(posterior.effective_sample_size["theta"]) / 2000
    assert has_moments(np.ravel(posterior.samples["theta"]), mean, np.sqrt(weights @ (grid - mean) ** 2), worth)


def test_smoothed_and_forecast_variances_have_their_means():
    steps, returns, model = (1 / 52, 1 / 52), np.array([[-0.08, 0.02]]), jb.models.Heston(**TYPICAL)
    data = model, np.cumsum([0, *steps]), np.cumsum([0, *returns[0]])
    up, down = ([references.heston_pairs(TYPICAL, steps, returns, x)[0] for x in h * np.eye(2)] for h in (0.01, -0.01))
    means = np.log(np.divide(up, down)) / 0.02
    smoothed = jb.smooth(KEY, *data, **LATTICE, num_samples=20_000).paths[:, [4, 8], 1]
    ahead = jb.forecast(KEY, *data, [2 / 52 + 0.1], **LATTICE, num_samples=20_000).paths[..., 1]
    draws, expected = np.hstack([smoothed, ahead]), [*means, 0.05 + (means[1] - 0.05) * np.exp(-0.3)]
    assert np.all(np.abs(draws.mean(0) - expected) < 4 * draws.std(0) / len(draws) ** 0.5)


@pytest.mark.long
def test_the_truth_is_typical_of_the_paths_between_prices_and_across_gaps():
    """The volatility is the first component here."""
    fine = np.arange(2401) / 104
    model = jb.Diffusion(
        lambda x, p: jnp.array([3 * (0.05 - x[0]), 0.05 - x[0] / 2]),
        lambda x, p: jnp.sqrt(x[0]) * jnp.array([[0.4, 0], [-0.8, 0.6]]),
        domain=[(0, None), None],
        dimension=2,
    )
    truth, seen = references.heston_prices(TYPICAL, fine, 1, 1, 4)[0], {"observation": jb.observe.Exact([1])}
    prices = np.where(np.isin(np.arange(1201) % 12, (5, 6)) | (np.arange(1201) == 1200), np.nan, truth[::2])
    paths = jb.smooth(KEY, model, fine[::2], prices, **seen, method="lattice", num_steps=2, num_samples=400).paths
    np.testing.assert_allclose(paths[0, ::2, 1][~np.isnan(prices)], prices[~np.isnan(prices)], atol=1e-5)
    for points in (np.s_[1::24], np.s_[11::24], np.s_[3::4]):
        ranks = (np.sum(paths[:, points, 1] < truth[points], 0) + 0.5) / 401
        assert stats.kstest(ranks, "uniform").pvalue > 1e-3
    moves = np.diff(paths, axis=1) / np.sqrt(paths[:, :-1, :1] + paths[:, 1:, :1])
    assert abs(np.corrcoef(moves.reshape(-1, 2).T)[0, 1] + 0.8) < 4 * (1 - 0.8**2) / 2400**0.5
    residuals = np.asarray(jb.residuals(KEY, model, fine[::2], prices, **seen))
    assert np.array_equal(np.isnan(residuals[1:]), np.isnan(prices[1:]))
    assert stats.kstest(residuals[~np.isnan(residuals)], "norm").pvalue > 1e-3


@pytest.mark.long
def test_a_first_state_that_is_given_may_depend_on_the_first_price():
    """With a hidden drift this model is linear, though it is not written so, and Kalman's filter has the answer."""

    def model(identity):
        noise = np.array([[0.5, 0], [-0.3, 0.6]])
        return jb.Diffusion(lambda x, p: jnp.array([identity(x[1]), -0.5 * x[1]]), lambda x, p: noise, dimension=2)

    options = PRICES | {"initial": (np.array([0, 1.0]), np.array([[1, 0.5], [0.5, 1]]))}
    prices = jb.simulate_observed(KEY, model(lambda x: x), times := np.arange(100) / 4, **options)[0]
    exact = jb.log_likelihood(KEY, model(lambda x: x), times, prices, **options, method="kalman")
    value = jb.log_likelihood(
        KEY, model(lambda x: jnp.sinh(jnp.arcsinh(x))), times, prices, **options, method="lattice"
    )
    assert value == pytest.approx(float(exact), abs=0.03)


def test_what_the_lattice_cannot_serve_is_refused():
    times = np.cumsum(np.random.default_rng(0).uniform(0.001, 0.01, 60))
    prices = references.heston_prices(TYPICAL, times, 1, 0, 1)[0]
    with pytest.raises(ValueError, match="does not resolve these steps"):
        jb.log_likelihood(KEY, jb.models.Heston(), times, prices, **LATTICE)
    with pytest.raises(ValueError, match="no coefficient depends on"):
        jb.log_likelihood(KEY, jb.models.FitzHughNagumo(), times, prices, **LATTICE, initial=(np.zeros(2), 1))
