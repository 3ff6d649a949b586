"""Paths, bridges, densities and fits of models with time whose ends absorb, wrap around or move."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxbridge as jb

import boundary_references as exact
import passage_cases as cases
from passage_cases import PUSHED, SEASONAL, SLOPING, TURNING

KEY, COUNT, TOLERANCE = jax.random.key(0), 20_000, 0.005


def error_against(draws, low, high, density):
    states, widths = exact.cells(low, high)
    return exact.tabulated_error(np.asarray(draws), states, density(states) * widths)


def test_paths_are_absorbed_between_the_times_and_move_with_their_end():
    paths, law = np.asarray(jb.simulate(KEY, SLOPING, 0.0, [0, 0.5, 1], num_samples=COUNT)), cases.sloping_passage()
    on_end = paths == np.asarray(SLOPING.domain_at([0, 0.5, 1])[1])
    assert exact.score(on_end[:, 1], law.cdf(0.5)) < 4 and exact.score(on_end[:, 2], law.cdf(1)) < 4
    assert on_end[on_end[:, 1], 2].all()
    assert error_against(paths[~on_end[:, 2], 2], -6, 0.8, lambda y: np.exp(cases.sloping_log_density(0, y, 0, 1))) < 1
    # A barrier that is looked at only at the times misses many.
    assert exact.score(np.random.default_rng(0).normal(0.15, 1.2 * 0.5**0.5, COUNT) > 1.15, law.cdf(0.5)) > 20


def test_a_seasonal_population_dies_out():
    last = np.asarray(jb.simulate(KEY, SEASONAL, 1.0, [0, 0.7, 1.5], num_samples=COUNT))[:, 2]
    assert exact.score(last == 0, np.exp(cases.seasonal_log_density(1, 0, 0, 1.5))) < 4
    assert error_against(last[last > 0], 0, 15, lambda y: np.exp(cases.seasonal_log_density(1, y, 0, 1.5))) < 1


def test_densities_beside_a_moving_barrier_on_it_and_far_in_the_tails():
    starts, ends = np.array([0, 0, 0, 1.149, 0, -30]), np.array([0, 0.449, -4, 0, -20, -31])
    found = jb.log_transition_density(KEY, SLOPING, starts, ends, 1.0, start_time=0.5)
    np.testing.assert_allclose(found, cases.sloping_log_density(starts, ends, 0.5, 1.5), atol=TOLERANCE)
    absorbed = jb.log_transition_density(KEY, SLOPING, [0, 1.5], 0.8, 1.0)
    np.testing.assert_allclose(absorbed, [cases.sloping_passage().logcdf(1), 0], atol=TOLERANCE)


@pytest.mark.long
def test_bridges_keep_below_a_moving_barrier():
    paths = np.asarray(jb.sample_bridges(KEY, SLOPING, 1.2, 0.6, 1.0, num_samples=COUNT, num_steps=20).paths)
    for point in (1, 10, 19):

        def density(y, t=point / 20):
            return np.exp(cases.sloping_log_density(1.2, y, 0, t) + cases.sloping_log_density(y, 0.6, t, 1))

        assert error_against(paths[:, point], -3, 1.5 - 0.7 * point / 20, density) < 1
    free = np.random.default_rng(0).normal(0.9, 0.6, COUNT)
    assert error_against(free[free < 1.15], -3, 1.15, lambda y: density(y, 0.5)) > 5


@pytest.mark.long
def test_seasonal_bridges_die_on_the_way_or_survive():
    drawn = jb.sample_bridges(KEY, SEASONAL, [1.0, 1.0, 0], [0, 0.05, 0], 1.5, num_samples=COUNT, num_steps=10)
    (dying, lasting, dead), log_density = np.asarray(drawn.paths), cases.seasonal_log_density
    assert drawn.ok.all() and not dead.any() and lasting.min() > 0
    assert exact.score(dying[:, 5] == 0, np.exp(log_density(1, 0, 0, 0.75) - log_density(1, 0, 0, 1.5))) < 4
    for states, end in ((dying[dying[:, 5] > 0, 5], 0), (lasting[:, 5], 0.05)):

        def density(y, end=end):
            return np.exp(log_density(1, y, 0, 0.75) + log_density(y, end, 0.75, 1.5))

        assert error_against(states, 0, 12, density) < 1


@pytest.mark.long
def test_a_moving_wall_reflects():
    distances = np.array([1e-3, 0.1, 1, 3])
    found = jb.log_transition_density(KEY, PUSHED, 0.3, 1.5 + distances, 1.0)
    np.testing.assert_allclose(found, np.log(cases.pushed_density(0.3, distances, 1)), atol=TOLERANCE)
    free = jb.simulate(KEY, PUSHED, 0.3, [0, 1], num_samples=COUNT)[:, 1] - 1.5
    tied = jb.sample_bridges(KEY, PUSHED, 0.3, 1.6, 1.0, num_samples=COUNT, num_steps=2).paths[:, 1] - 0.75
    assert error_against(free, 0, 6, lambda y: cases.pushed_density(0.3, y, 1)) < 1
    assert (
        error_against(tied, 0, 6, lambda y: cases.pushed_density(0.3, y, 0.5) * cases.pushed_density(y, 0.1, 0.5)) < 1
    )


@pytest.mark.long
def test_a_forced_angle_wraps_around():
    angles, density = np.array([-3, -1, 0.5, 3.1]), cases.turning_density
    found = jb.log_transition_density(KEY, TURNING, 0.0, angles, 0.4, start_time=2.0)
    np.testing.assert_allclose(found, np.log(density(0, angles, 2, 2.4)), atol=TOLERANCE)
    free = jb.simulate(KEY, TURNING, 0.0, [0, 0.5], num_samples=COUNT)[:, 1]
    tied = jb.sample_bridges(KEY, TURNING, 0.0, -2.0, 1.0, num_samples=COUNT, num_steps=2).paths[:, 1]
    assert error_against(free, -np.pi, np.pi, lambda y: density(0, y, 0, 0.5)) < 1
    assert error_against(tied, -np.pi, np.pi, lambda y: density(0, y, 0, 0.5) * density(y, -2, 0.5, 1)) < 1


@pytest.mark.long
def test_the_fit_of_seasonal_populations_is_the_exact_one():
    times = np.arange(13) / 6
    sizes = np.asarray(jb.simulate(KEY, SEASONAL, 2.0, times, num_samples=8), float)
    fit = jb.fit(KEY, SEASONAL.with_params(rate=1.0, season=0.1, sigma=3.0), times, sizes)
    alive, (first, last) = sizes[:, :-1] > 0, (np.tile(x, (8, 1)) for x in (times[:-1], times[1:]))

    def loss(vector):
        return -cases.seasonal_log_density(
            *(x[alive] for x in (sizes[:, :-1], sizes[:, 1:], first, last)), *vector
        ).sum()

    best = optimize.minimize(loss, [-0.5, 1, 1], method="Nelder-Mead")
    assert fit.converged and not alive.all() and fit.log_likelihood == pytest.approx(-best.fun, abs=0.05)
    assert np.all(np.abs(list(fit.params.values()) - best.x) < 0.1 * np.array(list(fit.standard_errors.values())))
    residuals = np.hstack([jb.residuals(KEY, SEASONAL, times, one) for one in sizes])
    assert np.array_equal(np.isnan(residuals), ~alive.ravel())
    assert stats.kstest(residuals[alive.ravel()], "norm").pvalue > 1e-3


@pytest.mark.long
def test_long_intervals_without_ends_are_solved_for():
    """The exponential of a forced Ornstein-Uhlenbeck process."""
    model = jb.Diffusion(
        lambda t, x, p: x * (jnp.cos(t) + 2 * jnp.sin(t) - 2 * jnp.log(x) + 0.125),
        lambda t, x, p: x / 2,
        domain=(0, None),
        time_dependent=True,
    )
    ends = np.array([0.3, 0.45, 0.8])
    found, error = jb.log_transition_density(KEY, model, 1.0, ends, 4.0, return_error=True)
    truth = stats.lognorm.logpdf(ends, np.sqrt(-np.expm1(-16) / 16), scale=np.exp(np.sin(4)))
    np.testing.assert_allclose(found, truth, atol=0.002)
    assert (
        np.array_equal(found, jb.log_transition_density(jax.random.key(1), model, 1.0, ends, 4.0))
        and error.max() < 0.002
    )


SERIES = [0, 0.5, 1], [0, 1.15, 0.8]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.sample_bridges(KEY, SLOPING, 0.0, 1.0, 1.0), "end = 1 is outside the domain, which at t = 1"),
        (lambda: jb.sample_bridges(KEY, SLOPING, 1.5, 0.0, 1.0), "no path leaves"),
        (lambda: jb.sample_bridges(KEY, SLOPING, 0.0, 0.0, 1.0, method="particles"), "cannot serve an absorbing"),
        (lambda: jb.sample_bridges(KEY, jb.models.CIR(), 1.0, 1.0, 1.0, method="reversal"), "models with time"),
        (lambda: jb.log_likelihood(KEY, SLOPING, [0, 0.5, 1], [0, 1.15, 0]), "leaves the absorbing"),
        (lambda: jb.fit(KEY, SLOPING, SERIES[0], [SERIES[1]] + [[0, 0.1, -1], [0.2, 0, 0.3]]), "no doubt of level"),
        (
            lambda: jb.smooth(KEY, PUSHED, *SERIES, observation=jb.observe.Normal(lambda x, p: x, 1), initial=(1, 1)),
            "No filter serves",
        ),
        (lambda: jax.grad(lambda x: jb.simulate(KEY, SLOPING, x, [0, 1]).sum())(0.0), "no pathwise derivative"),
        (lambda: jax.grad(lambda x: jb.sample_bridges(KEY, SLOPING, x, 0.0, 1.0).paths.sum())(0.0), "no pathwise"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
