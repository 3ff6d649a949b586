"""The diagnostics of chains, against ArviZ."""

import arviz
import numpy as np
import pytest
from scipy import signal

from jaxbridge._numerics import chain_diagnostics, r_hat


def chains(seed, draws=1000):
    return signal.lfilter([1], [1, -0.7], np.random.default_rng(seed).normal(size=(4, draws)))


@pytest.mark.parametrize(
    "draws", [chains(0), np.exp(3 * chains(1, 777)), chains(2) + [[0], [0], [0], [0.5]]], ids=range(3)
)
def test_they_are_those_of_arviz(draws):
    agreement, bulk, tail = (float(x[0]) for x in chain_diagnostics(draws[None]))
    assert agreement == pytest.approx(arviz.rhat(draws), abs=1e-4)
    assert [bulk, tail] == pytest.approx([arviz.ess(draws, method=name) for name in ("bulk", "tail")], rel=0.02)


def test_a_chain_of_another_spread_is_found_where_the_plain_r_hat_misses_it():
    draws = chains(3) * [[1], [1], [1], [3]]
    assert r_hat(draws) < 1.02 and chain_diagnostics(draws)[0] > 1.1
