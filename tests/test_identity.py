"""The model that runs is the one that the user wrote, whatever its functions read and however that has changed."""

import copy
import dataclasses
import functools
import importlib
import pickle
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxbridge as jb
from jaxbridge._io.ledger import Ledger
from jaxbridge._runtime.precision import enable_x64
from jaxbridge._sde import drift_at

from cases import no_compilation, ou_log_density

KEY, long = jax.random.key(0), pytest.mark.long
TIMES, VALUES = np.arange(30.0), 2 + 0.1 * np.sin(np.arange(30))


def noise(*inputs):
    return inputs[-1]["s"]


@dataclasses.dataclass(eq=False)
class Settings:
    mu: float = 0.0

    def read(self):
        return self.mu


def by_global():
    exec("def read(): return mu", scope := {})
    return scope["read"], lambda mu: scope.update(mu=mu)


def by_attribute():
    config = Settings()
    return lambda: config.mu, lambda mu: setattr(config, "mu", mu)


def by_method():
    return (config := Settings()).read, lambda mu: setattr(config, "mu", mu)


def by_row():
    table = pd.DataFrame({"mu": [0.0]})
    return lambda: table.iloc[0].mu, lambda mu: table.__setitem__("mu", mu)


def by_mask():
    mask = np.zeros(8, bool)
    return lambda: jnp.where(mask, 1.0, 0).sum(), lambda mu: np.copyto(mask, np.arange(8) < mu)


def in_place():
    weights = np.zeros(2)
    return lambda: (weights * jnp.ones(2)).sum(), lambda mu: weights.fill(mu / 2)


def by_import():
    sys.modules["site_settings"] = module = types.ModuleType("site_settings")
    return lambda: importlib.import_module("site_settings").mu, lambda mu: setattr(module, "mu", mu)


def by_nested_jit():
    held = {}
    return lambda: held["read"](), lambda mu: held.update(
        read=jax.jit(lambda: jnp.sum(np.full(2, mu / 2) * jnp.ones(2)))
    )


def by_flax():
    layer = (nnx := pytest.importorskip("flax.nnx")).Linear(1, 1, rngs=nnx.Rngs(0))
    return lambda: layer(jnp.zeros(1))[0], lambda mu: setattr(layer, "bias", nnx.Param(jnp.full(1, mu)))


WAYS = [by_global, by_attribute, by_method, by_row, by_mask, in_place, by_import, by_nested_jit, by_flax]


def model_reading(read):
    return jb.Diffusion(lambda x, p: p["a"] * (read() - x), noise, {"a": 1.0, "s": 0.3}, {"s": (0, None)})


@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=4)
@example(changes=[(3.0, False), (1.0, False), (3.0, True), (1.0, True)])
@given(changes=st.lists(st.tuples(st.sampled_from([1.0, 3.0]), st.booleans()), min_size=2, max_size=3))
def test_the_verbs_follow_what_a_function_reads(way, changes):
    read, write = way()
    write(3.0)
    model = model_reading(read)
    for mu, is_remade in changes:
        write(mu)
        model = model_reading(read) if is_remade else model
        assert model.drift(0.0) == mu
        assert model.log_stationary_density(mu) == pytest.approx(stats.norm.logpdf(0, 0, 0.3 / 2**0.5), abs=1e-3)


def all_verbs(model, seen):
    """Each result as an array."""
    hidden = {"observation": seen, "initial": (2.0, 1.0)}
    series, linear = (TIMES, VALUES), {"num_samples": 8}
    results = [
        jb.simulate(KEY, model, 0.0, TIMES, **linear),
        jb.sample_bridges(
            KEY, model, 0, 0, 2, num_steps=4, keep=lambda path: path[2] + model.drift(0.0), **linear
        ).paths,
        next(jb.stream_bridges(KEY, model, 0, 0, 2, num_steps=4, **linear)).bridges.paths,
        jb.bridge_drift(KEY, model, 0, 0, 2),
        jb.log_transition_density(KEY, model, 0, 0, 1),
        jb.log_likelihood(KEY, model, *series),
        jb.log_likelihood(KEY, model, *series, **hidden),
        jb.residuals(KEY, model, *series, **hidden),
        jb.impute(KEY, model, *series, num_steps=4, **linear).paths,
        jb.forecast(KEY, model, *series, [31.0], **linear).paths,
        jb.simulate_observed(KEY, model, TIMES, **hidden)[0],
        list(jb.fit(KEY, model, *series, fixed=["a"]).params.values()),
        jb.kernels.step(KEY, model, 0.0, 0.1),
    ]
    return [np.asarray(result) for result in results]


def reading(read):
    return model_reading(read), jb.observe.Normal(lambda x, p: x + read(), 0.2)


@long
@pytest.mark.filterwarnings("ignore::jaxbridge.AccuracyWarning")  # the data do not suit these models
def test_every_verb_equals_a_fresh_process(tmp_path):
    script = (
        "import pickle, sys, warnings; warnings.simplefilter('ignore'); from test_identity import all_verbs, reading; "
        "pickle.dump(all_verbs(*reading(lambda: 3.0)), open(sys.argv[1], 'wb'))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "fresh"], cwd=Path(__file__).parent, check=True)
    read, write = by_attribute()
    write(1.0)
    before = all_verbs(*(subjects := reading(read)))
    write(3.0)
    for old, new, fresh in zip(
        before, all_verbs(*subjects), pickle.loads((tmp_path / "fresh").read_bytes()), strict=True
    ):
        np.testing.assert_allclose(new, fresh, rtol=1e-3, atol=1e-3)
        assert not np.allclose(old, fresh, rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore::jaxbridge.AccuracyWarning")  # a sine is no diffusion
def test_a_loop_over_sites():
    def drift(t, x, p):
        return p["g"] * rain(t) - x

    estimates = []
    for level in (1.0, 4.0):
        rain = jb.Covariate([0, 30], [level, level])
        model = jb.Diffusion(drift, noise, {"g": 1.0, "s": 0.1}, {"s": (0, None)}, time_dependent=True)
        estimates.append(jb.fit(KEY, model, TIMES, VALUES).params["g"])
    assert estimates == pytest.approx([2.003, 0.501], abs=1e-3)


def test_an_equal_function_is_not_spoilt_by_a_change_to_the_first():
    """A kept plan or program may hand back the first one in its place."""
    (first, write), (second, other_write) = by_attribute(), by_attribute()
    write(5.0), other_write(5.0)
    kept = model_reading(first)
    write(-5.0)
    assert jax.tree.structure(kept) == jax.tree.structure(model_reading(second))
    assert drift_at(kept, 0.0, 0.0) == 5 and kept.drift(0.0) == -5


def test_a_wrapper_of_a_catalogues_function_and_a_copy_of_a_model_follow_too():
    config, wrapped = Settings(), jb.models._catalogue._growth
    drift = functools.wraps(wrapped)(lambda x, p: config.mu - x)
    model = jb.Diffusion(drift, noise, {"s": 1e-3})
    for config.mu in (1.0, 3.0):
        for own in (model, copy.deepcopy(model)):
            assert jb.simulate(KEY, own, config.mu, [0, 1]).ravel()[-1] == pytest.approx(config.mu, abs=0.01)


def test_a_chain_does_not_outlive_a_change():
    read, write = by_attribute()
    chain = jb.kernels.guided_chain(model_reading(read), 0, 0, 1)
    write(1.0)
    with pytest.raises(ValueError, match="Make it again"):
        chain.init(KEY)


def test_constants_that_only_float64_tells_apart():
    def model(mu):
        return jb.Diffusion(lambda x, p: np.float64(mu) - x, lambda x, p: 1.0)

    assert jax.tree.structure(model(1e9)) == jax.tree.structure(model(1e9)) != jax.tree.structure(model(1e9 + 5))


def test_a_derivative_of_the_users_own_counts():
    def model(slope):
        pull = jax.custom_jvp(lambda x: -x)
        pull.defjvp(lambda x, change: (-x[0], slope * change[0]))
        return jb.Diffusion(lambda x, p: pull(x), lambda x, p: 1.0)

    assert jax.tree.structure(model(-1.0)) == jax.tree.structure(model(-1.0)) != jax.tree.structure(model(-2.0))


def test_closed_forms_follow_too():
    read, write = by_attribute()
    forms = jb.ClosedForms(log_transition_density=lambda a, b, t, p: jax.scipy.stats.norm.logpdf(b, a + read() * t))
    model = jb.Diffusion(lambda x, p: p["mu"], lambda x, p: 1.0, {"mu": 0.0}, closed_forms=forms)
    for mu in (1.0, 3.0):
        write(mu)
        assert jb.log_transition_density(KEY, model, 0, 0, 1) == pytest.approx(stats.norm.logpdf(mu))


@pytest.mark.parametrize("way", [by_attribute, by_mask, in_place, by_nested_jit, by_flax])
def test_a_cell_that_is_run_again_compiles_nothing(way):
    def cell():
        read, write = way()
        write(2.0)
        return np.asarray(jb.simulate(KEY, model_reading(read), 0.0, [0, 0.1], substeps=1, scheme="euler"))

    first = cell()
    with no_compilation():
        assert np.array_equal(cell(), first)


def test_parameters_come_in_the_order_that_they_were_written():
    def drift(x, p):
        (theta, inner), (mu, _) = list(p.values())[:2], p["of"].values()
        return theta * (mu - x) + 0 * inner["a"]

    model = jb.Diffusion(drift, lambda x, p: list(p.values())[-1], {"theta": 2, "of": {"mu": 5, "a": 0}, "sigma": 0.1})
    assert jb.simulate(KEY, model, 0.0, [0, 10], num_samples=100)[:, 1].mean() == pytest.approx(5, abs=4 * 0.005)
    assert list(jax.jit(lambda model: model)(model.with_params(of={"a": 0, "mu": 1})).params["of"]) == ["mu", "a"]
    seen = jb.observe.Normal(lambda x, p: x, lambda x, p: next(iter(p.values())))
    found = jax.jit(lambda model: jb.log_likelihood(KEY, model, [0.0], [5.0], observation=seen))(model)
    assert found == pytest.approx(stats.norm.logpdf(0, 0, np.hypot(2, 0.05)), abs=1e-4)


def test_a_store_is_not_resumed_with_other_weights_inside_a_jit(tmp_path, monkeypatch):
    def save(mu):
        read, write = by_nested_jit()
        write(mu)
        options = {"num_samples": 20, "chunk_size": 10, "num_steps": 4}
        return jb.save_bridges(tmp_path / "paths.npy", KEY, model_reading(read), 0, 0, 1, **options)

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            Ledger, "write", lambda self, index, parts, write=Ledger.write: write(self, 1 // (1 - index) - 1, parts)
        )
        save(1.0)
    with pytest.raises(FileExistsError, match="another model"):
        save(3.0)
    assert save(1.0).paths.shape == (20, 5)


def test_an_equinox_module_is_a_parameter(tmp_path):
    eqx = pytest.importorskip("equinox")
    layer = eqx.nn.Linear("scalar", "scalar", key=KEY)
    net = eqx.nn.Sequential(
        [eqx.tree_at(lambda own: own.weight, layer, -jnp.ones((1, 1))), eqx.nn.Lambda(jnp.positive)]
    )
    model = jb.Diffusion(lambda x, p: p["net"](x), noise, {"net": net, "s": 0.3})
    truth = ou_log_density(0.1, 0.2, 1.0, 1.0, float(layer.bias[0]), 0.3)
    assert jb.log_transition_density(KEY, model, 0.1, 0.2, 1.0) == pytest.approx(truth, abs=0.01)
    slopes = jax.grad(lambda model: model.drift(2.0))(model)
    assert slopes.params["net"].layers[0].weight == 2 and model.params["net"](1.0) == net(1.0)
    with pytest.raises(ValueError, match=r"eqx\.partition"):
        jb.Diffusion(lambda x, p: p["f"](x), noise, {"f": jnp.tanh, "s": 1})


def test_arrays_of_numpy_serve_in_both_precisions():
    weights = np.array([0.1, 0.2])
    model = jb.Diffusion(lambda x, p: -(weights * x).sum(), lambda x, p: 1.0)
    narrow = jb.simulate(KEY, model, 1.0, [0, 1], substeps=1, scheme="euler")
    with enable_x64(True):
        assert model.drift(1.0) == -weights.sum() and narrow.dtype == np.float32
        assert jb.simulate(KEY, model, 1.0, [0, 1], substeps=1, scheme="euler").dtype == np.float64
