import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbridge as jb

from cases import BRIDGES, PLAIN_CIR, PLAIN_OU, cir_log_density, plain_model, without_closed_forms

KEY = jax.random.key(0)
scales = st.floats(-3, 3).map(lambda power: 10**power)


@pytest.mark.oldest
@given(theta=scales, level=scales, spread=st.floats(0.02, 0.9))
def test_cir_from_its_two_functions_at_any_scale(theta, level, spread):
    sigma = spread * np.sqrt(2 * theta * level)
    model = PLAIN_CIR.with_params(theta=theta, mu=level, sigma=sigma)
    law = stats.gamma(1 / spread**2, scale=level * spread**2)
    states = law.ppf([0.01, 0.3, 0.7, 0.99])
    np.testing.assert_allclose(model.stationary_density(states), law.pdf(states), rtol=5e-3)
    transformed = model.lamperti(states)
    np.testing.assert_allclose(np.diff(transformed), np.diff(2 * np.sqrt(states) / sigma), rtol=1e-3)
    np.testing.assert_allclose(model.inverse_lamperti(transformed), states, rtol=1e-3)


def test_rounding_leaves_a_parameter_inside_its_constraint():
    params = jb.models.Jacobi(theta=1e-60, mu=1 - 1e-12).params
    assert params["theta"] > 0 and 0.999 < params["mu"] < 1


def test_stationary_draws_and_scale_function():
    far = PLAIN_OU.with_params(theta=2.0, mu=1000.0, sigma=6.0)
    assert stats.kstest(np.asarray(far.sample_stationary(KEY, 50_000)), stats.norm(1000, 3).cdf).pvalue > 1e-4
    assert float(PLAIN_OU.scale_function(1.0)) == pytest.approx(1.19496, rel=1e-4)  # the integral of exp(x² / 2)


def test_lamperti_is_differentiable_in_the_parameters():
    def gap(sigma):
        return jnp.diff(PLAIN_CIR.with_params(sigma=sigma).lamperti(jnp.array([1.0, 4.0])))[0]

    assert float(jax.grad(gap)(0.8)) == pytest.approx(-2 / 0.8**2, rel=1e-3)


@pytest.mark.parametrize("case", {case["model"]: case for case in BRIDGES}.values(), ids=lambda case: case["model"])
def test_spectral_gap_and_its_bound(case):
    model = plain_model(case["model"])
    assert model.spectral_gap() == pytest.approx(case["spectral_gap"], rel=0.01)
    assert 0 < model.spectral_gap_bound() < case["spectral_gap"]


def test_ergodicity_and_boundaries():
    assert (
        not jb.models.Brownian().is_ergodic() and not jb.models.GeometricBrownian(0.1, 0.3).has_finite_speed_measure()
    )
    assert jb.models.LogisticGrowth().is_ergodic() and not jb.models.LogisticGrowth(sigma=2.0).is_ergodic()
    assert jb.models.CIR(0.1, 0.042, 0.3).reachable_boundaries() == (True, False)
    assert PLAIN_CIR.reachable_boundaries() == (False, False)


@pytest.mark.parametrize(
    "name", [name for name in jb.models.__all__ if "_catalogue" in getattr(jb.models, name).__module__]
)
def test_closed_forms_of_the_catalogue_agree_with_quadrature(name):
    model = getattr(jb.models, name)()
    plain, states = without_closed_forms(model), np.array([0.06, 0.1, 0.5, 0.8])
    np.testing.assert_allclose(np.diff(model.lamperti(states)), np.diff(plain.lamperti(states)), rtol=1e-3)
    np.testing.assert_allclose(model.inverse_lamperti(model.lamperti(states)), states, rtol=1e-3)
    if model.is_ergodic():
        np.testing.assert_allclose(
            model.log_stationary_density(states), plain.log_stationary_density(states), rtol=1e-3, atol=2e-3
        )
        assert model.spectral_gap() == pytest.approx(plain.spectral_gap(), rel=0.01)


@pytest.mark.parametrize(
    ("start", "end", "duration", "params"),
    [
        (0.05, 0.0505, 1.15, (0.5, 0.05, 0.00386)),
        (1e-9, 1e-8, 1, (0.1, 0.042, 0.3)),
        (0.07, 0.0712, 1 / 252, (0.2, 0.07, 0.06)),
    ],
)
def test_cir_density_in_the_extremes(start, end, duration, params):
    value = jb.log_transition_density(KEY, jb.models.CIR(*params), start, end, duration)
    assert float(value) == pytest.approx(cir_log_density(start, end, duration, *params), abs=2e-3)


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PLAIN_OU.with_params(thetta=1.0), "Did you mean 'theta'"),
        (lambda: jb.models.CIR(sigam=1.0), "Did you mean 'sigma'"),
        (lambda: PLAIN_OU.with_params(sigma=-1.0), "sigma = -1 breaks its constraint"),
        (lambda: PLAIN_OU.with_params(mu=np.nan), "mu = nan"),
        (lambda: jb.Diffusion(lambda x, p: -x, lambda x, p: np.sqrt(x)), r"jnp\.sqrt"),
        (lambda: jb.Diffusion(lambda x, p: math.sin(x), lambda x, p: 1), r"jnp\.sin"),
        (lambda: jb.Diffusion(lambda x, p: 1 if x < 0 else -1, lambda x, p: 1), r"jnp\.where"),
        (lambda: jb.Diffusion(lambda x, p: p["b"], lambda x, p: 1, {"a": 1}), "'b'"),
        (lambda: jb.models.Brownian().stationary_density(0.0), "speed measure is infinite"),
    ],
)
def test_bad_models_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
