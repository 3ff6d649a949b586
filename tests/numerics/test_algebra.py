"""Both platforms' forms of the recursions and factorisations, against dense algebra."""

import jax
import numpy as np
import pytest

from jaxbridge._numerics.algebra import cholesky_and_inverse, continued_fractions, linear_recursion
from jaxbridge._runtime import shaped_for


@pytest.fixture(autouse=True, params=["cpu", "gpu"])
def platform(request):
    with shaped_for(request.param):
        yield


@pytest.mark.parametrize("reverse", [False, True])
def test_a_linear_recursion_solves_its_bidiagonal_system(reverse):
    factors, terms = np.random.default_rng(0).uniform(-1, 1, (2, 37, 1)).astype(np.float32)
    matrix = np.eye(37) - factors * np.eye(37, k=1 if reverse else -1)
    found = jax.jit(linear_recursion, static_argnums=2)(factors, terms, reverse)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, terms), atol=1e-5)


@pytest.mark.parametrize(("scale", "excess"), [(1.0, 1.0), (1e12, 1e-3), (1e-12, 1e-2)])
def test_continued_fractions_give_the_variances_of_a_markov_chain(scale, excess):
    """A random walk that is hardly held, in any units: the worst case for rounding."""
    random, count = np.random.default_rng(0), 500
    coupling, cut = scale * np.append(random.uniform(0.5, 2, count - 1), 0), random.random(count) < 0.01
    diagonal = coupling + np.append(0, coupling[:-1]) + scale * excess
    matrix = np.diag(diagonal) - np.diag(coupling[:-1], 1) - np.diag(coupling[:-1], -1)
    found = jax.jit(continued_fractions)(diagonal.astype(np.float32), (coupling**2).astype(np.float32), cut)
    for j in range(0, count, 13):
        stop = j + np.argmax(np.append(cut[j:], True))
        assert found[j] == pytest.approx(
            np.linalg.inv(matrix[j:stop, j:stop])[0, 0] if stop > j else 0, rel=1e-4, abs=0
        )


def test_a_cholesky_factor_and_its_inverse():
    root = np.random.default_rng(0).standard_normal((7, 12))
    lower, inverse = jax.jit(cholesky_and_inverse)((root @ root.T).astype(np.float32))
    np.testing.assert_allclose(lower, np.linalg.cholesky(root @ root.T), atol=1e-5)
    np.testing.assert_allclose(inverse @ lower, np.eye(7), atol=1e-5)
