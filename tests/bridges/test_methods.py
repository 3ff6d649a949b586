"""A method from outside the package needs one class and one entry in the table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb
from jaxbridge._bridges.methods.interface import Draws, Method
from jaxbridge._bridges.methods.table import METHODS
from jaxbridge._bridges.planning.recent import forget_plans
from jaxbridge._runtime import BlockShape

from cases import PLAIN_OU, law_error, ou_bridge_law

KEY, ENDS = jax.random.key(0), np.array([0.0, 1.0, -2.0])
DRIFTLESS = jb.Diffusion(lambda x, p: 0.0, lambda x, p: p["sigma"], {"sigma": 2.0})


class Brownian(Method):
    """The bridge of a model with no drift and a constant diffusion coefficient."""

    name = "toy"

    def draw(self, seed, job, grid, shape):
        fractions = grid.fractions
        start, end, duration = (x[:, None, None] for x in (*job.intervals.ends, job.intervals.duration))
        normals = jax.random.normal(jax.random.wrap_key_data(seed), (shape.slots, shape.samples, len(fractions)))
        motion = jnp.cumsum(job.tables.diffusion(start) * jnp.sqrt(duration * fractions) * normals, axis=-1)
        later = motion + jnp.cumsum(fractions) * (end - start - motion[..., -1:])
        return Draws(start + jnp.pad(later, [(0, 0), (0, 0), (1, 0)]))


class Brief(Brownian):
    """Cheap, but beyond doubt only for intervals too short for the drift to matter."""

    automatic = True

    def prepare(self, request, rows, window, size):
        job = super().prepare(request, rows, window, size)
        return job.with_flag(job.intervals.duration > 0.01, jb.Status.COARSE_STEP)


class Apart(Brief):
    """Chains that move freely, but in whose second half the paths lie elsewhere."""

    def block_shape(self, job, request):
        return BlockShape(1, 32, 512)

    def draw(self, seed, job, grid, shape):
        paths = super().draw(seed, job, grid, shape).paths
        turn = jnp.where(jnp.arange(shape.samples) < shape.samples // 2, 1, -1)[:, None]
        return Draws(paths + turn, acceptance_rate=jnp.ones(shape.slots))


@pytest.fixture
def register():
    """Enter a method at the head of the table."""
    before = dict(METHODS)

    def fill(entries):
        METHODS.clear()
        METHODS.update(entries)
        forget_plans()

    yield lambda method: fill({method.name: method} | before)
    fill(before)


@pytest.mark.parametrize("how", ["eager", "jit", "jit with a plan"])
def test_a_toy_method_draws_through_blocks_and_under_jit(register, how):
    register(Brownian())
    options = {"method": "toy", "num_samples": 150_000, "num_steps": 20}  # more than a block holds
    plan = jb.plan_bridges(DRIFTLESS, 1.0, ENDS, 4.0, **options) if "plan" in how else None

    def draw(model, ends):
        return jb.sample_bridges(KEY, model, 1.0, ends, 4.0, plan=plan, **options)

    bridges = (draw if how == "eager" else jax.jit(draw))(DRIFTLESS, ENDS)
    assert bridges.ok.all() and bridges.info.method.tolist() == ["toy"] * 3
    for paths, end in zip(np.asarray(bridges.paths), ENDS, strict=True):
        assert law_error(paths[:, 10], stats.norm((1 + end) / 2, 2)) < 1 and np.all(paths[:, -1] == end)
        assert len(np.unique(paths[:, 9:12], axis=0)) == len(paths)
    with pytest.raises(ValueError, match="no meaning for method='toy'"):
        jb.sample_bridges(KEY, DRIFTLESS, 0, 0, 1, method="toy", thinning=2)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.long)], ids=["eager", "jit"])
def test_auto_gives_a_new_method_what_it_serves_best(register, wrap):
    register(Brief())
    starts, durations = np.array([0.0, 0.0, -6.0]), np.array([0.001, 1.0, 10.0])
    draw = wrap(
        lambda starts: jb.sample_bridges(KEY, PLAIN_OU, starts, starts, durations, num_samples=4000, num_steps=4)
    )
    bridges = draw(starts)
    assert (bridges.info.method == "toy").tolist() == [True, False, False] and bridges.ok.all()
    for paths, start, duration in zip(bridges.paths, starts, durations, strict=True):
        assert stats.kstest(paths[:, 2], ou_bridge_law(start, start, duration, duration / 2).cdf).pvalue > 1e-4


def test_chains_that_have_not_found_one_law_are_flagged_and_auto_draws_them_again(register, monkeypatch):
    # With the effective sample size out of the way, only R-hat can tell.
    monkeypatch.setattr("jaxbridge._bridges.execution.blocks.effective_sample_size", lambda x, _: jnp.full(len(x), 1e9))
    register(Apart())
    inputs, options = (KEY, PLAIN_OU, 0, 0, 0.001), {"num_samples": 16_384, "num_steps": 4}
    with pytest.warns(jb.AccuracyWarning, match="POOR_MIXING"):
        assert jb.sample_bridges(*inputs, method="toy", **options).info.r_hat > 1.5
    bridges = jb.sample_bridges(*inputs, **options)
    assert bridges.info.method == "guided" and bridges.ok.all()
    assert stats.kstest(bridges.paths[:, 2], ou_bridge_law(0, 0, 0.001, 0.0005).cdf).pvalue > 1e-4
