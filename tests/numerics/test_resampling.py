import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxbridge._numerics import systematic_picks

OFFSETS = (np.arange(1000, dtype=np.float32) + 0.5) / 1000
for_all_offsets = jax.jit(jax.vmap(systematic_picks, (None, None, 0)), static_argnums=1)


@given(st.lists(st.integers(0, 50), min_size=12, max_size=12).filter(any), st.sampled_from([1, 5, 40]))
def test_each_index_is_picked_in_proportion_to_its_weight(weights, count):
    picks = np.asarray(for_all_offsets(np.float32(weights), count, OFFSETS))
    times, due = (picks[..., None] == np.arange(12)).sum(1), count * np.array(weights) / sum(weights)
    assert (times >= np.floor(due - 1e-4)).all() and (times <= np.ceil(due)).all()
    np.testing.assert_allclose(times.mean(0), due, atol=2 / len(OFFSETS))
