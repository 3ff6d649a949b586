"""The filters in the form that an accelerator runs, against the same references; and what is left to the CPU."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from scipy import stats

import jaxbridge as jb
from jaxbridge._numerics import inverted, law_maps
from jaxbridge._runtime import devices, in_float64, prefix_scan, settling_scan, shaped_for, where_faster

import hidden_references as references
from hidden_cases import counted, height, index_prices, neuron, ou, planned_score, simulated, sunspots, with_changed

KEY = jax.random.key(0)
TREND = jb.Diffusion(
    lambda x, p: jnp.array([x[1], 0]), lambda x, p: jnp.array([p["a"], p["b"]]), {"a": 0.01, "b": 0.001}, dimension=2
)


def scaled(model, result):
    """The value, and its slopes in the logs of the parameters."""
    return np.array([result[0], *(result[1].params[name] * value for name, value in model.params.items())], float)


@jax.jit
def _laws(matrices):
    def advance(law, matrix):
        return law @ matrix / jnp.sum(law @ matrix), law

    def is_near(one, other):
        return jnp.allclose(one, other, 1e-6, 0)

    law = jnp.ones(4) / 4
    in_logarithmic_depth = prefix_scan(advance, law, matrices, law_maps(lambda matrix: matrix), 4, reverse=True)
    settled = settling_scan(advance, law, matrices, is_near, 4, reverse=True)
    return lax.scan(advance, law, matrices, reverse=True)[1], in_logarithmic_depth[1], settled[1]


@given(st.integers(0, 2**20), st.sampled_from([0, 1e-6, 1]))
def test_parallel_scans_give_what_a_plain_one_does_even_if_nothing_is_forgotten(seed, mixing):
    random = np.random.default_rng(seed)
    matrices = (np.eye(4) + mixing * random.uniform(size=(37, 4, 4))) * np.exp(random.normal(-20, 1.5, (37, 1, 4)))
    plain, *others = _laws(matrices)
    for laws in others:
        np.testing.assert_allclose(laws, plain, rtol=2e-4, atol=1e-30)


@given(st.integers(0, 2**20), st.sampled_from([1, 3, 6]))
def test_an_inverse_does_not_depend_on_the_units(seed, size):
    random = np.random.default_rng(seed)
    matrix = random.permutation(np.eye(size)) + 0.1 * random.uniform(size=(size, size)) * (1 - np.eye(size))
    units = 10 ** random.uniform(-6, 6, size)
    found = jax.jit(inverted)(np.float32(matrix * units[:, None] / units), np.float32(units))
    np.testing.assert_allclose(found / units[:, None] * units, np.linalg.inv(matrix), atol=1e-5)


def _vague_trend():
    case = simulated(TREND, np.arange(300.0), jb.observe.Normal(lambda x, p: x[0], 0.1), (np.zeros(2), 1.0), 0)
    return case._replace(initial=(np.zeros(2), 1e3))


def _exact_positions_in_two_series():
    times = np.cumsum(10 ** np.random.default_rng(0).uniform(-1.5, 1, 100))
    case = simulated(sunspots().model, times, jb.observe.Exact([0]), None, 0)
    values = np.where(np.arange(100) % 7 == 3, np.nan, case.values)
    return case._replace(times=[times[:60], times[60:]], values=[values[:60], values[60:]])


def _sharp_rows_of_a_smooth_chain():
    def drift(x, p):
        return jnp.array([x[1], x[2], -p["k"] * x[0] - 3 * x[1] - 3 * x[2]])

    model = jb.Diffusion(drift, lambda x, p: jnp.array([[0], [0], [p["s"]]]), {"k": 1.0, "s": 1.0}, dimension=3)
    return simulated(model, np.arange(300) / 10, jb.observe.Normal(lambda x, p: x[0] + x[1], 1e-3), None, 0)


@pytest.mark.parametrize(
    "make",
    [
        _exact_positions_in_two_series,
        *(pytest.param(x, marks=pytest.mark.long) for x in (_vague_trend, _sharp_rows_of_a_smooth_chain)),
    ],
)
def test_kalmans_filter_in_logarithmic_depth_has_the_digits_of_the_plain_one_in_float64(make):
    case = make()
    with in_float64():
        expected = scaled(model := case.model.with_params(), planned_score(case._replace(model=model))(model))
    with shaped_for("gpu"):
        np.testing.assert_allclose(scaled(case.model, planned_score(case)(case.model)), expected, atol=0.01)


@pytest.mark.long
def test_the_volatility_filter_in_logarithmic_depth_is_the_plain_one():
    case = index_prices(160)
    values = np.where(np.arange(160) % 7 == 3, np.nan, case.values - 0.06 * (np.arange(160) > 40))  # with a crash
    case = case._replace(times=[case.times[:100], case.times[100:]], values=[values[:100], values[100:]])
    expected = scaled(case.model, planned_score(case, method="lattice")(case.model))
    with shaped_for("gpu"):
        found = scaled(case.model, planned_score(case, method="lattice")(case.model))
    np.testing.assert_allclose(found, expected, atol=0.005, equal_nan=False)


def _counts():
    """In two series, at uneven times, with a gap and an outlier."""
    random = np.random.default_rng(0)
    times, values = np.cumsum(random.choice([0.5, 1, 1.75], 90)), random.poisson(3, 90).astype(float)
    values[20:30], values[70] = np.nan, 25
    case = with_changed(counted(values), theta=0.5, sigma=0.6)
    return case._replace(times=[times[:50], times[50:]], values=[values[:50], values[50:]])


@pytest.mark.parametrize("method", ["lattice", "particles"])
def test_a_plan_from_the_cpu_gives_the_grids_value_and_gradient(method):
    case = _counts()

    def of_series(params, times, counts):
        def log_fits(x):
            return np.nan_to_num(stats.poisson.logpmf(counts[:, None], np.exp(x)))

        return references.ou_on_grid(params, times, log_fits)[0]

    def exact(params):
        return sum(of_series(params, *series) for series in zip(case.times, case.values, strict=True))

    def value(model, key):
        return jb.log_likelihood(key, model, case.times, case.values, **case.options, plan=plan)

    params = jax.tree.map(float, dict(case.model.params))
    with jax.default_device(jax.devices("cpu")[0]):
        roomy = jb.plan_likelihood(*case.data, **case.options, method=method)
    plan = dataclasses.replace(roomy, shares=(roomy.shares[0].tightened(),))
    assert len(plan.shares[0].layout.row) < len(roomy.shares[0].layout.row) and getattr(plan.shares[0], "stride", 2) > 1
    with shaped_for("gpu"):
        score = jax.jit(jax.value_and_grad(value))
        found = np.array([scaled(case.model, score(case.model, key)) for key in jax.random.split(KEY, 12)])
    slopes = types.SimpleNamespace(params=references.slopes_of(exact, params))
    errors = np.abs(found.mean(0) - scaled(case.model, (exact(params), slopes)))
    assert np.all(errors < 5 * found.std(0, ddof=1) / 12**0.5 + 0.02) and found.std(0).max() < 0.5


@pytest.mark.long
def test_particles_take_reverse_mode_for_many_inputs():
    case = simulated(
        ou({"theta": 1.0, "mu": 0.0, "sigma": 1.0}), np.arange(40) / 2, jb.observe.Normal(lambda x, p: x, 0.3), None, 0
    )

    def slopes(method):
        plan = jb.plan_likelihood(*case.data, **case.options, method=method)
        score = jax.grad(lambda values: jb.log_likelihood(KEY, *case.data[:2], values, **case.options, plan=plan))
        return jax.jit(score)(jnp.asarray(case.values))

    expected = slopes("kalman")
    with shaped_for("gpu"):  # The guide is exact here, so there is no Monte Carlo error.
        np.testing.assert_allclose(slopes("particles"), expected, atol=0.01)


@pytest.mark.long
def test_strides_and_a_settled_guide_keep_a_curved_models_likelihood():
    case = neuron(rows=40)
    plan = jb.plan_likelihood(*case.data, **case.options)
    plain, error = height(case, plan=plan)
    with shaped_for("gpu"):
        strided, strided_error = height(case, plan=plan)
    assert plan.shares[0].stride > 1 and abs(strided - plain) < 4.5 * np.hypot(error, strided_error)
    assert strided_error < 2 * error


def test_small_work_goes_to_the_cpu_unless_the_user_has_placed_it(monkeypatch):
    def moves(*inputs):
        before = jax.default_device.value
        with where_faster(*inputs):
            return jax.default_device.value != before

    monkeypatch.setattr(devices, "default_platform", lambda: "gpu")
    model, device = ou({"theta": 1.0, "mu": 0.0, "sigma": 1.0}), jax.devices()[0]
    assert moves(True, model, KEY) and not moves(False, model)
    assert not moves(True, model, jax.device_put(KEY, device))
    assert not moves(True, model.with_added_params({"weights": np.zeros(10_000)}))
    with jax.default_device(device):
        assert not moves(True, model)
