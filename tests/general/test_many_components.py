"""Long bridges of four components or more, which their mean field guides; and the budget, where nothing serves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge._general import budget, survey

import interval_cases
from general_cases import TRANSITIONS, moments_score, transition
from plane_references import plane_bridges

KEY = jax.random.key(0)


def ring(size):
    def drift(x, p):
        return x - x**3 + p["coupling"] * (jnp.roll(x, 1) - x)

    return jb.Diffusion(drift, lambda x, p: 0.8, {"coupling": 0.0}, dimension=size)


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setitem(survey.__globals__, "_first_routes", None)


@pytest.mark.long
@pytest.mark.run_bound
def test_twenty_wells_over_a_long_time_are_independent_unless_coupled(no_search):
    states, power = interval_cases.STATES, interval_cases.kernels("double_well")
    first, last, tenth = (
        np.tile([280, 280, 440, 360], 5),
        np.tile([440, 280, 320, 480], 5),
        round(1 / interval_cases.TICK),
    )
    options = {"num_samples": 3000, "num_steps": 10}
    alone, coupled = (
        jb.sample_bridges(KEY, ring(20).with_params(coupling=x), states[first], states[last], 10, **options)
        for x in (0, 0.25)
    )
    assert alone.ok.all() and coupled.ok.all()
    for point in (1, 5, 9):
        laws = interval_cases.point_laws(
            power, first, last, np.full(20, point * tenth), np.full(20, (10 - point) * tenth)
        )
        moments = laws @ states, np.sqrt(laws @ states**2 - (laws @ states) ** 2)
        right, wrong = (
            moments_score(x.paths[:, point], *moments, x.info.effective_sample_size) for x in (alone, coupled)
        )
        assert right < 4.5 < wrong


@pytest.mark.run_bound
def test_coupled_pairs_in_any_units_match_the_plane(no_search):
    pair, units = ring(2).with_params(coupling=0.4), np.array([1, 1e-3, 1e4, 1], np.float32)
    start, end = np.array([[-1, 1], [-1, -1.0]]), np.array([[1, 0.5], [1, 1]])
    drift = jax.vmap(pair.drift)
    model = jb.Diffusion(
        lambda x, p: drift((x / units).reshape(2, 2)).ravel() * units, lambda x, p: 0.8 * units, dimension=4
    )
    logs, mean, deviation = plane_bridges(drift, 0.8 * np.eye(2), [(-2.6, 2.6)] * 2, 60, start, end, 5, 25)
    problem = model, start.ravel() * units, end.ravel() * units, 5
    bridges = jb.sample_bridges(KEY, *problem, num_samples=10_000, num_steps=2)
    moments = mean.ravel(), deviation.ravel(), bridges.info.effective_sample_size
    assert bridges.ok.all() and moments_score(bridges.paths[:, 1] / units, *moments) < 4
    assert abs(jb.log_transition_density(KEY, *problem) + np.log(units).sum() - logs.sum()) < 0.05
    unweighted = jb.sample_bridges(KEY, *problem, num_samples=10_000, num_steps=2, weighted=True)
    assert moments_score(unweighted.paths[:, 1] / units, *moments) > 4


@pytest.mark.long
@pytest.mark.run_bound
def test_in_a_batch_each_interval_has_its_own_law():
    first, last = np.random.default_rng(0).choice([280, 440], (2, 9, 4))
    states, half = interval_cases.STATES, np.full(first.size, round(4 / interval_cases.TICK))
    bridges = jb.sample_bridges(KEY, ring(4), states[first], states[last], 8, num_steps=2)
    laws = interval_cases.point_laws(interval_cases.kernels("double_well"), first.ravel(), last.ravel(), half, half)
    middle = np.asarray(bridges.paths[:, :, 1]).swapaxes(1, 2).reshape(first.size, -1)
    assert bridges.ok.all() and interval_cases.standardised_error(middle, states, laws) < 1
    assert interval_cases.standardised_error(np.roll(middle, 4, 0), states, laws) > 5


@pytest.mark.long
@pytest.mark.run_bound
def test_a_search_that_spends_its_budget_returns_doubtful_bridges(monkeypatch):
    """With time in its drift, no grid serves this stiff model."""
    model, *interval = transition(TRANSITIONS["muller_brown_warm"])
    timed = jb.Diffusion(lambda t, x, p: model.drift(x) + t, lambda t, x, p: 20**0.5, dimension=2, time_dependent=True)
    budgets, make = [], budget.WorkBudget
    monkeypatch.setattr(budget, "_FOR_ANY_CALL", 2**27)
    monkeypatch.setattr(budget, "WorkBudget", lambda total: budgets.append(make(total)) or budgets[-1])
    with pytest.warns(jb.AccuracyWarning, match="spent its budget"):
        bridges = jb.sample_bridges(KEY, timed, *interval, num_samples=64, num_steps=4)
    assert np.all(bridges.status == jb.Status.POOR_MIXING) and np.isfinite(bridges.paths).all()
    assert len(budgets) == 1 and 0 < budgets[0].spent < budgets[0].total
