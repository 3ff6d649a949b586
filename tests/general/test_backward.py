"""The backward filter's step, against the normal laws written out in float64."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxbridge._general import stepped_back


@given(st.integers(0, 2**20), st.sampled_from([(1, 1), (3, 2), (2, 3), (9, 9)]))
def test_a_step_back_conditions_the_normals_in_any_units(seed, shape):
    (size, columns), random = shape, np.random.default_rng(seed)
    units = 10 ** random.uniform(-6, 6, size)
    slopes, misfit, constant, transition, loadings = (
        random.normal(size=x) for x in ((size, size), size, size, (size, size), shape)
    )
    inputs = np.column_stack([slopes / units, misfit]), constant * units, transition * units[:, None] / units
    earlier, law = jax.jit(stepped_back)(*map(np.float32, (*inputs, loadings * units[:, None])))

    reach, rows = slopes @ loadings, np.column_stack([slopes @ transition, slopes @ constant + misfit])
    covariance, scale = np.linalg.inv(np.eye(columns) + reach.T @ reach), np.append(units, 1)
    close = {"atol": 2e-3, "rtol": 2e-4}
    np.testing.assert_allclose(law.root @ law.root.T, covariance, **close)
    np.testing.assert_allclose(law.inverse @ law.root, np.eye(columns), **close)
    np.testing.assert_allclose(law.log_determinant, -np.linalg.slogdet(covariance)[1] / 2, **close)
    np.testing.assert_allclose(np.column_stack([law.gain, law.offset]) * scale, -covariance @ reach.T @ rows, **close)
    form = rows.T @ np.linalg.solve(np.eye(size) + reach @ reach.T, rows)
    np.testing.assert_allclose((earlier * scale).T @ (earlier * scale), form, **close)
