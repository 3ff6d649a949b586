"""Long bridges in two and three dimensions, which a grid guides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbridge as jb
from jaxbridge._general import survey
from jaxbridge._general.cells import Box, chain_on

from general_cases import TRANSITIONS, langevin, moments_score, reference_error, transition
from plane_references import plane_bridges

KEY = jax.random.key(0)
# Two wells on a ring. The way below is the easier one, and the straight line crosses a hill.
RING = langevin("2 * (x**2 + y**2 - 1)**2 - x**2 + 0.1 * y").with_params(T=0.25)


@pytest.fixture(autouse=True)
def _no_search_for_routes(monkeypatch):
    monkeypatch.setitem(survey.__globals__, "_first_routes", None)


def on_ring(starts, ends, temperature=0.25):
    noise = np.sqrt(2 * temperature) * np.eye(2)
    return plane_bridges(jax.vmap(RING.drift), noise, [(-1.8, 1.8)] * 2, 70, starts, ends, 2, 25)


def worst_score(bridges, mean, deviation):
    """Of the means and the deviations halfway, in standard errors."""
    return moments_score(bridges.paths[..., 1, :], mean, deviation, np.min(bridges.info.effective_sample_size))


@pytest.mark.long
@pytest.mark.run_bound
@pytest.mark.parametrize("case", TRANSITIONS.values(), ids=list(TRANSITIONS))
def test_muller_brown_matches_the_reference(case):
    bridges = jb.sample_bridges(KEY, *transition(case), num_samples=20_000, num_steps=4)
    assert bridges.ok.all() and reference_error(bridges.paths, case) < 1
    assert abs(jb.log_transition_density(KEY, *transition(case)) - case["log_density"]) < 0.05
    other = next(other for other in TRANSITIONS.values() if other is not case)
    assert reference_error(bridges.paths, other) > 5


def test_different_ends_share_a_grid_and_each_has_its_own_law():
    starts, ends = np.array([[[-1, 0]], [[1, 0]]]) + 0.15 * np.random.default_rng(0).normal(size=(2, 20, 2))
    starts[-2:], ends[-2:] = ends[:2], starts[:2]
    log_density, mean, deviation = on_ring(starts, ends)
    bridges = jb.sample_bridges(KEY, RING, starts, ends, 2, num_samples=2000, num_steps=2)
    assert bridges.ok.all() and worst_score(bridges, mean, deviation) < 4
    assert worst_score(bridges, np.roll(mean, 1, 0), deviation) > 8
    assert np.abs(jb.log_transition_density(KEY, RING, starts, ends, 2, num_samples=50_000) - log_density).max() < 0.05


@pytest.mark.long
def test_a_planned_grid_serves_nearby_ends_and_parameters_and_flags_far_ones():
    plan = jb.plan_bridges(RING, [-1, 0], [1, 0], 2, num_samples=4000, num_steps=2)

    @jax.jit
    def draw(model, end, plan):
        return jb.sample_bridges(KEY, model, [-1, 0], end, 2, num_samples=4000, num_steps=2, plan=plan)

    bridges = draw(RING.with_params(T=0.3), jnp.array([0.95, 0.1]), plan)
    assert bridges.ok.all() and worst_score(bridges, *(x[0] for x in on_ring([[-1, 0]], [[0.95, 0.1]], 0.3)[1:])) < 4
    assert not draw(RING, jnp.array([-1.0, 0.0]), plan).ok.any()


@pytest.mark.long
def test_three_independent_components_have_their_own_laws():
    model = langevin("x**4 / 4 - x**2 / 2 + y**2 / 2 + z**4 / 4 - z**2 / 2", 3).with_params(T=0.125)
    start, end = np.array([-1, 0.3, 1]), np.array([1, 0, 0.8])
    parts = [jb.models.DoubleWell(sigma=0.5), jb.models.OrnsteinUhlenbeck(1, 0, 0.5), jb.models.DoubleWell(sigma=0.5)]
    alone = list(zip(parts, start, end, [6] * 3, strict=True))
    exact = np.stack([jb.sample_bridges(KEY, *x, num_samples=200_000, num_steps=2).paths[:, 1] for x in alone], 1)
    bridges = jb.sample_bridges(KEY, model, start, end, 6, num_samples=20_000, num_steps=2)
    middle = np.asarray(bridges.paths[:, 1], float)
    assert bridges.ok.all() and np.abs((middle.mean(0) - exact.mean(0)) / exact.std(0)).max() < 0.06
    assert np.abs(middle.std(0) / exact.std(0) - 1).max() < 0.04
    density = sum(jb.log_transition_density(KEY, *x) for x in alone)
    assert abs(jb.log_transition_density(KEY, model, start, end, 6, num_samples=100_000) - density) < 0.05


@settings(max_examples=10)
@given(st.floats(0.02, 2), st.integers(20, 40), st.floats(-3, 3))
def test_the_chain_keeps_boltzmanns_law_on_any_cells_in_any_units(temperature, count, scale):
    model = langevin("x**2 + x * y + 2 * y**2").with_params(T=temperature)
    box = Box(np.zeros(2), np.eye(2) * 10**scale, *np.array([[-1, -1], [1, 1]]) / 10**scale, np.array([count, 25]))
    chain, (x, y) = chain_on(model, box, 1.0, np.inf), box.centres.T * 10**scale
    law = np.exp(-(x**2 + x * y + 2 * y**2) / temperature)
    assert chain.matrix.min() >= 0 and np.allclose(chain.matrix.T @ law, law, rtol=1e-3, atol=0)
