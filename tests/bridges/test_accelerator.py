"""The branches and shapes meant for an accelerator, run on the CPU against the same answers."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb
from jaxbridge import _paths
from jaxbridge._bridges import drawing
from jaxbridge._bridges.execution import host
from jaxbridge._bridges.methods import METHODS
from jaxbridge._bridges.request import as_request
from jaxbridge._runtime import in_threads, on_cpu, precision, running_on, shaped_for, shapes
from jaxbridge._scalar import coefficients
from jaxbridge._tables import halving, kernel, points

from cases import (
    PLAIN_OU,
    assert_fit_matches,
    exact_fit,
    exact_series,
    find,
    gaussian_series,
    gaussian_smoother,
    law_error,
    ou_bridge_law,
    ou_log_density,
    posterior_error,
    problem,
    reference_error,
)

KEY, long, pytestmark = jax.random.key(0), pytest.mark.long, pytest.mark.oldest


def behind_a_branch(function, positive, materialised=points.materialised):
    """A CPU ignores the accelerator's barrier, and would repeat the work behind it for minutes."""
    with shaped_for("cpu"):
        return materialised(function, positive)


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    """With smaller blocks, so that a call has several."""
    monkeypatch.setattr(
        shapes,
        "_ACCELERATOR",
        shapes._ACCELERATOR._replace(block_values=2**21, walk_lanes=2**15, stored_lanes=2**15, unroll=2),
    )
    monkeypatch.setattr(halving, "_ACCELERATOR_CHUNK", 2**10)
    for module in (kernel, points):
        monkeypatch.setattr(module, "materialised", behind_a_branch)
    with shaped_for("gpu"):
        yield


def draw(*inputs, **options):
    return jb.sample_bridges(KEY, *inputs, **{"num_samples": 200_000, "num_steps": 20, **options})


@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("guided", "cir 0.3 to 4"),
        ("lattice", "double_well -1 to 1 in 4"),
        ("table", "cir 5 to 1"),
        pytest.param("auto", "ornstein_uhlenbeck -3 to -2", marks=long),
        pytest.param("auto", "jacobi 0.9 to 0.9", marks=long),
        pytest.param("crossing", "ornstein_uhlenbeck 0 to 2", marks=long),
        pytest.param("ea1", "hyperbolic -1 to 2", marks=long),
    ],
)
def test_a_method_matches_the_reference(method, name):
    bridges = draw(*problem(find(name)), method=method)
    assert bridges.ok.all() and reference_error(bridges.paths, find(name)) < 1


@long
def test_the_approximate_sampler_rejects_as_in_the_paper():
    bridges = draw(PLAIN_OU, 0, 1, 1, method="approximate", num_steps=100, num_samples=40_000)
    assert bridges.info.rejection_rate == pytest.approx(0.41, abs=0.015) and np.isfinite(bridges.paths).all()


@long
@pytest.mark.parametrize(("method", "steps"), [("lattice", 5), ("guided", 301), ("analytic", 5)])
def test_a_batch_on_an_uneven_grid(method, steps):
    model = jb.models.OrnsteinUhlenbeck(0.5) if method == "analytic" else PLAIN_OU
    times, starts = 1.5 * np.linspace(0, 1, steps + 1) ** 2, np.array([-1.5, 0.5, 3])
    points = np.array([1, steps // 2, steps - 1])
    kept = draw(
        model, starts, -1, times=times, num_steps=None, method=method, keep=lambda x: x[points], num_samples=100_000
    ).paths
    for values, start in zip(np.asarray(kept), starts, strict=True):
        assert (
            max(law_error(x, ou_bridge_law(start, -1, 1.5, t)) for x, t in zip(values.T, times[points], strict=True))
            < 1
        )


@long
def test_a_traced_call_without_a_plan_shares_its_intervals_among_methods():
    starts, durations = np.array([0.0, -6.0]), np.array([1.0, 10.0])
    bridges = jax.jit(lambda x: draw(PLAIN_OU, x, x, durations, num_samples=100_000, num_steps=40))(starts)
    assert bridges.info.method.tolist() == ["guided", "table"] and bridges.ok.all()
    for paths, start, duration in zip(bridges.paths, starts, durations, strict=True):
        assert law_error(paths[:, 20], ou_bridge_law(start, start, duration, duration / 2)) < 1


@long
def test_a_fit_and_a_posterior():
    times = np.arange(300) / 4
    values = exact_series("ou", 0, times, 1.0, 3.0, 0.5)
    assert_fit_matches(jb.fit(KEY, PLAIN_OU, times, values), *exact_fit(ou_log_density, times, values, [1, 3, 0.5]))
    assert posterior_error("ou", "auto")[1] < 1


@long
def test_the_smoother_of_integrals():
    edges, params, count = np.arange(41.0), {"theta": 0.5, "mu": 0.0, "sigma": 1.0}, 1024
    values = gaussian_series(0, edges, **params, noise=0.05)
    sample = jb.smooth_integrated(KEY, PLAIN_OU, edges, values, noise_variance=0.05, num_samples=count)
    mean, variance = gaussian_smoother(edges, values, sample.times, **params, noise=0.05)
    assert np.abs((sample.paths.mean(0) - mean) / np.sqrt(variance / count)).max() < 4.5
    assert np.abs(sample.paths.var(0) / variance - 1).max() < 4.5 * np.sqrt(2 / count)


def test_planning_many_intervals_makes_few_device_calls():
    starts, ends = np.random.default_rng(0).normal(size=(2, 100_000))
    with mock.patch.object(coefficients, "_compiled_pointwise", wraps=coefficients._compiled_pointwise) as spy:
        jb.plan_bridges(PLAIN_OU, starts, ends, 0.5)
    assert 0 < spy.call_count <= 160  # It makes 123, and 851 with the CPU's chunks.


def test_shapes_and_costs_follow_the_devices_asked_for():
    class Accelerator:
        platform, process_index = "gpu", 0

    def choices():
        request = as_request(PLAIN_OU, 0, 0, 1)._replace(samples=1000)
        return on_cpu(), METHODS["analytic"].block_shape(None, request).slots, METHODS["lattice"].least_cost(request)[1]

    with shaped_for(None):
        here = choices()
        with running_on((Accelerator(),)):
            there = choices()
    assert here[0] and not there[0] and there[1] > here[1] and there[2] < here[2] / 10


def product_precisions(model):
    text = str(jax.make_jaxpr(lambda x: model.drift(x))(np.ones(2)))
    return set(re.findall(r"precision=\(?(?:Precision\.)?(\w+)", text))


def test_a_users_products_are_at_full_precision_unless_another_was_chosen():
    model = jb.Diffusion(lambda x, p: -jnp.eye(2) @ x, lambda x, p: 1.0, dimension=2)
    assert in_threads([lambda: product_precisions(model)] * 2, 2) == [{"HIGHEST"}] * 2
    with jax.default_matmul_precision("high"):
        assert in_threads([lambda: product_precisions(model)] * 2, 2) == [{"HIGH"}] * 2


def test_a_large_result_is_the_very_array_that_its_program_made(monkeypatch):
    made, run = [], drawing.run_on_devices
    monkeypatch.setattr(drawing, "run_on_devices", lambda *own: made.append(run(*own)) or made[-1])
    paths = draw(jb.models.Brownian(), np.zeros((2, 3)), 0, 1, num_samples=2**15, num_steps=50).paths
    assert paths.shape == (2, 3, 2**15, 51) and paths.unsafe_buffer_pointer() == made[0].paths.unsafe_buffer_pointer()


def test_a_small_call_copies_a_small_block_to_the_host(monkeypatch):
    monkeypatch.setattr(shapes, "_ACCELERATOR", shapes._ACCELERATOR._replace(block_values=2**27))
    with mock.patch.object(host, "draw_block", wraps=host.draw_block) as spy:
        jb.sample_bridges(KEY, jb.models.SeasonalOU(), 0.0, 1.0, 1.0, num_samples=10)
    shape = spy.call_args.args[-1]
    assert 4 * 101 * shape.slots * shape.samples < 2**24


def test_a_few_simulated_paths_take_steps_that_the_compiler_can_count():
    with mock.patch.object(_paths.stepping, "_block", wraps=_paths.stepping._block) as spy:
        paths = jb.simulate(KEY, PLAIN_OU, 2.0, [0, 1, 2.5], num_samples=2000)
    assert isinstance(spy.call_args.args[-1], int)
    assert stats.kstest(paths[:, 2], stats.norm(2 * np.exp(-1.25), (1 - np.exp(-2.5)) ** 0.5).cdf).pvalue > 1e-3


def test_a_device_without_float64_says_so(monkeypatch):
    monkeypatch.setattr(precision, "default_platform", lambda: "tpu")
    with pytest.raises(ValueError, match=r"tpu device lacks.*default_device"):
        jb.first_passage(jb.models.FellerBranching(), 1.0, 2.0)
