"""Derivatives of expectations over bridges, against differences of independent answers. They may be 5 % off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb

import boundary_references as exact
from boundary_cases import BARRIER, ROTOR
from cases import PLAIN_CIR, PLAIN_OU, ou_bridge_law
from general_cases import LOG_LINEAR, linear_moments
from interval_cases import NEAR_FELLER, STATES, WELL, cir_point_laws, kernels

KEY, long = jax.random.key(0), pytest.mark.long


def differences(function, *point, nudge=1e-3):
    steps = nudge * np.eye(len(point))
    return np.array([function(*(point + step)) - function(*(point - step)) for step in steps]) / (2 * nudge)


def middle(model, start, end, duration, function=lambda x: x, **options):
    options = {"num_samples": 50_000, "num_steps": 4, **options}
    return jb.sample_bridges(KEY, model, start, end, duration, **options).expectation(lambda path: function(path[2]))


@long
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
@pytest.mark.own_program
def test_the_double_well_in_its_parameters_and_ends(wrap):
    def truth(a, sigma, first=280, last=420):
        half = kernels("double_well", a, sigma)(20)
        return np.average(STATES**2, weights=half[first] * half[last])

    slopes, by_end = jax.grad(wrap(lambda model, end: middle(model, -1.0, end, 1.0, jnp.square)), (0, 1))(WELL, 0.75)
    expected = [*differences(truth, 1.0, 0.8), (truth(1.0, 0.8, last=421) - truth(1.0, 0.8, last=419)) / 0.025]
    np.testing.assert_allclose([slopes.params["a"], slopes.params["sigma"], by_end], expected, rtol=0.05, atol=1e-3)


@long
@pytest.mark.own_program
def test_cir_by_its_wall_with_own_times():
    def truth(theta, mu, sigma, start, t):
        params = {"theta": theta, "mu": mu, "sigma": sigma}
        states, laws = cir_point_laws(*np.array([[start, 0.1, t, 2 - t]]).T, params)
        return laws[0] @ states

    def mean(params, start, t):
        options = {"at": t[None], "num_samples": 50_000}
        return jb.sample_bridges(KEY, PLAIN_CIR.with_params(params), start, 0.1, 2.0, **options).expectation()[0]

    slopes, *rest = jax.jit(jax.grad(mean, (0, 1, 2)))(NEAR_FELLER, 0.05, 0.5)
    expected = differences(truth, *NEAR_FELLER.values(), 0.05, 0.5)
    np.testing.assert_allclose([*(slopes[name] for name in NEAR_FELLER), *rest], expected, rtol=0.05, atol=2e-3)


@pytest.mark.parametrize("model", [jb.models.OrnsteinUhlenbeck(0.5), PLAIN_OU], ids=["analytic", "table"])
def test_a_batch_of_ou_bridges(model):
    def total(theta, ends):
        return middle(model.with_params(theta=theta), 1.0, ends, 2.0, num_samples=20_000).sum()

    ends = np.array([2.0, 3.0])
    by_theta, by_ends = jax.jit(jax.grad(total, (0, 1)))(0.5, ends)
    assert by_theta == pytest.approx(
        differences(lambda own: ou_bridge_law(1, ends, 2, 1, own).mean().sum(), 0.5)[0], rel=0.05
    )
    np.testing.assert_allclose(by_ends, np.sinh(0.5) / np.sinh(1), rtol=1e-3)


@long
@pytest.mark.own_program
def test_a_bridge_to_an_absorbing_end():
    states, widths = exact.cells(0, 6)

    def truth(mu, start):
        masses = (
            np.exp(exact.killed_brownian(start, states, 0.5, mu)) * exact.passage_time(states, mu).cdf(0.5) * widths
        )
        return masses @ states / exact.passage_time(start, mu).cdf(1)

    slopes = jax.jit(jax.grad(lambda mu, start: middle(BARRIER.with_params(mu=mu), start, 0.0, 1.0), (0, 1)))(-1.5, 1.0)
    np.testing.assert_allclose(slopes, differences(truth, -1.5, 1.0), rtol=0.05)


@long
@pytest.mark.own_program
def test_on_a_circle_the_odds_of_the_windings_count():
    def truth(w):
        moves = 2 + 2 * np.pi * np.arange(-4, 5)
        return np.average(np.cos(moves / 2), weights=stats.norm.pdf(moves, 3 * w, 3**0.5)) * np.exp(-3 / 8)

    # Given its winding, this bridge does not depend on w.
    slope = jax.jit(jax.grad(lambda w: middle(ROTOR.with_params(w=w), 0.0, 2.0, 3.0, jnp.cos)))(-0.3)
    assert slope == pytest.approx(differences(truth, -0.3)[0], rel=0.05)
    with pytest.raises(ValueError, match="expectation"):
        jax.eval_shape(jax.grad(lambda w: jb.sample_bridges(KEY, ROTOR.with_params(w=w), 0, 2, 3).paths.mean()), 0.1)


def linear_point(slope, noise, start, end, before, after):
    """The mean and the covariance."""
    (first, early), (second, late) = (linear_moments(slope, noise, own) for own in (before, after))
    gain = early @ second.T @ np.linalg.inv(second @ early @ second.T + late)
    return first @ start + gain @ (end - second @ first @ start), early - gain @ second @ early


def log_linear(a=1.0, s=0.5):
    return np.array([[-a, 1], [-1, -0.5]]), np.array([[s, 0], [0.3, 0.4]])


LINEAR = jb.Diffusion(
    lambda y, p: jnp.array([y[1] - p["a"] * y[0], -y[0] - 0.5 * y[1]]),
    lambda y, p: jnp.array([[p["s"], 0], [0.3, 0.4]]),
    {"a": 1.0, "s": 0.5},
    dimension=2,
)
KINDS = [(LINEAR, lambda y: y, lambda x: x), pytest.param(LOG_LINEAR, jnp.exp, jnp.log, marks=long)]
START, END = np.array([0.8, -0.2]), np.array([0.5, -0.1])


@pytest.mark.parametrize(("model", "forth", "back"), KINDS, ids=["linear", "particles"])
def test_components_at_their_own_times_and_their_drift(model, forth, back):
    at, duration = np.array([[0.1, 0.3], [0.45, 0.8]]), np.array([0.5, 0.8])
    bridges = jb.sample_bridges(KEY, model, forth(START), forth(END), duration, at=at, num_samples=20_000)
    points = np.asarray(back(bridges.paths), float)
    assert bridges.ok.all() and np.allclose(points[1, :, 1], END, atol=1e-6)
    for row, k in [(0, 0), (0, 1), (1, 0)]:
        mean, covariance = linear_point(*log_linear(), START, END, at[row, k], duration[row] - at[row, k])
        scores = (points[row, :, k] - mean) / np.sqrt(np.diag(covariance))
        assert np.abs(scores.mean(0)).max() < 0.06 and np.abs(scores.std(0) - 1).max() < 0.04

    slope, noise = log_linear()
    for remaining, drift in zip(duration, jb.bridge_drift(KEY, model, forth(START), forth(END), duration), strict=True):
        transition, covariance = linear_moments(slope, noise, remaining)
        expected = slope @ START + noise @ noise.T @ transition.T @ np.linalg.solve(
            covariance, END - transition @ START
        )
        found = drift if model is LINEAR else drift / np.exp(START) - 0.125
        assert np.abs(found - expected).max() < 0.02 * 0.5 / np.sqrt(remaining)


@pytest.mark.parametrize(("model", "forth", "back"), KINDS, ids=["linear", "particles"])
@pytest.mark.own_program
def test_components_in_their_parameters_and_ends(model, forth, back):
    def truth(a, s, *end):
        mean, covariance = linear_point(*log_linear(a, s), START, np.array(end), 0.4, 0.4)
        return mean[0] ** 2 + 4 * covariance[0, 0]

    def found(params, end):
        options = {"num_samples": 20_000, "num_steps": 4}
        bridges = jb.sample_bridges(KEY, model.with_params(params), forth(START), forth(end), 0.8, **options)
        mean, square = bridges.expectation(lambda path: back(path[2, 0]) ** jnp.array([1, 2]))
        return mean**2 + 4 * (square - mean**2)

    slopes, by_end = jax.grad(found, (0, 1))({"a": 1.0, "s": 0.5}, END)
    np.testing.assert_allclose([slopes["a"], slopes["s"], *by_end], differences(truth, 1, 0.5, *END), rtol=0.05)


def test_a_method_without_a_derivative_says_so():
    with pytest.raises(ValueError, match='method="table"'):
        jax.grad(lambda theta: middle(PLAIN_OU.with_params(theta=theta), 0, 0, 1, method="guided"))(0.5)
