"""Passage times against closed forms and other solvers. Without draws, the tolerance is the documented error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxbridge as jb
from jaxbridge._numerics import implicit_step, implicit_step_on_ring
from jaxbridge._runtime import shaped_for

import boundary_references as exact
import passage_cases as cases
from passage_cases import DECISION, SEASONAL, SLOPING, with_time

TIMES = np.array([0.001, 0.02, 0.08, 0.15, 0.5, 1, 3, 10])
DDM = jb.models.DriftDiffusion(domain=(0, 1.5))


def assert_close(found, truth):
    np.testing.assert_allclose(found, truth, atol=0.005, rtol=1e-5)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("solve", [implicit_step, implicit_step_on_ring])
def test_an_implicit_step_keeps_the_relative_precision_of_tiny_masses(solve, platform):
    down, up = np.random.default_rng(0).uniform(0.5, 2, (2, 12, 1)) * [[[1e4]], [[1e2]]]
    matrix = np.diag(0.7 + (down + up)[:, 0]) - np.diag(up[:-1, 0], -1) - np.diag(down[1:, 0], 1)
    if solve is implicit_step_on_ring:
        matrix[0, -1], matrix[-1, 0] = -up[-1, 0], -down[0, 0]
    with shaped_for(platform):
        found = jax.jit(solve)(*map(np.float32, (down, up, [0.7], np.eye(12)[:, :1])))
    np.testing.assert_allclose(found[:, 0], np.linalg.inv(matrix)[:, 0], rtol=1e-4)


def test_a_straight_barrier_gives_the_inverse_gaussian_law_far_into_both_tails():
    law, truth = jb.first_passage(SLOPING, 0.0, np.append([-1, np.inf], TIMES)), cases.sloping_passage()
    assert_close(law.log_density[2:], truth.logpdf(TIMES))
    assert_close(law.log_cdf[2:], truth.logcdf(TIMES))
    assert_close(law.log_survival[2:], truth.logsf(TIMES))
    np.testing.assert_allclose([law.cdf[:2], law.survival[:2], law.density[:2]], [[0, 1], [1, 0], [0, 0]], atol=1e-6)
    assert not law.lower.cdf.any()


def test_an_infinite_time_gives_the_probability_of_ever_ending():
    law = jb.first_passage(SLOPING.with_params(slope=-0.9), 0.0, np.inf)
    ever = np.exp(-2 * 0.6 * 1.5 / 1.44)
    np.testing.assert_allclose([law.cdf, law.survival], [ever, 1 - ever], rtol=2e-3)


def test_a_later_start_meets_the_barrier_where_it_then_is():
    law = jb.first_passage(SLOPING, 0.0, TIMES, start_time=1.0)
    assert_close(law.log_density, cases.sloping_passage(start=0.7).logpdf(TIMES))


def test_each_trial_may_have_a_drift_of_its_own():
    drifts, times = np.random.default_rng(0).uniform([[0], [0.1]], [[3], [3]], (2, 80))
    assert_close(
        jb.first_passage(SLOPING, 0.0, times, known={"mu": drifts}).log_density,
        cases.sloping_passage(mu=drifts).logpdf(times),
    )


@pytest.mark.long
def test_the_law_is_differentiable_in_the_drift_the_noise_the_end_the_start_and_the_times():
    def solved(model, start, times):
        return jb.first_passage(model, start, times).log_density.sum()

    def truth(model, start, times):
        p = model.params
        distance, deviation = p["level"] - start, p["sigma"] * jnp.sqrt(times)
        return jnp.sum(
            jax.scipy.stats.norm.logpdf(distance, (p["mu"] + p["slope"]) * times, deviation) + jnp.log(distance / times)
        )

    inputs = SLOPING, 0.2, jnp.array([0.01, 0.3, 2.0])
    found, wanted = (jax.tree.leaves(jax.jit(jax.grad(f, (0, 1, 2)))(*inputs)) for f in (solved, truth))
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=2e-3, atol=2e-3)


@pytest.mark.long
def test_daniels_curved_barrier():
    model = with_time(lambda t, x, p: 0.0, lambda t, x, p: 1.0, lambda t, p: (None, cases.daniels_barrier(t, jnp)))
    law, (density, survival) = jb.first_passage(model, 0.0, TIMES), cases.daniels_law(TIMES)
    assert_close(law.log_density, np.log(density))
    assert_close(law.log_survival, np.log(survival))


def test_collapsing_bounds_match_crank_nicolson():
    model = DECISION.with_params(gain=1.2, coh=1.0, leak=2.0, bound=1.3, collapse=0.5)
    law = jb.first_passage(model, 0.1, [0.15, 0.3, 0.6, 1.0, 1.6])
    assert_close(law.lower.log_density, [-6.6967, -4.3521, -3.3588, -2.9094, -3.2708])
    assert_close(law.upper.log_density, [-1.9721, -0.4555, -0.1027, -0.4218, -1.6436])


@pytest.mark.long
@pytest.mark.parametrize("leak", [-3.0, 10.0])
def test_a_leak_matches_the_laplace_transform_and_leaves_an_accurate_survival(leak):
    still = jb.Diffusion(
        lambda x, p: 2 - p["leak"] * x, lambda x, p: 1.0, {"leak": leak}, domain=(-1, 1), boundaries="absorbing"
    )
    moving = DECISION.with_params(gain=2.0, coh=1.0, leak=leak, collapse=0.0)
    marched, inverted = (jb.first_passage(model, 0.2, TIMES[2:]) for model in (moving, still))
    assert_close(marched.upper.log_density, inverted.upper.log_density)
    assert_close(marched.lower.log_cdf, inverted.lower.log_cdf)
    if leak < 0:  # Late on, the density falls at one rate, and the survival is the density over that.
        rate = (inverted.log_density[-2] - inverted.log_density[-1]) / 7
        assert_close(inverted.log_survival[-1], inverted.log_density[-1] - np.log(rate))
        assert inverted.log_survival[-1] < -40


@pytest.mark.long
def test_a_pulse_is_not_stepped_over():
    """The noise alone changes, so the law is Brownian motion's on another clock."""
    model = with_time(lambda t, x, p: 0.0, lambda t, x, p: 1 + 9.0 * ((t > 0.3) & (t < 0.302)), (None, 1.0))
    times = np.array([0.2, 0.2999, 0.301, 0.31, 2])
    clock = times + 99 * np.clip(times - 0.3, 0, 0.002)
    assert_close(jb.first_passage(model, 0.0, times).log_cdf, stats.levy.logcdf(clock))


@jax.jit
def _under_jit(model):
    """The law at a later time, and the share of paths that are on the end."""
    paths = jb.simulate(jax.random.key(0), model, 0.0, [0, 0.5], num_samples=20_000)
    return jb.first_passage(model, 0.0, 2.0).cdf, jnp.mean(paths[:, 1] == 1)


def _bump(t):
    return jnp.exp(-(((t - 0.3) / 0.002) ** 2))


@pytest.mark.long
@pytest.mark.parametrize("share", [0.0, 1.0], ids=["drift", "end"])
def test_a_smooth_pulse_is_met_by_the_law_and_by_trials_or_else_gives_nan(share):
    """The gap to the end dips by 0.6 either way. The answer is from Brownian bridges on a fine mesh."""
    model = with_time(
        lambda t, x, p: -0.6 * (1 - p["share"]) * 2 * (t - 0.3) / 0.002**2 * _bump(t),
        lambda t, x, p: 1.0,
        lambda t, p: (None, 1 - 0.6 * p["share"] * _bump(t)),
        {"share": share},
    )
    times = np.unique(np.r_[np.linspace(0, 0.5, 501), np.linspace(0.29, 0.31, 2001)])
    gaps, random = 1 - 0.6 * np.exp(-(((times - 0.3) / 0.002) ** 2)), np.random.default_rng(0)
    x, alive = np.zeros(20_000), np.ones(20_000)
    for step, before, after in zip(np.diff(times), gaps[:-1], gaps[1:], strict=True):
        later = x + np.sqrt(step) * random.standard_normal(len(x))
        x, alive = later, alive * -np.expm1(-2 * (before - x).clip(0) * (after - later).clip(0) / step)
    expected, error = 1 - alive.mean(), alive.std() / np.sqrt(len(x))
    assert expected - 2 * stats.norm.sf(1 / 0.5**0.5) > 20 * error  # what steps that pass over it give
    upper = jb.simulate_passage(jax.random.key(0), model, 0.0, duration=0.5, num_samples=20_000).upper
    assert abs(jb.first_passage(model, 0.0, 0.5).cdf - expected) < 4 * error
    later, absorbed = _under_jit(model)
    for found in (np.mean(upper == 1), absorbed):
        assert abs(found - expected) < 4 * np.sqrt(error**2 + expected * (1 - expected) / len(upper))
    assert np.isnan(later)


def test_a_start_or_a_clock_that_float32_cannot_hold_is_named():
    with pytest.warns(jb.AccuracyWarning, match="too coarse"):
        jb.first_passage(SLOPING.with_params(level=1e7 + 1.5), 1e7, [0.5, 1.0])
    with pytest.warns(jb.AccuracyWarning, match="too coarse"):
        jb.simulate_passage(jax.random.key(0), SLOPING.with_params(level=1e5 + 0.2), 1e5)
    with pytest.warns(jb.AccuracyWarning, match="rounds the time"):
        jb.first_passage(SLOPING.with_params(level=1.5 + 0.7e5), 0.0, [0.5, 1.0], start_time=1e5)
    far = jb.models.DriftDiffusion(domain=(1e7 - 2, 1e7 + 2))
    assert np.isnan(jax.jit(lambda start: jb.first_passage(far, start, 1.0).cdf)(1e7 + 0.4))


@pytest.mark.long
def test_a_seasonal_population_dies_out():
    times = np.array([0.3, 1, 3, 10])
    truth = [cases.seasonal_log_density(2.0, 0.0, 0, t) for t in times]
    assert_close(jb.first_passage(SEASONAL, 2.0, times).log_cdf, truth)


@given(mu=st.floats(-15, 15), start=st.floats(0.05, 1.45), time=st.floats(0.02, 6))
def test_the_closed_forms_agree_with_a_long_series_and_with_each_other(mu, start, time):
    times = np.append(np.geomspace(1e-5, time, 400), np.inf)
    law = jb.first_passage(DDM, start, times, known={"mu": mu})
    masses = integrate.cumulative_simpson(law.lower.density[:-1] * times[:-1], x=np.log(times[:-1]), initial=0)
    np.testing.assert_allclose(law.lower.cdf[:-1], masses, atol=1e-4)
    np.testing.assert_allclose(law.cdf + law.survival, 1, atol=1e-4)
    modes = np.arange(1, 200) * np.pi / 1.5
    if (series := np.sum(modes * np.sin(modes * start) * np.exp(-(modes**2) * time / 2)) / 1.5) > 1e-9:
        assert_close(law.lower.log_density[-2], np.log(series) - mu * start - mu**2 * time / 2)


def test_the_closed_forms_keep_the_survival_in_its_tail():
    barrier, times = jb.models.Brownian(-0.8, 1.2).with_boundaries("absorbing", (0, None)), np.array([0.1, 5, 80, 9000])
    law = jb.first_passage(barrier, 1.5, times)
    assert_close(law.log_survival, exact.passage_time(1.5, -0.8, 1.2).logsf(times))
    assert_close(jb.first_passage(barrier.with_params(mu=0.8), 1.5, np.inf).log_cdf, -2 * 0.8 * 1.5 / 1.44)
    assert_close(jb.first_passage(DDM, 0.75, 50.0).log_survival, np.log(4 / np.pi) - np.pi**2 * 50 / 4.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.first_passage(SLOPING, 1.6, 1.0), r"start.* = 1.6 is outside the domain, which at t = 0"),
        (lambda: jb.first_passage(CLOSING, 0.0, [1.0, 3.0]), r"cross: at t = 2.0"),
        (lambda: jb.simulate(jax.random.key(0), CLOSING, 0.0, [0, 3]), "cross"),
        (lambda: jb.first_passage(DECISION, 0.0, 1.0, known={"bound": [1.0, -1.0]}), "breaks the constraint"),
        (lambda: jb.first_passage(DECISION, 0.0, [1, 2, 3], known={"coh": [1, 2]}), r"known\['coh'\] \(2,\) do not"),
        (lambda: jb.first_passage(DECISION, 0.0, 1.0, known={"cho": 1.0}), "Did you mean 'coh'"),
        (lambda: jb.first_passage(DECISION, 0.0, [1, np.nan]), "not finite"),
        (lambda: jb.first_passage(DDM.with_boundaries("absorbing", lambda t, p: (0, 2 - (t > 1))), 0.5, 2), "jumps at"),
        (lambda: DDM.with_boundaries("absorbing", lambda p: (0, 1)), r"takes \(t, p\)"),
        (lambda: DDM.with_boundaries("absorbing", lambda t, p: t), "two numbers"),
        (lambda: DDM.with_boundaries("periodic", lambda t, p: (0, 1 + t)), "period cannot change"),
        (lambda: jb.Diffusion(lambda x, p: x, lambda x, p: 1.0, domain=lambda t, p: (0, t), dimension=2), "one-dim"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


CLOSING = DDM.with_boundaries("absorbing", domain=lambda t, p: (t - 2, 2 - t))
