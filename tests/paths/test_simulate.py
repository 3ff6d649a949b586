import jax
import numpy as np
import pytest

import jaxbridge as jb

from cases import PLAIN_CIR, PLAIN_OU, cir_law, law_error

KEY, DRAWS = jax.random.key(0), 200_000


@pytest.mark.parametrize("scheme", ["auto", "euler", "milstein", "exact"])
def test_each_scheme_reaches_the_cir_law_in_one_long_step(scheme):
    model = jb.models.CIR(0.5, 2.0, 0.8) if scheme == "exact" else PLAIN_CIR
    paths = jb.simulate(KEY, model, 5, [0, 2], num_samples=DRAWS, scheme=scheme)
    assert law_error(paths[:, 1], cir_law(5, 2, 0.5, 2, 0.8)) < 1


def test_one_plain_euler_step_does_not():
    paths = jb.simulate(KEY, PLAIN_CIR, 5, [0, 2], num_samples=DRAWS, scheme="euler", substeps=1)
    assert paths.min() > 0 and law_error(paths[:, 1], cir_law(5, 2, 0.5, 2, 0.8)) > 5


@pytest.mark.parametrize("params", [(0.5, 0.02, 0.14), (0.1, 0.042, 0.3)])
def test_paths_by_a_wall_stay_inside_and_reflect(params):
    model = PLAIN_CIR.with_params(dict(zip(PLAIN_CIR.params, params, strict=True)))
    paths, law = (
        np.asarray(jb.simulate(KEY, model, 1e-4, [0, 0.5, 1], num_samples=50_000)),
        cir_law(1e-4, 1, *params),
    )
    assert paths.min() > 0
    assert abs(paths[:, 2].mean() - law.mean()) < 4 * law.std() / np.sqrt(50_000)
    assert abs(np.mean(paths[:, 2] < law.ppf(0.7)) - 0.7) < 4 * np.sqrt(0.21 / 50_000)


def test_a_stiff_start_does_not_explode():
    paths = jb.simulate(KEY, jb.models.DoubleWell(sigma=0.01), [5, -5], [0, 0.5, 1], num_samples=10)
    flow = 1 / np.sqrt(1 - 0.96 * np.exp(-2 * np.array([0, 0.5, 1])))
    np.testing.assert_allclose(paths.mean(1), [flow, -flow], atol=0.01)


@pytest.mark.long
def test_paths_are_differentiable():
    def mean(theta):
        return jb.simulate(KEY, PLAIN_OU.with_params(theta=theta), 2.0, [0, 1], num_samples=20_000, scheme="euler")[
            :, 1
        ].mean()

    assert float(jax.grad(mean)(0.5)) == pytest.approx(-2 * np.exp(-0.5), abs=0.02)
