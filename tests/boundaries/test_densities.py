"""Densities and passage times against closed forms. None is random, so the tolerance is the documented error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbridge as jb

import boundary_references as exact
from boundary_cases import BARRIER, BRANCHING, KEY, NEUTRAL, ROTOR, branching_panel

TOLERANCE = 0.005


def error(model, reference, starts, ends, durations, floor=-30):
    """The largest over the grid of these, where the log density is above the `floor`."""
    grid = np.meshgrid(starts, ends, durations)
    with np.errstate(all="ignore"):
        truth = reference(*grid)
    kept = truth > floor
    assert kept.mean() > 0.5
    return np.abs(jb.log_transition_density(KEY, model, *(own[kept] for own in grid)) - truth[kept]).max()


@pytest.mark.oldest
def test_killed_brownian_motion_matches_the_images_and_the_reflecting_model_does_not():
    model, grid = BARRIER.with_params(mu=-0.7, sigma=1.3), ([0.01, 0.5, 3], [0.02, 0.4, 2], [0.05, 1, 10])

    def images(a, b, t):
        return exact.killed_brownian(a, b, t, -0.7, 1.3)

    assert error(model, images, *grid) < TOLERANCE
    assert error(model.with_boundaries("reflecting"), images, [0.5], [0.4], [1.0]) > 0.5


def test_a_killed_ornstein_uhlenbeck_process_over_short_and_long_times():
    grid = [1e-4, 0.02, 0.5, 2], [1e-3, 0.3, 1.5], [0.01, 1, 40]
    assert error(BARRIER.with_params(theta=2), lambda *own: exact.killed_ou(*own, 2), *grid, floor=-100) < TOLERANCE


@given(st.floats(-1, 0.5), st.floats(-0.3, 0.4), st.floats(-6, 6), st.floats(-4, 4))
def test_fellers_density_and_extinction_in_any_units(rate, immigration, log_size, log_time):
    size, time = 10**log_size, 10**log_time
    params = {"rate": rate / time, "sigma": (size / time) ** 0.5, "immigration": immigration * size / time}
    grid = size * np.array([0.01, 0.5, 3]), size * np.array([0, 0.02, 1]), time * np.array([0.3, 4])
    assert error(BRANCHING.with_params(params), lambda *own: exact.feller(*own, **params), *grid, floor=-45) < TOLERANCE


def test_wright_fisher_matches_kimuras_series_at_both_ends():
    grid = [1e-3, 0.1, 0.99], [0, 1e-3, 0.3, 0.999, 1], [0.2, 2, 8]
    assert error(NEUTRAL, lambda *own: np.log(exact.wright_fisher(*own)), *grid, floor=-20) < TOLERANCE


@pytest.mark.long
@pytest.mark.parametrize("gamma", [0.25, 0.75, 0.9])
def test_the_absorbed_cev_model(gamma):
    model, grid = jb.models.CEV(0, 1, gamma, boundaries="absorbing"), ([0.02, 0.5, 3], [0, 0.01, 1], [0.2, 2, 30])
    assert error(model, lambda *own: exact.cev(*own, gamma), *grid, floor=-100) < TOLERANCE


@pytest.mark.long
def test_an_absorbing_end_beside_a_reflecting_one():
    def mirrored(a, b, t):
        return np.log(exact.between_bounds(a, b, t)[0] + exact.between_bounds(a, 1 - b, t)[0])

    model = BARRIER.with_boundaries(("absorbing", "reflecting"), (0, 0.5))
    assert error(model, mirrored, [0.01, 0.3, 0.499], [0.02, 0.45], [0.02, 0.5, 5]) < TOLERANCE


def test_the_wrapped_normal_from_one_winding_to_dozens():
    model, grid = ROTOR.with_params(w=1.5, sigma=0.8), ([-3, 0.2, 3.1], [-np.pi, -2.9, 0.5, 7.0], [0.05, 1, 6, 80])
    assert error(model, lambda *own: exact.wrapped_normal(*own, 1.5, 0.8), *grid, floor=-50) < TOLERANCE


@pytest.mark.parametrize(("w", "k", "duration"), [(1, 0.5, 2), (3, 4, 2), (-8, 2, 1)])
def test_a_forced_rotor_matches_fourier_collocation(w, k, duration):
    density = exact.on_circle(lambda x: w - k * np.sin(x), np.ones_like, duration)
    grid = [-3, 0, 1.5], [-1, 0.3, 3], [duration]
    assert error(ROTOR.with_params(w=w, k=k), lambda a, b, _: np.log(density(a, b)), *grid, floor=-15) < TOLERANCE


def test_stationary_laws_on_the_circle():
    states, model = np.linspace(-4, 4, 9), ROTOR.with_params(w=1.0, k=1.5)
    settled = exact.on_circle(lambda x: 1 - 1.5 * np.sin(x), np.ones_like, 60)
    np.testing.assert_allclose(model.stationary_density(states), settled(0.0, states), rtol=1e-3)
    np.testing.assert_allclose(
        jb.models.VonMises(2, 3, 1).stationary_density(states), stats.vonmises(4, 3).pdf(states), rtol=1e-3
    )
    states, widths = exact.cells(-np.pi, np.pi)
    assert exact.tabulated_error(model.sample_stationary(KEY, 100_000), states, settled(0.0, states) * widths) < 1


def test_the_passage_time_is_inverse_gaussian_far_into_both_tails():
    times, truth = np.array([1e-6, 0.02, 0.3, 1, 5, 80]), exact.passage_time(1.5, -0.8, 1.2)
    law = jb.first_passage(BARRIER.with_params(mu=-0.8, sigma=1.2), 1.5, np.append([-1, 0], times))
    np.testing.assert_allclose(law.log_density[2:], truth.logpdf(times), rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(law.log_cdf[2:], truth.logcdf(times), rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(law.survival[2:], truth.sf(times), atol=1e-4)
    assert not np.any(law.cdf[:2] + law.density[:2]) and not np.any(law.upper.cdf)
    assert "density" in repr(law)


def test_the_choices_and_times_of_a_decision():
    times, starts = np.array([0.05, 0.3, 3.0]), np.array([[0.3], [0.8]])
    law = jb.first_passage(jb.models.DriftDiffusion(1.5, domain=(0, 1)), starts, times)
    np.testing.assert_allclose(law.lower.density, exact.between_bounds(starts, 0.5, times, 1.5)[1], rtol=1e-3)
    np.testing.assert_allclose(law.upper.density, exact.between_bounds(1 - starts, 0.5, times, -1.5)[1], rtol=1e-3)
    np.testing.assert_allclose(law.upper.cdf[:, -1:], np.expm1(-3 * starts) / np.expm1(-3), rtol=1e-3)
    np.testing.assert_allclose(law.cdf, law.lower.cdf + law.upper.cdf, rtol=1e-4)


def _extinction(model, start, times):
    return jb.first_passage(model, start, times).log_cdf.sum()


def _true_extinction(rate, sigma, start, times):
    return jnp.sum(2 * rate * start / (sigma**2 * jnp.expm1(-rate * times)))


@pytest.mark.parametrize(
    "transform", [lambda own: own, pytest.param(jax.jit, marks=pytest.mark.long)], ids=["eager", "jit"]
)
def test_the_extinction_time_is_differentiable_in_the_parameters_the_start_and_the_times(transform):
    times = jnp.array([0.5, 2.0, 6.0])
    model, *others = transform(jax.grad(_extinction, (0, 1, 2)))(BRANCHING.with_params(rate=0.3, sigma=1.2), 0.8, times)
    truth = jax.grad(_true_extinction, (0, 1, 2, 3))(0.3, 1.2, 0.8, times)
    np.testing.assert_allclose(
        np.hstack([model.params["rate"], model.params["sigma"], *others]), np.hstack(truth), rtol=3e-3
    )


@pytest.mark.long
def test_a_planned_likelihood_and_its_gradient_under_jit():
    times, values = branching_panel(0, 6, 12, 0.5, -0.3, 1.0)
    plan, alive = jb.plan_likelihood(BRANCHING, times, values), values[:, :-1] > 0

    def truth(rate):
        return exact.feller(values[:, :-1][alive], values[:, 1:][alive], 0.5, rate, 1.1).sum()

    height = jax.jit(jax.value_and_grad(lambda model, values: jb.log_likelihood(KEY, model, times, values, plan=plan)))
    value, slopes = height(model := BRANCHING.with_params(rate=-0.2, sigma=1.1), values)
    assert (
        abs(value - truth(-0.2)) < 0.01 and abs(slopes.params["rate"] - (truth(-0.199) - truth(-0.201)) / 0.002) < 0.02
    )
    assert plan.renewed(model, times, values) is plan
    revived = np.where(times == times[-1], 1.0, values)
    assert not alive[:, -1].all() and np.isnan(height(model, revived)[0])


@pytest.mark.long
def test_windings_under_jit_are_summed_or_nan():
    density = jax.jit(lambda model, t: jb.log_transition_density(KEY, model, 3.0, -3.0, t))
    values = density(ROTOR.with_params(w=1.0), jnp.array([0.1, 8.0, 2000.0]))
    np.testing.assert_allclose(values[:2], exact.wrapped_normal(3.0, -3.0, np.array([0.1, 8]), 1, 1), atol=TOLERANCE)
    assert np.isnan(values[2])


def test_a_boundary_out_of_reach_has_no_probability():
    with pytest.warns(jb.AccuracyWarning, match="no path reaches the boundary"):
        assert jb.log_transition_density(KEY, BRANCHING.with_params(immigration=0.6), 1.0, 0.0, 1.0) == -np.inf
    assert jb.log_transition_density(KEY, BRANCHING, 0.0, 0.0, 1.0) == 0


@pytest.mark.long
def test_the_hessian_of_a_passage_time():
    def height(pair):
        return jb.first_passage(BARRIER.with_params(mu=pair[0], sigma=pair[1]), 1.0, 2.0).log_density

    truth = jax.hessian(lambda pair: jax.scipy.stats.norm.logpdf(0, 1 + 2 * pair[0], pair[1] * 2**0.5))
    np.testing.assert_allclose(jax.hessian(height)(point := jnp.array([-0.8, 1.2])), truth(point), rtol=5e-3)


@pytest.mark.parametrize("start", [1e4, 1e6])
def test_a_large_population_dies_out(start):
    times = np.array([16.0, 30])
    law, rate = jb.first_passage(jb.models.FellerBranching(rate=-1, sigma=1), start, times), 2 * start / np.expm1(times)
    np.testing.assert_allclose(law.log_cdf, -rate, atol=TOLERANCE)
    np.testing.assert_allclose(law.log_density, np.log(rate / -np.expm1(-times)) - rate, atol=TOLERANCE)


def error_after_turning_at(drift):
    model = jb.Diffusion(lambda x, p: p["w"], lambda x, p: 10.0, {"w": drift}, domain=(0, 360), boundaries="periodic")
    misses = np.array([0, 25, -40])
    return jb.log_transition_density(KEY, model, 0, (drift + misses) % 360, 1) - stats.norm.logpdf(misses, 0, 10)


@pytest.mark.parametrize("drift", [3690.0, -36_090.0])
def test_many_turns_with_little_noise(drift):
    assert np.abs(error_after_turning_at(drift)).max() < TOLERANCE


def test_more_turns_than_float32_resolves_warn():
    with pytest.warns(jb.AccuracyWarning):
        error_after_turning_at(360_090.0)


@pytest.mark.long
@pytest.mark.parametrize(("selection", "start", "time"), [(2.0, 0.3, 1e4), (2.0, 0.3, 1e7), (50.0, 0.02, 1e4)])
def test_fixation_is_read_at_a_very_long_time(selection, start, time):
    law = jb.first_passage(jb.models.WrightFisher(selection=selection), start, time)
    fixation = np.expm1(-2 * selection * start) / np.expm1(-2 * selection)
    assert law.upper.cdf == pytest.approx(fixation, abs=1e-4) and law.density == 0
