import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbridge._runtime import in_scalars, scalars


@pytest.mark.parametrize(
    "rule", [scalars._RULES["slice"], lambda x, *, renamed: x, lambda x, **_: x], ids=["as it is", "parameter", "shape"]
)
def test_a_changed_primitive_runs_as_it_was_written(rule, monkeypatch):
    def function(x):
        return jnp.array([[x[0], 0], [x[1] ** 2, 1]]) @ jnp.sin(x[1:]) + x[:2].sum()

    monkeypatch.setitem(scalars._RULES, "slice", rule)
    points = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
    np.testing.assert_allclose(jax.vmap(in_scalars(function))(points), jax.vmap(function)(points), rtol=1e-5)
