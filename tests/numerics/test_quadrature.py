import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbridge._numerics import integrate


@pytest.mark.parametrize("shape", [(40_000,), (2, 20_000), (2, 39_999)])
def test_many_integrals_inside_a_users_jit(shape):
    """jaxlib 0.10.2 gets half of these wrong on some CPUs, if the nodes are added up by a reduction."""
    lower, width = np.random.default_rng(0).uniform(size=(2, *shape))
    found = jax.jit(lambda lower, width: integrate(jnp.cos, lower, width))(lower, width)
    np.testing.assert_allclose(found, np.sin(lower + width) - np.sin(lower), atol=1e-5)
