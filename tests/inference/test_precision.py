"""Every verb in float64, and data that float32 cannot hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb
from jaxbridge._runtime.precision import enable_x64

from cases import (
    PLAIN_OU,
    assert_fit_matches,
    autoregression,
    ou_bridge_law,
    ou_log_density,
    ou_residuals,
    regression_fit,
)

KEY, LEVEL, TIMES = jax.random.key(0), 5_400_000.3, np.arange(401.0)
VALUES = LEVEL + autoregression(0, 0.9, 401)
EXACT = regression_fit(VALUES, 1)
PARAMS = dict(zip(("theta", "mu", "sigma"), EXACT[0], strict=True))


@pytest.fixture
def model():
    """The fitted model, in a test that runs in float64."""
    with enable_x64(True):
        yield PLAIN_OU.with_params(PARAMS)


def assert_are_bridges(paths):
    """Of the series, at the middle of each interval."""
    law = ou_bridge_law(VALUES[:-1], VALUES[1:], 1, 0.5, **PARAMS)
    assert stats.kstest(np.ravel(law.cdf(np.asarray(paths))), "uniform").pvalue > 1e-4


@pytest.mark.oldest
def test_fits_in_float64(model, tmp_path):
    for start in (jb.models.OrnsteinUhlenbeck(), model.with_params(theta=1, mu=0)):
        fit = jb.fit(KEY, start, TIMES, VALUES)
        assert_fit_matches(fit, *EXACT)
    jb.save_fit(fit, tmp_path / "fit.json")
    assert jb.load_fit(tmp_path / "fit.json", model).model.params["mu"] == fit.params["mu"]


def test_the_halves_of_em_in_float64(model):
    expectation = jb.e_step(KEY, model.with_params(theta=1.3 * PARAMS["theta"]), TIMES, VALUES)
    _, H, B, _ = jb.linear_statistics(expectation, ["theta"])
    for theta in (H[0] / B[0, 0], jb.m_step(expectation, fixed=["mu", "sigma"]).params["theta"]):
        assert theta == pytest.approx(PARAMS["theta"], abs=0.1 * EXACT[1][0])


def test_likelihoods_in_float64(model):
    plan = jb.plan_likelihood(model, TIMES, VALUES)
    value, slopes = jax.value_and_grad(lambda own: jb.log_likelihood(KEY, own, TIMES, VALUES, plan=plan))(model)
    assert value.dtype == np.float64 and value == pytest.approx(EXACT[2], abs=0.05)
    assert np.all(np.abs([slopes.params[name] for name in PARAMS] * EXACT[1]) < 0.05)
    for method in ("guided", "lattice"):
        density = jb.log_transition_density(KEY, model, LEVEL, LEVEL + 1, 1, method=method)
        assert density == pytest.approx(ou_log_density(LEVEL, LEVEL + 1, 1, **PARAMS), abs=0.005)


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(name, marks=pytest.mark.long) for name in ("lattice", "crossing"))]
)
def test_bridges_in_float64(model, method, tmp_path):
    options = {"num_samples": 4000, "num_steps": 4, "method": method, "thinning": 10 if method == "crossing" else None}
    stored = jb.save_bridges(tmp_path / "paths.npy", KEY, model, LEVEL, LEVEL + 1, 4, **options)
    assert stored.paths.dtype == np.float64
    assert stats.kstest(stored.paths[:, 2], ou_bridge_law(LEVEL, LEVEL + 1, 4, 2, **PARAMS).cdf).pvalue > 1e-4


def test_simulation_in_float64(model):
    ends = jb.simulate(KEY, model, LEVEL, [0, 1], num_samples=4000)[:, 1]
    scores = ou_residuals(LEVEL, np.asarray(ends), 1, **PARAMS)
    assert stats.kstest(scores, "norm").pvalue > 1e-4


@pytest.mark.long
def test_hit_probability_in_float64(model):
    wide = jb.hit_probability(KEY, model, LEVEL, LEVEL, 4)
    with enable_x64(False):
        centred = jb.hit_probability(KEY, PLAIN_OU.with_params(PARAMS, mu=PARAMS["mu"] - LEVEL), 0, 0, 4)
    error = np.hypot(float(wide.standard_error), float(centred.standard_error))
    assert float(wide.probability) == pytest.approx(float(centred.probability), abs=4 * error)


@pytest.mark.parametrize("enabled", [False, True])
def test_verbs_that_return_host_arrays_are_right_in_either_precision(enabled):
    with enable_x64(enabled):
        model = PLAIN_OU.with_params(PARAMS)
        found = jb.residuals(KEY, model, TIMES, VALUES)
        sample = jb.impute(KEY, model, TIMES, VALUES, num_samples=8, num_steps=2)
    assert np.std(found - ou_residuals(VALUES[:-1], VALUES[1:], 1, **PARAMS)) < 0.08  # twice the documented noise
    assert_are_bridges(sample.paths[:, 1::2])


@pytest.mark.long
@pytest.mark.parametrize("enabled", [False, True])
def test_the_posterior_in_either_precision(enabled):
    """With theta known and a flat prior, mu is normal about its estimate, but for sigma's 4 % of uncertainty."""
    with enable_x64(enabled):
        posterior = jb.sample_posterior(
            KEY, PLAIN_OU.with_params(theta=PARAMS["theta"]), TIMES, VALUES, fixed=["theta"]
        )
    draws, noise = posterior.samples["mu"], 4 / np.sqrt(posterior.effective_sample_size["mu"])
    deviation = PARAMS["sigma"] * np.sqrt(-np.expm1(-2 * PARAMS["theta"]) / (2 * PARAMS["theta"]) / 400)
    deviation /= -np.expm1(-PARAMS["theta"])
    assert abs(draws.mean() - PARAMS["mu"]) < noise * deviation and abs(draws.std() / deviation - 1) < noise


def test_a_fixed_parameter_and_a_saved_fit_keep_their_digits(tmp_path):
    fit = jb.fit(KEY, jb.models.OrnsteinUhlenbeck(mu=PARAMS["mu"]), TIMES, VALUES, fixed=["mu"])
    assert fit.params["mu"] == PARAMS["mu"] and fit.log_likelihood == pytest.approx(EXACT[2], abs=1e-3)
    jb.save_fit(fit, tmp_path / "fit.json")
    assert_are_bridges(
        jb.impute(KEY, jb.load_fit(tmp_path / "fit.json").model, TIMES, VALUES, num_steps=2).paths[:, 1::2]
    )


@pytest.mark.oldest
def test_a_model_that_holds_numpy_arrays_runs_in_both_precisions():
    weights = np.array([0.25, 0.75])
    model = jb.Diffusion(
        lambda x, p: jnp.sum(p["theta"] * (p["mu"] - x) * weights),
        lambda x, p: p["sigma"],
        PLAIN_OU.params,
        PLAIN_OU.constraints,
        closed_forms=jb.models.OrnsteinUhlenbeck().closed_forms,
    )
    drift = jax.jit(model.drift)
    assert drift(2.0) == -1
    assert_fit_matches(jb.fit(KEY, model, TIMES, VALUES), *EXACT)
    assert jax.jit(lambda x: x * weights)(2.0).tolist() == [0.5, 1.5]


def test_what_float32_cannot_hold_draws_a_warning():
    model = jb.models.OrnsteinUhlenbeck(**PARAMS)

    def draw(model):
        return jb.sample_bridges(KEY, model, [LEVEL, 1], [LEVEL, 1], 1, num_samples=10, num_steps=4)

    for call in (
        lambda: draw(model),
        lambda: jb.simulate(KEY, model, LEVEL, TIMES),
        lambda: jb.log_transition_density(KEY, model, LEVEL, LEVEL, 1),
        lambda: jax.jit(lambda own: jb.log_likelihood(KEY, own, TIMES, VALUES))(model),
    ):
        with pytest.warns(jb.AccuracyWarning, match="float32 cannot hold.*jax_enable_x64"):
            call()
    assert jax.jit(draw)(model).status[:, 0].tolist() == [jb.Status.UNRESOLVED, 0]
