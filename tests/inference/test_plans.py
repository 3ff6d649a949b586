"""A likelihood's plan gives the right answer or says that it cannot."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbridge as jb

from cases import PLAIN_OU, exact_fit, exact_series, ou_log_density

KEY, TIMES = jax.random.key(0), np.arange(101) / 4
MODEL, VALUES = PLAIN_OU.with_params(theta=1, mu=0, sigma=0.5), exact_series("ou", 0, TIMES, 1, 0, 0.5)
STALE = [({"mu": 3}, 3), ({"theta": 40}, 0), ({"sigma": 5}, 0)]


@functools.cache
def made_plan(method="auto"):
    return jb.plan_likelihood(MODEL, TIMES, VALUES, method=method)


def likelihood(model, values, plan):
    return jb.log_likelihood(KEY, model, TIMES, values, plan=plan, return_error=True)


compiled = jax.jit(jax.value_and_grad(likelihood, has_aux=True))


def exact(model, values):
    return ou_log_density(values[:-1], values[1:], 0.25, **{k: float(v) for k, v in model.params.items()}).sum()


@pytest.mark.parametrize(("changes", "shift"), STALE)
def test_a_stale_plan_is_nan_under_jit_and_replaced_outside(changes, shift):
    model, values = MODEL.with_params(changes), VALUES + shift
    (value, _), slopes = compiled(model, values, made_plan())
    assert np.isnan(value) and np.isnan(list(slopes.params.values())).all()
    with pytest.warns(jb.AccuracyWarning, match="no longer fits.*renewed"):
        value, error = likelihood(model, values, made_plan())
    assert value == pytest.approx(exact(model, values), abs=0.05 + 4 * float(error))


@pytest.mark.parametrize("method", ["auto", pytest.param("lattice", marks=pytest.mark.long)])
@settings(max_examples=60)
@given(changes=st.tuples(*[st.floats(-1, 1)] * 4), reach=st.sampled_from([0.2, 1, 3]))
def test_a_planned_likelihood_is_right_or_nan(method, changes, reach):
    theta, mu, sigma, shift = reach * np.array(changes)
    model = MODEL.with_params(theta=np.exp(theta), mu=mu / 2, sigma=0.5 * np.exp(sigma))
    (value, error), _ = compiled(model, values := VALUES + shift / 2, made_plan(method))
    if reach == 0.2 or not np.isnan(value):
        assert value == pytest.approx(exact(model, values), abs=0.05 + 4 * float(error), rel=1e-5)


def test_with_a_plan_the_likelihood_is_smooth_and_without_it_steps_by_its_error():
    models = [MODEL.with_params(theta=theta) for theta in np.linspace(0.5, 3, 26)]
    truth = np.array([exact(model, VALUES) for model in models])
    planned = np.array([compiled(model, VALUES, made_plan())[0] for model in models])
    # Noise of the size of the error would give third differences of 4.5 times that.
    assert np.abs(np.diff(planned[:, 0] - truth, 3)).max() < 0.1 * planned[:, 1].mean()
    free = np.array([likelihood(model, VALUES, None) for model in models[::5]])
    assert np.all(np.abs(free[:, 0] - truth[::5]) < 0.005 + 4 * free[:, 1])


def test_a_loop_that_renews_its_plan_reaches_the_maximum():
    model, optimizer = MODEL.with_params(theta=0.3, sigma=0.15), optax.adam(optax.cosine_decay_schedule(0.05, 200))
    first = plan = jb.plan_likelihood(model, TIMES, VALUES, num_samples=16)
    assert plan.renewed(model, TIMES, VALUES) is plan
    state = optimizer.init(model)
    update = jax.jit(
        lambda slopes, state: optimizer.update(jax.tree.map(jnp.tanh, jax.tree.map(jnp.negative, slopes)), state)
    )
    for _ in range(200):
        plan = plan.renewed(model, TIMES, VALUES)
        updates, state = update(compiled(model, VALUES, plan)[1], state)
        model = optax.apply_updates(model, updates)
    estimates, errors, _ = exact_fit(ou_log_density, TIMES, VALUES, [1, 0.1, 0.5])
    assert np.all(np.abs([model.params[name] for name in MODEL.params] - estimates) < 0.1 * errors)
    assert np.isnan(compiled(model, VALUES, first)[0][0])


def test_a_plan_overrides_no_method():
    for method in ("lattice", "crossing"):
        with pytest.raises(ValueError, match="contradicts the plan"):
            jb.log_likelihood(KEY, MODEL, TIMES, VALUES, plan=made_plan(), method=method)
    same = jb.log_likelihood(KEY, MODEL, TIMES, VALUES, plan=made_plan(), method="guided")
    assert same == likelihood(MODEL, VALUES, made_plan())[0]


@pytest.mark.long
def test_a_drift_with_sums_on_a_long_series():
    """jaxlib 0.10.2 miscompiles such sums for 32,769 to 65,535 states, unless the library prevents it."""
    waves, times = jnp.arange(1.0, 4), np.arange(40_000) / 10
    model = jb.Diffusion(
        lambda x, p: -x + jnp.sum(p["a"] * jnp.sin(waves * x)) + jnp.sum(p["b"] * jnp.cos(waves * x)),
        lambda x, p: 1.0,
        {"a": np.array([0.3, 0.2, 0.1]), "b": np.array([0.2, -0.1, 0.1])},
    )
    values = exact_series("ou", 0, times, 1, 0, 1)
    angles = np.outer(values, waves)
    drift = -values + np.sin(angles) @ model.params["a"] + np.cos(angles) @ model.params["b"]
    np.testing.assert_allclose(jax.jit(lambda own: own.drift(values))(model), drift, atol=1e-4)
    plan = jb.plan_likelihood(model, times, values)

    def value(model):
        return jb.log_likelihood(KEY, model, times, values, plan=plan)

    # The eager value comes from the library's own programs, which are compiled without those fusions.
    for found in (jax.jit(value)(model), jax.value_and_grad(value)(model)[0]):
        assert float(found) == pytest.approx(float(value(model)), abs=0.02)
