"""Rows that point to several states, or to none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb

import hidden_references as references
from cases import PLAIN_OU, exact_series

KEY, TIMES = jax.random.key(0), np.arange(60) / 2
STATES = exact_series("ou", 0, TIMES, 0.5, 0.0, 1.0)
COUNTS = jb.observe.Poisson(lambda x, p: x)


def squares(noise, mu=0.0):
    """The data, their law, and the answers from a fine grid."""
    values = STATES**2 + noise * np.random.default_rng(1).normal(size=60)
    grid = np.linspace(-5, 5, round(60 / noise) + 1)
    fits = stats.norm.pdf(values[:, None], grid**2, noise) * (grid[1] - grid[0])
    used = [np.flatnonzero(own > 1e-12 * own.max()) for own in fits]
    decay = np.exp(-0.25)

    def kernel(k):
        return stats.norm.pdf(grid[used[k]], mu + decay * (grid[used[k - 1], None] - mu), np.sqrt(1 - decay**2))

    return (
        values,
        jb.observe.Normal(lambda x, p: x**2, noise),
        grid,
        used,
        kernel,
        [own[i] for own, i in zip(fits, used, strict=True)],
    )


def exact_height(first, kernel, fits):
    law, height = first, 0.0
    for k, fit in enumerate(fits):
        law = (law @ kernel(k) if k else law) * fit
        law, height = law / law.sum(), height + np.log(law.sum())
    return height, law


@pytest.mark.parametrize(
    ("noise", "mu", "initial"), [(0.03, 0.0, None), pytest.param(0.003, 0.2, (0.5, 1.0), marks=pytest.mark.long)]
)
def test_a_state_that_is_seen_by_its_square_keeps_both_signs(noise, mu, initial):
    values, seen, grid, used, kernel, fits = squares(noise, mu)
    model, options = PLAIN_OU.with_params(mu=mu), {"observation": seen, "initial": initial}
    height, last = exact_height(stats.norm.pdf(grid[used[0]], initial[0] if initial else mu), kernel, fits)
    assert jb.log_likelihood(KEY, model, TIMES, values, **options) == pytest.approx(height, abs=0.05)
    paths = jb.smooth(KEY, model, TIMES, values, num_samples=2000, num_steps=2, **options).paths[:, ::2]
    below = np.interp(paths[:, -1], grid[used[-1]], np.cumsum(last) - last / 2)
    assert stats.kstest(below, "uniform").pvalue > 1e-4
    far = np.abs(STATES) > 1
    assert np.std(paths[:, far] ** 2 - values[far]) == pytest.approx(noise, rel=0.05)


def test_the_two_references_agree():
    values, _, grid, used, kernel, fits = squares(0.3)
    logs = lambda grid: stats.norm.logpdf(values[:, None], grid**2, 0.3)  # noqa: E731
    height = references.ou_on_grid({"theta": 0.5, "mu": 0.0, "sigma": 1.0}, TIMES, logs)[0]
    assert exact_height(stats.norm.pdf(grid[used[0]]), kernel, fits)[0] == pytest.approx(height, abs=1e-3)


@pytest.mark.parametrize("verb", [jb.log_likelihood, jb.smooth, jb.fit, jb.sample_posterior])
def test_counts_of_a_population_that_starts_extinct_are_impossible(verb):
    with pytest.raises(ValueError, match=r"values\[2\] is impossible.*no path leaves"):
        verb(KEY, jb.models.FellerBranching(), range(4), [0, 0, 2, 1], observation=COUNTS, initial=(0, 0))


def test_so_they_are_with_components_and_in_a_panel():
    seen = jb.observe.Poisson(lambda x, p: jnp.maximum(x[1] - 1e-9, 0))
    dead = jb.Diffusion(lambda x, p: -x, lambda x, p: x, dimension=2)
    with pytest.raises(ValueError, match=r"values\[1\]\[1\] is impossible"):
        jb.log_likelihood(KEY, dead, [[0, 1], [0, 1]], [[0, 0], [0, 3]], observation=seen, initial=([0, 0], 0))


@pytest.mark.long
def test_a_first_state_that_follows_the_parameters_names_the_row_too():
    model, options = jb.models.FellerBranching(), {"observation": COUNTS, "initial": lambda p: (0.0, 0.0)}
    assert jb.log_likelihood(KEY, model, range(4), [0, 0, 0, 0], **options) == pytest.approx(0, abs=1e-4)
    with pytest.warns(jb.AccuracyWarning, match=r"values\[2\] is impossible"):
        assert not np.isfinite(jb.log_likelihood(KEY, model, range(4), [0, 0, 2, 1], **options))


def test_a_series_with_one_value_informs_hidden_states_and_spoils_nothing():
    model, seen = jb.models.OrnsteinUhlenbeck(0.5), jb.observe.Normal(lambda x, p: x, 0.3)
    alone, panel = (TIMES, STATES), ([TIMES, [0.0]], [STATES, [2.0]])
    hidden = [jb.log_likelihood(KEY, model, *data, observation=seen) for data in (alone, panel)]
    assert hidden[1] - hidden[0] == pytest.approx(stats.norm.logpdf(2, 0, np.hypot(1, 0.3)), abs=1e-3)
    for options in ({}, {"observation": jb.observe.Exact()}):
        assert jb.fit(KEY, model, *panel, **options).params == pytest.approx(jb.fit(KEY, model, *alone).params)
