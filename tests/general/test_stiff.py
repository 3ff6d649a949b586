"""Drifts with a fast component, against the laws of their independent parts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbridge as jb
from jaxbridge._general import increment, local

from general_cases import moments_score

KEY, DRAWS = jax.random.key(0), 10_000
TURN = np.float32([[0.8, -0.6], [0.6, 0.8]])
WELL = jb.models.DoubleWell(sigma=0.7)


def _drift(x, p):
    slow, fast = TURN.T @ x
    return TURN @ jnp.array([slow - slow**3, -p["rate"] * fast])


VALLEY = jb.Diffusion(_drift, lambda x, p: 0.7, {"rate": 2000.0}, dimension=2)
INTERVAL = TURN @ [-1, 0], TURN @ [1, 0], 2


@given(st.floats(0.45, 1))
def test_only_the_stiff_step_keeps_a_fast_components_variance(step):
    model = jb.Diffusion(lambda x, p: -x, lambda x, p: 2**0.5, dimension=1)

    def lasting_variance(stiff):
        change, kick = (
            increment(model, 0.0, jnp.array([x]), step, step**0.5, jnp.array([normal]), stiff=stiff)[0]
            for x, normal in np.eye(2)
        )
        return kick**2 / (1 - (1 + change) ** 2)

    assert abs(lasting_variance(True) - 1) < 0.02 < 0.05 < abs(lasting_variance(False) - 1)


@pytest.mark.long
@pytest.mark.run_bound
def test_a_narrow_valley_has_its_law_with_a_step_of_its_time_scale():
    plan = jb.plan_bridges(VALLEY, *INTERVAL, num_samples=DRAWS, num_steps=2)
    bridges = jb.sample_bridges(KEY, VALLEY, *INTERVAL, num_samples=DRAWS, num_steps=2, plan=plan)
    assert bridges.ok.all() and [group.size.level for group in plan.groups] == [4096]
    slow = np.asarray(jb.sample_bridges(KEY, WELL, -1, 1, 2, num_samples=50 * DRAWS, num_steps=2).paths[:, 1], float)
    mean, deviation = np.array([slow.mean(), 0]), np.array([slow.std(), 0.7 / 4000**0.5])
    assert moments_score(bridges.paths[:, 1] @ TURN, mean, deviation, DRAWS) < 4
    density = jb.log_transition_density(KEY, WELL, -1, 1, 2) + stats.norm.logpdf(0, 0, deviation[1])
    assert abs(jb.log_transition_density(KEY, VALLEY, *INTERVAL, num_samples=DRAWS) - density) < 0.05


@pytest.mark.long
def test_a_drift_that_is_too_stiff_is_flagged_although_halving_shows_little(monkeypatch):
    monkeypatch.setattr(local, "STIFFEST_LEVEL", 4096)
    with pytest.warns(jb.AccuracyWarning, match="stiff"):
        bridges = jb.sample_bridges(KEY, VALLEY.with_params(rate=2900.0), *INTERVAL, num_samples=256, num_steps=2)
    assert np.all(bridges.status == jb.Status.COARSE_STEP)
