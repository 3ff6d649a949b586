"""How the particles' pilots choose their steps, and what they may spend."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbridge as jb
from jaxbridge._general import budget
from jaxbridge._inference.filtering import layout_of, meshing, piloting, rows_of
from jaxbridge._inference.filtering.moments import rough_moments

from hidden_cases import FITS, noisy_double_well

TRUTH = FITS["noisy_double_well"]["log_likelihood"]


def planned(monkeypatch):
    """The double well's pilots, the best of them before any step is halved, and the islands run until then."""
    case, found, settled = noisy_double_well(), [], piloting.Pilots.settled
    monkeypatch.setattr(piloting.Pilots, "settled", lambda *both: found.append((*both, both[0].runs)) or settled(*both))
    rough_moments.cache_clear()
    jb.plan_likelihood(*case.data, **case.options, method="particles")
    return found[0]


@pytest.mark.long
def test_steps_that_follow_a_rows_own_path_are_rejected_and_foreseen_ones_are_not(monkeypatch):
    """On a grid, three even steps a row are 0.8 too low. Two islands have an error of 0.15."""
    assert abs(planned(monkeypatch)[1].log_likelihood - TRUTH) < 0.8 + 4 * 0.15
    monkeypatch.setattr(meshing, "_foreseen", lambda rows, needs: needs)
    assert planned(monkeypatch)[1].log_likelihood - TRUTH > 4


@pytest.mark.long
def test_a_repeated_pilot_shares_the_noise_of_the_finer_one(monkeypatch):
    pilots, pilot, _ = planned(monkeypatch)
    coarse = pilots.halved(pilot)
    fine = pilots.halved(coarse, islands=64)
    same, other = pilots.repeated(coarse, fine), pilots.run(coarse.moments, coarse.trusts, 64)
    correlations = [np.corrcoef(x.log_likelihoods, fine.log_likelihoods)[0, 1] for x in (same, other)]
    assert correlations[0] > 3.5 / 64**0.5 > abs(correlations[1])


@pytest.mark.long
def test_pilots_without_a_budget_search_no_further(monkeypatch):
    usual = planned(monkeypatch)[2]
    monkeypatch.setattr(piloting, "allowance", lambda *_: 1)
    pilots, pilot, runs = planned(monkeypatch)
    assert runs < usual and not pilots.budget.affords(share=budget.SEARCH_SHARE)
    assert abs(pilot.log_likelihood - TRUTH) < 0.8 + 4 * 0.15


@given(st.integers(0, 2**20))
def test_each_step_is_made_of_its_own_finer_ones_also_at_breaks(seed):
    random = np.random.default_rng(seed)
    times = [np.cumsum(random.uniform(0.2, 1, length)) for length in random.integers(2, 9, 2)]
    breaks = np.sort(random.uniform(0, 3, 3))
    model = jb.Diffusion(lambda t, x, p: t - x**3, lambda t, x, p: 1.0, time_dependent=True, breaks=breaks)
    rows = rows_of([(x, x) for x in times])
    coarse = layout_of(model, rows, counts := random.integers(1, 6, len(rows)))
    fine = layout_of(model, rows, 2 * counts)
    first, last = coarse.parts_in(fine)[: int(coarse.count)].T
    assert np.array_equal(np.append(first, fine.count), np.append(0, last + 1)) and set(last - first) <= {0, 1}
    np.testing.assert_allclose(fine.clock[last], coarse.clock, atol=1e-5)
