"""Without a plan, under `jit`, `vmap`, `grad` and `hessian`, at any parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, linalg, special, stats

import jaxbridge as jb

from cases import PLAIN_CIR, PLAIN_OU, bang_bang_log_density, exact_series, ou_log_density

KEY, NAMES = jax.random.key(0), ("theta", "mu", "sigma")
TIMES = np.arange(150) / 2
VALUES = exact_series("cir", 0, TIMES, 0.5, 2.0, 0.7)


def cir_total(values, step, theta, mu, sigma):
    """By Bessel's function, and by Debye's expansion where that underflows."""
    scale, order = 2 * theta / (sigma**2 * -np.expm1(-theta * step)), 2 * theta * mu / sigma**2 - 1
    u, v = scale * values[:-1] * np.exp(-theta * step), scale * values[1:]
    z = 2 * np.sqrt(u * v)
    with np.errstate(all="ignore"):
        direct, root = np.log(special.ive(order, z)) + z, np.hypot(order, z)
        bessel = np.where(
            direct > -np.inf, direct, root + order * np.log(z / (order + root)) - np.log(2 * np.pi * root) / 2
        )
    return np.sum(np.log(scale) - u - v + order / 2 * np.log(v / u) + bessel)


def differences(function, point, step=1e-5):
    return np.array([(function(point + x) - function(point - x)) / (2 * x.sum()) for x in np.diag(step * point)])


def at(model, vector):
    return model.with_params(dict(zip(NAMES, vector, strict=True)))


VALUE_AND_SCORE = jax.jit(
    jax.value_and_grad(lambda vector: jb.log_likelihood(KEY, at(PLAIN_CIR, vector), TIMES, VALUES))
)


@pytest.mark.oldest
@pytest.mark.own_program
def test_cir_is_right_wherever_a_sampler_starts():
    points = np.exp(np.random.default_rng(0).uniform(-2, 2, (100, 3)))
    exact = np.array([cir_total(VALUES, 0.5, *point) for point in points])
    allowed = 0.3 + 0.02 * (cir_total(VALUES, 0.5, 0.5, 2.0, 0.7) - exact)
    values, scores = (np.array(x) for x in zip(*map(VALUE_AND_SCORE, points), strict=True))
    assert np.all(np.abs(values - exact) < allowed / 4)
    slopes = np.array([differences(lambda x: cir_total(VALUES, 0.5, *x), point) for point in points])
    assert np.all(np.linalg.norm((scores - slopes) * points, axis=1) < 0.1 * np.linalg.norm(slopes * points, axis=1))
    # Euler's likelihood must not pass.
    before, (theta, mu, sigma) = VALUES[:-1], points.T[..., None]
    euler = stats.norm.logpdf(VALUES[1:], before + theta * (mu - before) / 2, sigma * np.sqrt(before / 2)).sum(1)
    assert np.mean(np.abs(euler - exact) < allowed) < 0.3


@pytest.mark.own_program
@given(st.tuples(*[st.floats(-1, 1)] * 3))
def test_the_value_changes_as_its_gradient_says(logs):
    point = np.array([0.5, 2.0, 0.7]) * np.exp(logs)
    (one, first), (other, second) = VALUE_AND_SCORE(point), VALUE_AND_SCORE(1.01 * point)
    assert abs(other - one - (first + second) @ point * 0.005) < 0.02


@pytest.mark.long
@pytest.mark.own_program
def test_many_series_with_parameters_of_their_own_fit_in_little_memory():
    points = np.array([0.5, 2.0, 0.7]) * np.exp(0.4 * np.random.default_rng(1).standard_normal((200, 3)))
    values = np.array([exact_series("cir", seed, TIMES[:50], *point) for seed, point in enumerate(points)])
    each = jax.value_and_grad(lambda vector, values: jb.log_likelihood(KEY, at(PLAIN_CIR, vector), TIMES[:50], values))
    program = jax.jit(jax.vmap(each)).lower(points, values).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**29
    found, scores = program(points, values)
    np.testing.assert_allclose(found, [cir_total(x, 0.5, *p) for x, p in zip(values, points, strict=True)], atol=0.05)
    slopes = [differences(lambda p, x=x: cir_total(x, 0.5, *p), p) for x, p in zip(values, points, strict=True)]
    np.testing.assert_allclose(
        scores * points, slopes * points, atol=0.03 * np.sqrt(2 * 49)
    )  # in deviations of a score


@pytest.mark.long
@pytest.mark.oldest
def test_the_hessian_is_right_beside_a_wall_that_is_reached():
    point = np.array([0.8, 0.5, 1.2])
    values = exact_series("cir", 3, TIMES[:40], *point)
    found = jax.jit(jax.hessian(lambda x: jb.log_likelihood(KEY, at(PLAIN_CIR, x), TIMES[:40], values)))(point)
    exact = differences(lambda x: differences(lambda x: cir_total(values, 0.5, *x), x), point, 1e-3)
    assert values.min() < 1e-2
    np.testing.assert_allclose(found / (units := np.sqrt(np.outer(*[np.diag(exact)] * 2))), exact / units, atol=0.02)


def test_a_linear_model_is_exact_at_every_rate():
    model = jb.Diffusion(lambda x, p: 1 - p["rate"] * x, lambda x, p: 0.7, {"rate": 1.0})
    curvature = jax.jit(
        jax.vmap(jax.hessian(total := lambda rate: jb.log_likelihood(KEY, model.with_params(rate=rate), TIMES, VALUES)))
    )
    rates = np.array([-30, -0.3, 1e-3, 0.5, 1e3])

    def exact(rate):
        return ou_log_density(VALUES[:-1], VALUES[1:], 0.5, rate, 1 / rate, 0.7).sum()

    np.testing.assert_allclose(jax.jit(jax.vmap(total))(rates), [exact(rate) for rate in rates], rtol=1e-5)
    free = stats.norm.logpdf(np.diff(VALUES), 0.5, 0.7 * 0.5**0.5).sum()
    assert curvature(np.zeros(1))[0] == pytest.approx((exact(1e-3) + exact(-1e-3) - 2 * free) * 1e6, rel=1e-3)
    assert np.isnan(jax.jit(lambda x: jb.log_likelihood(KEY, PLAIN_OU, TIMES, x))(np.where(TIMES == 3, np.nan, VALUES)))


def by_matrix_exponential(model, low, high, start, end, duration, cells):
    """From the generator on a fine grid in float64, with walls that reflect."""
    width = (high - low) / cells
    x = low + width * (np.arange(2 * cells + 1) / 2)
    drift, variance = (
        np.asarray(f(np.clip(x, low + 1e-7, high - 1e-7)), float) for f in (model.drift, model.diffusion)
    )
    variance, centres = variance**2, x[1::2]
    rises = 2 * (drift / variance)[2:-1:2] * width
    up, down = (
        variance[1::2][side] / (2 * width**2) * np.exp(sign * rises / 2)
        for side, sign in ((slice(-1), 1), (slice(1, None), -1))
    )
    rates = np.diag(up, 1) + np.diag(down, -1)
    kernel = linalg.expm((rates - np.diag(rates.sum(1))) * duration) / width
    return interpolate.RectBivariateSpline(centres, centres, np.log(np.maximum(kernel, 1e-300))).ev(start, end)


OTHERS = {
    "double well": (jb.Diffusion(lambda x, p: 4 * (x - x**3), lambda x, p: 1.0), -3, 3, 1.3),
    "two walls": (jb.Diffusion(lambda x, p: 0.5, lambda x, p: 1.0, domain=(-1.5, 1.5)), -1.5, 1.5, 1.45),
    "growing noise": (jb.Diffusion(lambda x, p: -3 * x, lambda x, p: jnp.sqrt(1 + x**2) / 2), -6, 6, 0.8),
}


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.long] * (x != "double well")) for x in OTHERS])
def test_other_models_match_their_generators_over_short_and_long_times(name):
    model, low, high, reach = OTHERS[name]
    start, end = np.random.default_rng(2).uniform(-reach, reach, (2, 12))
    density = jax.jit(lambda *interval: jb.log_transition_density(KEY, model, *interval, return_error=True))
    for duration in (0.25, 1.0, 30.0):
        coarse, fine = (by_matrix_exponential(model, low, high, start, end, duration, cells) for cells in (250, 500))
        exact = (4 * fine - coarse) / 3
        found, errors = density(start, end, duration)
        assert np.all(np.abs(found - exact) < np.minimum(0.005 + 3 * errors, 0.01 + 0.01 * np.abs(exact)))


@pytest.mark.long
def test_a_drift_that_jumps_has_its_value_in_float64():
    with jax.enable_x64(True) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
        model, (start, end) = (
            jb.Diffusion(lambda x, p: -jnp.sign(x), lambda x, p: 1.0),
            np.random.default_rng(3).normal(size=(2, 16)),
        )
        found = jax.jit(lambda *ends: jb.log_transition_density(KEY, model, *ends, 0.7))(start, end)
    assert found.dtype == np.float64
    np.testing.assert_allclose(found, bang_bang_log_density(start, end, 0.7, 1.0, 1.0), atol=0.01, rtol=0.01)


@pytest.mark.long
def test_many_parameters_and_closures_are_differentiated_too():
    """They take the route that solves each tile again."""
    model = jb.Diffusion(
        lambda x, p: p["theta"].mean() * (2 - x),
        lambda x, p: 0.7 * jnp.sqrt(x),
        {"theta": np.full(100, 0.5)},
        domain=(0, None),
    )
    slope = differences(lambda x: cir_total(VALUES, 0.5, *x), np.array([0.5, 2.0, 0.7]))[0]
    found = jax.jit(jax.grad(lambda model: jb.log_likelihood(KEY, model, TIMES, VALUES)))(model)
    assert found.params["theta"].sum() == pytest.approx(slope, abs=0.05)


@pytest.mark.long
def test_a_plan_covers_a_range_that_one_alone_does_not():
    model = jb.Diffusion(
        lambda x, p: -p["theta"] * x, lambda x, p: p["sigma"], {"theta": 1.0, "sigma": 1.0}, {"sigma": (0, None)}
    )
    data, seen = (TIMES[:30], VALUES[:30] - 2), {"observation": jb.observe.Normal(lambda x, p: x, 0.5)}
    sigmas = np.geomspace(0.7, 4, 5)
    exact = [jb.log_likelihood(KEY, model.with_params(sigma=sigma), *data, **seen) for sigma in sigmas]

    def planned(**over):
        plan = jb.plan_likelihood(model, *data, **seen, method="lattice", **over)
        return jax.jit(
            jax.vmap(lambda x: jb.log_likelihood(KEY, model.with_params(sigma=x), *data, **seen, plan=plan))
        )(sigmas)

    np.testing.assert_allclose(planned(over={"sigma": (0.7, 4.0)}), exact, atol=0.02)
    assert np.isnan(planned()).any()
    with pytest.raises(ValueError, match="inside its constraint"):
        jb.plan_likelihood(model, *data, **seen, over={"sigma": (0, 1)})
