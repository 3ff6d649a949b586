import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb
from jaxbridge._runtime import shaped_for

from cases import PLAIN_OU, no_compilation, ou_bridge_law

KEY = jax.random.key(0)
HYPERBOLIC = jb.models.Hyperbolic()


@pytest.mark.long
@pytest.mark.parametrize("make", [jb.kernels.guided_chain, jb.kernels.crossing_chain, jb.kernels.mcwm_chain])
@pytest.mark.own_program
def test_chains_under_jit_and_vmap_reach_the_bridge_law(make):
    model = PLAIN_OU.with_params(theta=2.0)
    chain = make(model, -1, -1, 1, num_steps=16)

    def run(key):
        keys = jax.random.split(key, 41)
        first = chain.init(keys[0])
        return first.path, jax.lax.scan(lambda state, key: chain.step(key, state), first, keys[1:])[0].path

    first, last = jax.jit(jax.vmap(run))(jax.random.split(KEY, 3000))
    law = ou_bridge_law(-1, -1, 1, 0.5, theta=2.0)
    assert stats.kstest(last[:, 8], law.cdf).pvalue > 1e-4
    assert abs(first[:, 8].std() / law.std() - 1) > 0.06 or stats.kstest(first[:, 8], law.cdf).pvalue < 1e-4


def test_one_splice_follows_each_path_in_turn():
    tried = jax.jit(jax.vmap(lambda key: jb.kernels.splice(key, PLAIN_OU, 0, 1, 1)))(jax.random.split(KEY, 20_000))
    assert 1 - tried.met.mean() == pytest.approx(0.41, abs=0.015)
    path, forward, backward, meeting, _ = (np.asarray(x)[np.argmax(tried.met)] for x in tried)
    assert np.array_equal(path, np.append(forward[: meeting + 1], backward[meeting + 1 :]))


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_one_step_has_the_moments_of_its_scheme(scheme):
    """For dX = X dW, a step of h from 1 is 1 + √h Z, and Milstein adds h (Z² - 1) / 2."""
    model, count, step = jb.Diffusion(lambda x, p: 0.0, lambda x, p: x), 200_000, 0.25
    moves = np.asarray(jb.kernels.step(KEY, model, np.ones(count), step, scheme=scheme), float) - 1
    exact = [0, step, 0] if scheme == "euler" else [0, step + step**2 / 2, 3 * step**2 + step**3]
    for power, moment in enumerate(exact, 1):
        assert np.mean(moves**power) == pytest.approx(moment, abs=4 * np.std(moves**power) / np.sqrt(count))


def test_an_eager_draw_compiles_once():
    options = {"method": "analytic", "num_samples": 4, "num_steps": 4}
    jb.kernels.draw(KEY, jb.models.Brownian(), 0.0, 1.0, 1.0, **options)
    with no_compilation():
        paths, status = jb.kernels.draw(KEY, jb.models.Brownian().with_params(sigma=2.0), 0.0, 3.0, 1.0, **options)
    assert np.all(np.asarray(paths)[:, -1] == 3) and not np.any(status)


def test_kernels_run_in_shard_map_over_four_devices():
    script = """
import jax, numpy as np, jaxbridge as jb
jax.config.update("jax_num_cpu_devices", 4)
model = jb.Diffusion(lambda x, p: -0.5 * x, lambda x, p: 1.0)

def one(key):
    tried = jb.kernels.splice(key, model, 0, 1, 1, num_steps=4).forward
    return tried, jb.kernels.draw(key, model, 0, 1, 1, method="approximate", num_samples=4, num_steps=4)[0]

keys, shared = jax.random.split(jax.random.key(0), 8), jax.sharding.PartitionSpec("devices")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
sharded = jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=shared, out_specs=shared, check_vma=False)
for found, expected in zip(jax.jit(sharded)(keys), jax.jit(jax.vmap(one))(keys)):
    assert len(found.devices()) == 4 and len(np.unique(found[..., 2])) == found[..., 2].size
    np.testing.assert_allclose(found, expected, atol=1e-5)
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)


def _one_step(make):
    def run(key, model):
        chain = make(model, 0.0, 1.0, 1.0, num_steps=8)
        return chain.step(key, chain.init(key))

    return run


def _draw(method):
    return lambda key, model: jb.kernels.draw(key, model, 0.0, 1.0, 1.0, method=method, num_samples=8, num_steps=8)


KERNELS = {
    "step": lambda key, model: jb.kernels.step(key, model, np.zeros(4), 0.1, scheme="milstein"),
    "splice": lambda key, model: jb.kernels.splice(key, model, 0.0, 1.0, 1.0),
    "simulate": lambda key, model: jb.simulate(key, model, 0.0, [0, 1]),
    "score": lambda key, model: jax.grad(jb.log_likelihood, 1)(key, model, [0, 1, 2], [0, 1, 0]),
    **{name: _one_step(getattr(jb.kernels, name)) for name in ("guided_chain", "crossing_chain", "mcwm_chain")},
    **{method: _draw(method) for method in ("auto", "approximate", "crossing", "mcwm", "ea1", "analytic")},
}


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_lowers_for_cuda_as_plain_xla(name):
    model = jb.models.OrnsteinUhlenbeck() if name == "analytic" else HYPERBOLIC
    kernel = jax.jit(lambda key, params: jax.tree.leaves(KERNELS[name](key, model.with_params(params))))
    with shaped_for("gpu"):
        program = jax.export.export(kernel, platforms=["cuda"])(KEY, model.params)
    assert program.platforms == ("cuda",) and "stablehlo.custom_call" not in program.mlir_module()
