"""Pulses, jumps and fast seasons in time, against the closed forms of a forced Ornstein-Uhlenbeck process."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxbridge as jb
from jaxbridge._sde import breaks_of, with_epoch

KEY, long = jax.random.key(0), pytest.mark.long
NOISE, ON, OFF, DOSE = 0.1, 3.37, 3.371, 5.0
DEVIATION = NOISE * np.sqrt(-np.expm1(-2) / 2)  # of a unit step


def pulse(t, on=ON, off=OFF):
    return jnp.where((t >= on) & (t < off), DOSE / (off - on), 0)


def forced(force, linear=True, params=None, **options):
    """Unless it is `linear`, the library cannot tell that it is."""
    pull = (lambda x: x) if linear else (lambda x: x + 1e-12 * x**3)
    return jb.Diffusion(
        lambda t, x, p: force(t, **p) - pull(x), lambda t, x, p: NOISE, params, time_dependent=True, **options
    )


def response(t, on=ON, off=OFF):
    """The mean from zero."""
    return DOSE / (off - on) * (np.exp(np.clip(t, on, off) - t) - np.exp(np.minimum(on - t, 0))) * (t > on)


def exact_likelihood(values, means):
    rests = values - means
    return stats.norm.logpdf(rests[1:], rests[:-1] / np.e, DEVIATION).sum()


def dosed_series(count, means=response):
    times = np.arange(count + 1.0)
    return times, means(times) + 0.05 * np.sin(times)


@pytest.mark.parametrize(
    ("force", "found"),
    [
        (pulse, [ON, OFF]),
        (lambda t: jnp.sum(pulse(t, np.array([1.0, 2]), np.array([1.0, 2]) + 0.5)), [1, 1.5, 2, 2.5]),
        (lambda t: jnp.sum(24 * t > 12 * jnp.arange(3)), [0, 0.5, 1]),
        (lambda t: jnp.maximum(t - 2, 0) + abs(t / 2 - 3) + jnp.sign(t + 1), [-1, 2, 6]),
        (lambda t: jax.lax.cond(t > 4, lambda: 1.0, lambda: 0.0) + jax.nn.softplus(t), [4]),
        (lambda t: jb.Covariate([0, 1, 2, 3, 4], [0, 0, 0, 1, 2])(t - 0.5), [2.5]),
        (lambda t: jb.Covariate([0, 1, 2, 3], [0, 0, 1, 1], interpolation="previous")(t) > 0, [2]),
        (jnp.cos, []),
    ],
)
def test_breaks_are_found(force, found):
    model = forced(force)
    model._retrace()
    np.testing.assert_allclose(breaks_of(model), found, rtol=1e-12)


@pytest.mark.parametrize(
    "force",
    [
        lambda t, at: t % 1 < 0.01,
        lambda t, at: t > at,
        lambda t, at: jnp.floor(t),
        lambda t, at: jnp.sin(t) > 0.999,
        lambda t, at: jnp.arange(9.0)[t.astype(int)],
        lambda t, at: jnp.interp(t, jnp.arange(9.0), jnp.arange(9.0) ** 2),
    ],
)
def test_breaks_that_cannot_be_found_are_asked_for(force):
    with pytest.warns(jb.AccuracyWarning, match="breaks="):
        jb.simulate(KEY, forced(force, params={"at": 1.0}), 0.0, [0.0])
    jb.simulate(KEY, forced(force, params={"at": 1.0}, breaks=[1.0]), 0.0, [0.0])


def test_dated_breaks_follow_the_datas_clock_and_bad_ones_are_refused():
    model = forced(jnp.cos, breaks=pd.to_datetime(["2001-01-01", "2001-07-02 15:00"], format="ISO8601"))
    np.testing.assert_allclose(breaks_of(with_epoch(model, 2000)), [366 / 365.25, 366 / 365.25 + 0.5])
    with pytest.raises(ValueError, match="not finite"):
        forced(jnp.cos, breaks=[1, np.nan])
    with pytest.raises(ValueError, match="time_dependent=True"):
        jb.Diffusion(lambda x, p: -x, lambda x, p: 1.0, breaks=[1])


DOSED = {
    "found": forced(pulse),
    "given": forced(lambda t: jnp.where(abs(t - (ON + OFF) / 2) < (OFF - ON) / 2, 5000, 0), breaks=[ON, OFF]),
    "covariate": forced(jb.Covariate([0, ON, OFF, 1000], [0, 5000, 0, 0], interpolation="previous")),
    "nonlinear": forced(pulse, linear=False),
}


@pytest.mark.parametrize("name", ["found", pytest.param("given", marks=long), "covariate", "nonlinear"])
def test_a_short_dose_in_a_long_series(name):
    times, values = dosed_series(1000)
    drawn = jb.simulate(KEY, DOSED[name], 0.0, times, num_samples=1000)[:, 4]
    assert drawn.mean() == pytest.approx(response(4.0), abs=4 * NOISE / 2000**0.5)
    count = 1001 if name != "nonlinear" else 11
    found, error = jb.log_likelihood(KEY, DOSED[name], times[:count], values[:count], return_error=True)
    assert found == pytest.approx(
        exact_likelihood(values[:count], response(times[:count])), abs=0.05 + 4 * float(error)
    )


@pytest.mark.parametrize("linear", [True, pytest.param(False, marks=long)])
def test_a_dose_under_jit_and_its_gradient(linear):
    (times, values), model = dosed_series(10), forced(lambda t, size: size * pulse(t), linear, {"size": 1.0})
    value, slopes = jax.jit(jax.value_and_grad(lambda model: jb.log_likelihood(KEY, model, times, values)))(model)
    truth = [exact_likelihood(values, size * response(times)) for size in (0.999, 1, 1.001)]
    assert value == pytest.approx(truth[1], abs=0.05)
    assert slopes.params["size"] == pytest.approx((truth[2] - truth[0]) / 0.002, rel=0.05)
    drawn = jax.jit(lambda model: jb.simulate(KEY, model, 0.0, times, num_samples=1000))(model)[:, 4]
    assert drawn.mean() == pytest.approx(response(4.0), abs=4 * NOISE / 2000**0.5)


@pytest.mark.parametrize("name", ["found", pytest.param("nonlinear", marks=long)])
def test_bridges_feel_a_dose(name):
    paths = np.asarray(
        jb.sample_bridges(KEY, DOSED[name], 0, response(4.0), 1, start_time=3, num_steps=10, num_samples=4000).paths
    )
    elapsed = np.arange(1, 10) / 10
    deviation = NOISE * np.sqrt(np.sinh(elapsed) * np.sinh(1 - elapsed) / np.sinh(1))
    scores = (paths[:, 1:-1] - response(3 + elapsed)) / deviation
    assert np.abs(scores.mean(0)).max() < 4.5 / 4000**0.5 and np.abs(scores.std(0) - 1).max() < 4.5 / 8000**0.5


def test_a_burst_of_noise_and_a_jump_at_an_observation():
    model = jb.Diffusion(
        lambda t, x, p: 1e-12 * x**3 + 1.0 * (t >= 4), lambda t, x, p: jnp.sqrt(1 + pulse(t)), time_dependent=True
    )
    moves = np.diff(jb.simulate(KEY, model, 0.0, [3, 4, 5], num_samples=20_000))
    np.testing.assert_allclose(moves.var(0), [1 + DOSE, 1], rtol=4 * (2 / 20_000) ** 0.5)
    assert np.all(np.abs(moves.mean(0) - [0, 1]) < 4 * moves.std(0) / 20_000**0.5)
    with pytest.warns(jb.AccuracyWarning, match="cannot end at the 2 breaks"):
        jb.simulate(KEY, model, 0.0, [3, 4, 5], num_samples=20_000, substeps=2)


@pytest.mark.parametrize("name", ["found", pytest.param("nonlinear", marks=long)])
def test_a_dose_in_hidden_states(name):
    (times, values), options = (
        dosed_series(10),
        {"observation": jb.observe.Normal(lambda x, p: x, 0.1), "initial": (0, 0.005)},
    )
    covariance = 0.005 * np.exp(-np.abs(times[:, None] - times)) + 0.01 * np.eye(11)
    found, error = jb.log_likelihood(KEY, DOSED[name], times, values, return_error=True, **options)
    assert found == pytest.approx(
        stats.multivariate_normal(response(times), covariance).logpdf(values), abs=0.05 + 4 * float(error)
    )
    sample = jb.smooth(KEY, DOSED[name], times, values, num_steps=3, **options)
    across = 0.005 * np.exp(-np.abs(sample.times[:, None] - times))
    mean = response(sample.times) + across @ np.linalg.solve(covariance, values - response(times))
    assert np.abs(sample.mean - mean).max() < 4.5 * (0.005 / 300) ** 0.5


def test_a_smooth_pulse_is_seen_however_long_the_series():
    model, times = forced(lambda t: DOSE * jax.scipy.stats.norm.pdf(t, ON, 0.002)), np.arange(1001.0)
    drawn = jb.simulate(KEY, model, 0.0, times[:200], num_samples=30)[:, 4]
    assert drawn.mean() == pytest.approx(DOSE * np.exp(ON - 4), abs=4 * NOISE / 60**0.5)
    assert np.isnan(jax.jit(lambda model, values: jb.log_likelihood(KEY, model, times, values))(model, 0 * times))


def test_a_pulse_that_float32_cannot_place_is_named():
    with pytest.warns(jb.AccuracyWarning, match="rounds the time"):
        jb.simulate(KEY, forced(lambda t: pulse(t, 3000.37, 3000.371)), 0.0, np.arange(2990.0, 3010))


def season(t, w):
    return jnp.cos(w * t)


@pytest.mark.parametrize("linear", [True, pytest.param(False, marks=long)])
def test_a_plan_for_a_slow_season_does_not_serve_a_fast_one(linear):
    times, zeros = np.arange(11.0), np.zeros(11)
    slow, fast = (forced(season, linear, {"w": w}) for w in (0.3, 50.0))
    plan = jb.plan_likelihood(slow, times, zeros)
    assert plan.renewed(slow.with_params(w=0.35), times, zeros) is plan is not plan.renewed(fast, times, zeros)
    means = [integrate.quad(lambda s, t=t: np.exp(s - t), t - 1, t, weight="cos", wvar=50)[0] for t in times[1:]]
    with pytest.warns(jb.AccuracyWarning, match="plan"):
        found = jb.log_likelihood(KEY, fast, times, zeros, plan=plan)
    assert found == pytest.approx(stats.norm.logpdf(means, 0, DEVIATION).sum(), abs=0.1)
    planned = jax.jit(lambda model: jb.log_likelihood(KEY, model, times, zeros, plan=plan))
    assert np.isnan(planned(fast)) and np.isfinite(planned(slow))


def test_nor_does_a_plan_for_bridges_or_for_hidden_states():
    slow, fast = (forced(season, params={"w": w}) for w in (0.3, 50.0))
    plan = jb.plan_bridges(slow, 0, 0, 1, num_steps=2, num_samples=1)
    draw = jax.jit(lambda model: jb.sample_bridges(KEY, model, 0, 0, 1, num_steps=2, num_samples=1, plan=plan).status)
    assert (draw(slow), draw(fast)) == (0, jb.Status.OUTSIDE_PLAN)
    data, options = (
        (np.arange(11.0), np.zeros(11)),
        {"observation": jb.observe.Normal(lambda x, p: x, 0.1), "initial": (0, 1)},
    )
    plan = jb.plan_likelihood(slow, *data, **options)
    assert plan.renewed(slow, *data) is plan is not plan.renewed(fast, *data)
    planned = jax.jit(lambda model: jb.log_likelihood(KEY, model, *data, plan=plan, **options))
    assert np.isnan(planned(fast)) and np.isfinite(planned(slow))
