"""Shapes, errors, plans, files, pictures and the command, for general models."""

import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxbridge as jb
from jaxbridge._cli.command import main
from jaxbridge._runtime import in_scalars

from general_cases import find, problem, reference_error

KEY = jax.random.key(0)
PAIR, SEASONAL = jb.models.MultivariateOU([[1, -2], [2, 1]]), jb.models.SeasonalOU(a=5)
RAIN = jb.Covariate([0, 1, 2], [1, 3, 2])


def model_of(drift=lambda x, p: -x, noise=lambda x, p: 1.0, **options):
    return jb.Diffusion(drift, noise, **{"dimension": 2} | options)


def bridges_of(model=PAIR, start=(0, 0), end=(1, 1), duration=1, **options):
    return jb.sample_bridges(KEY, model, start, end, duration, **{"num_samples": 10, "num_steps": 4} | options)


def rained_on(lag=0):
    return jb.Diffusion(lambda t, x, p: RAIN(t - lag) - x, lambda t, x, p: 1.0, time_dependent=True)


ERRORS = {
    "drift must have the shape": lambda: model_of(lambda x, p: x[0]),
    "matrix with 2 rows": lambda: model_of(noise=lambda x, p: jnp.ones((3, 2))),
    "pass dimension=": lambda: jb.Diffusion(lambda x, p: jnp.array([x[1], x[0]]), lambda x, p: 1.0),
    r"reads x\[2\]": lambda: model_of(lambda x, p: jnp.array([x[1], x[2]])),
    "time_dependent=True": lambda: model_of(lambda t, x, p: -x),
    "takes two arguments": lambda: model_of(time_dependent=True),
    "limit of 32": lambda: model_of(dimension=33),
    "3 intervals": lambda: model_of(domain=[(0, 1)] * 3),
    "different strings": lambda: model_of(names=("a", "a")),
    "last axis of end": lambda: bridges_of(end=[1, 1, 1]),
    "domain of variance": lambda: bridges_of(jb.models.Heston(), [0, 0.1], [0, -0.1]),
    r"never moves x\[1\]": lambda: bridges_of(model_of(noise=lambda x, p: jnp.array([1, 0]))),
    "a combination of": lambda: bridges_of(
        model_of(lambda x, p: x[0] ** 3 * jnp.array([-1, 1]), lambda x, p: jnp.array([[1], [-1]]))
    ),
    "covers t = 0 to 2": lambda: bridges_of(rained_on(), 0, 0, 3),
    "covers t": lambda: jb.simulate(KEY, rained_on(), 0, [1, 2.5]),
    "does not cover t = -0.5": lambda: jb.log_likelihood(KEY, rained_on(1), [0.5, 1, 2], [0, 1, 0]),
    "'crossing' is for one-dim": lambda: bridges_of(method="crossing"),
    "depends on time": lambda: bridges_of(SEASONAL, 0, 0, method="lattice"),
    "burn_in is for": lambda: bridges_of(burn_in=3),
    "for models with dimension": lambda: bridges_of(jb.models.CIR(), 1, 1, method="particles"),
    "spectral_gap is for": lambda: PAIR.spectral_gap(),
    "hit_probability is for": lambda: jb.hit_probability(KEY, SEASONAL, 0, 0, 1),
    "fit_integrated is for": lambda: jb.fit_integrated(KEY, SEASONAL, np.arange(9), np.arange(8)),
    "method='crossing' is for": lambda: jb.fit(KEY, SEASONAL, np.arange(9), np.arange(9), method="crossing"),
    "Pass one time": lambda: SEASONAL.drift(0.0),
    "a row of 2 components": lambda: jb.fit(KEY, PAIR, np.arange(9), np.ones((2, 9))),
    "has the columns": lambda: jb.fit(KEY, PAIR, pd.DataFrame(np.ones((9, 3)))),
    "Column 1 of the series is constant": lambda: jb.fit(KEY, PAIR, np.arange(9), np.c_[np.arange(9), np.ones(9)]),
    "start_time is 1": lambda: jb.sample_bridges(KEY, SEASONAL, 0, 0, times=[0, 1], start_time=1),
}


@pytest.mark.oldest
@pytest.mark.parametrize("cause", ERRORS)
def test_bad_input_names_its_cause(cause):
    with pytest.raises(ValueError, match=cause):
        ERRORS[cause]()


@pytest.mark.long
def test_an_end_behind_a_component_that_only_grows_is_refused():
    model = model_of(lambda x, p: jnp.array([jnp.exp(x[1]), -x[1]]), lambda x, p: jnp.array([0, 1]))
    assert bridges_of(model, end=[1, 0]).ok.all()
    with pytest.raises(ValueError, match="cannot reach"):
        bridges_of(model, end=[-0.5, 0])


@pytest.mark.oldest
def test_batches_clocks_and_kept_values():
    bridges = bridges_of(end=np.ones((3, 1, 2)), duration=[1, 2], start_time=[[0], [1], [2]])
    assert bridges.paths.shape == (3, 2, 10, 5, 2) and bridges.times[2, 1].tolist() == [2, 2.5, 3, 3.5, 4]
    kept = bridges_of(end=np.ones((3, 1, 2)), duration=[1, 2], start_time=[[0], [1], [2]], keep=lambda t, x: t @ x)
    assert np.allclose(kept.paths, np.einsum("abt,abstd->absd", bridges.times, bridges.paths), atol=1e-4)
    plain = bridges_of(jb.models.Brownian(), 0, 0, start_time=7)
    assert plain.times[0] == 7 and np.array_equal(plain.paths, bridges_of(jb.models.Brownian(), 0, 0).paths)
    shown = jb.sample_bridges(KEY, SEASONAL, 0, 1, 1, times=[0.5, 0.75], start_time=0.25, num_samples=40_000)
    whole = bridges_of(SEASONAL, 0, 1, start_time=0.25, num_samples=40_000)
    assert np.allclose(shown.paths.mean(0), whole.paths[:, 1:3].mean(0), atol=0.015)
    assert abs(bridges_of(SEASONAL, 0, 1, num_samples=1000).paths[:, 2].mean() - whole.paths[:, 2].mean()) > 0.5


@pytest.mark.long
def test_plans_uneven_times_and_no_plan_under_jit():
    case = find("lotka_volterra")
    model, interval, options = jb.models.LotkaVolterra(), problem(case)[1:], {"num_samples": 20_000, "num_steps": 4}
    plan = jb.plan_bridges(model.with_params(birth=0.6), [75, 75], [95, 75], 1, **options)
    draw = jax.jit(lambda model, plan: jb.sample_bridges(KEY, model, *interval, plan=plan, **options))
    for bridges in (draw(model, plan), draw(model, None)):
        assert bridges.ok.all() and reference_error(bridges.paths, case) < 1
    stale = draw(model.with_params(birth=20), plan)
    assert (stale.status == jb.Status.OUTSIDE_PLAN).all() and np.isnan(stale.paths).all()
    assert not draw(model.with_params(birth=20), None).ok.any()
    uneven = jb.sample_bridges(KEY, model, *interval[:2], times=[0, 0.25, 0.5, 0.99999, 1], num_samples=20_000)
    assert reference_error(uneven.paths, case) < 1 and np.allclose(
        uneven.paths[:, 3].std(0), [0.0257, 0.0198], rtol=0.05
    )


def test_streams_and_stores_hold_the_same_paths(tmp_path):
    job = KEY, PAIR, [0, 0], [[1, 1], [2, 2], [3, 3]], 1.0
    options = {"num_samples": 10, "num_steps": 4, "chunk_size": 20, "start_time": [5, 6, 7]}
    streamed = np.concatenate([chunk.bridges.paths for chunk in jb.stream_bridges(*job, **options)])
    stored = jb.save_bridges(tmp_path / "pair.npy", *job, **options)
    assert np.array_equal(stored.paths, streamed) and streamed[:, 0, -1, 0].tolist() == [1, 2, 3]
    assert jb.load_bridges(tmp_path / "pair.npy", verify=True).times[:, -1].tolist() == [6, 7, 8]
    assert jb.save_bridges(tmp_path / "pair.zarr", *job, **options).paths.shape == (3, 10, 5, 2)


@pytest.mark.long
def test_several_devices_and_float64():
    script = """
import jax, numpy as np, jaxbridge as jb
jax.config.update("jax_enable_x64", True)
from general_cases import find, problem, reference_error
case, key = find("bent_oscillator"), jax.random.key(0)
bridges = jb.sample_bridges(key, *problem(case), num_samples=20_000, num_steps=20, devices=jax.devices())
assert bridges.paths.dtype == np.float64 and reference_error(bridges.paths, case) < 1
model = jb.Diffusion(lambda t, x, p: np.float64(1) * t - p * x**3, lambda t, x, p: 1.0, 1.0, time_dependent=True)
times = np.arange(40) / 10
values = jb.simulate(key, model, 0.0, times)[0]
alone, shared = (jb.fit(key, model, times, values, devices=own) for own in (None, jax.devices()))
assert shared.converged and abs(alone.params - shared.params) < 1e-6
"""
    settings = {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.run([sys.executable, "-c", script], env=os.environ | settings).returncode == 0


def test_several_columns_are_read_and_fitted_by_the_command(tmp_path, capsys):
    dates = pd.date_range("2001-07-01", periods=300, freq="30D", name="date")
    values = np.asarray(jb.simulate(KEY, PAIR, [0, 0], dates)[0], float)
    frame = pd.DataFrame(values, dates, ["a", "b"]).assign(note="x")
    frame.iloc[5, 1] = np.nan
    frame.to_csv(file := tmp_path / "pair.csv")
    with pytest.warns(UserWarning, match="skipped 1 rows .* line 7"):
        times, read = jb.read_series(file, value_column=["b", "a"], scale=[1, 10], calendar=True)
    assert np.allclose(read, np.delete(values, 5, 0)[:, ::-1] * [1, 10]) and times[0] == 181 / 365.25
    times, read = jb.read_series(file, value_column=[1, 2], keep_missing=True)
    assert times[0] == 0 and np.isnan(read[5]).tolist() == [False, True]

    command = ["fit", str(file), "--no-cache", "--model"]
    assert main([*command, "multivariate-ou", "--value-column", "a", "--value-column", "b"]) == 0
    assert "theta[1, 0]" in capsys.readouterr().out
    assert main([*command, "heston"]) == 2 and "log_price, variance" in capsys.readouterr().err
    command = ["sample", str(tmp_path / "out.npy"), "--model", "multivariate-ou", "--param", "theta=1,-2;2,1"]
    assert main([*command, "--start=-1,0", "--end", "1,1", "--duration", "1", "--start-time", "2", "--no-cache"]) == 0
    stored = jb.load_bridges(tmp_path / "out.npy")
    assert stored.paths[0, 0].tolist() == [-1, 0] and stored.times[-1] == 3


def test_pictures_show_each_component_and_the_phase_plane():
    bridges = dataclasses.replace(bridges_of(), names=("$prey$", "predator"))
    assert [ax.get_ylabel() for ax in jb.plot.paths(bridges)] == [r"\$prey\$", "predator"]
    assert np.array_equal(jb.plot.paths(bridges, component="predator").lines[0].get_ydata(), bridges.paths[0, :, 1])
    assert np.array_equal(jb.plot.phase_plane(bridges, (1, 0)).lines[0].get_xydata(), bridges.paths[0, :, ::-1])
    times, values = np.arange(3.0), np.array([[0, 1], [1, 2], [0, 3.0]])
    imputed = jb.impute(KEY, PAIR, times, values, num_samples=10, num_steps=4)
    assert jb.plot.hidden_path(imputed, times, values)[1].lines[-1].get_ydata().tolist() == [1, 2, 3]
    assert len(jb.plot.residuals(values)) == 2 and jb.plot.trace(bridges, "predator").get_ylabel() == "predator halfway"
    plt.close("all")


def test_the_catalogue_has_the_stated_coefficients():
    def check(model, x, drift, covariance):
        noise = np.asarray(model.diffusion(x)) * (np.eye(len(x)) if np.ndim(model.diffusion(x)) < 2 else 1)
        assert np.allclose(model.drift(x), drift) and np.allclose(noise @ noise.T, covariance)

    check(jb.models.SIR(0.01, 0.5), [100, 4], [-4, 2], [[4, -4], [-4, 6]])
    check(jb.models.FitzHughNagumo(0.5, 2, 1, 3), [2, 1], [-14, 4], [[0, 0], [0, 9]])
    check(jb.models.Lorenz63(b=3), [1, 2, 3], [10, 23, -7], 9 * np.eye(3))
    check(jb.models.Heston(0.1, 2, 0.5, 0.3, -0.5), [0, 4], [-1.9, -7], [[4, -0.6], [-0.6, 0.36]])
    check(jb.models.Langevin(lambda x, p: x[0] * x[1] ** 2, dimension=2), [1, 3], [-9, -6], np.eye(2))
    check(jb.models.Langevin(lambda x, p: x**4, dimension=1, friction=2), [1, 3], [3, -10], [[0, 0], [0, 1]])
    noise = np.random.default_rng(0).normal(size=(4, 5))
    check(jb.models.MultivariateOU(2, 1, noise), np.zeros(4), [2] * 4, np.float32(noise @ noise.T))


@pytest.mark.oldest
@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.array([[x[0], 0], [x[-1] ** 2, 1]]) @ jnp.sin(x[:2]),
        lambda x: jnp.einsum("ij,ik->kji", jnp.outer(x, x[1:]), jnp.outer(x, x)).sum((0, 2)),
        lambda x: jax.nn.softplus(jnp.roll(x, 1)).at[1].add(x.max()) / jnp.linalg.norm(x),
        lambda x: jnp.where(x > 0, jnp.diag(x) @ x, jnp.cumsum(x[::-1])),
        lambda x: jax.lax.cond(
            x[0] > 0, lambda: jnp.concatenate(jnp.split(x, [1])[::-1]), lambda: np.float32([1, 2, 3]) * x
        ),
    ],
)
def test_dissolving_a_function_keeps_its_values_and_slopes(function):
    states = np.random.default_rng(0).normal(size=(6, 3)).astype(np.float32)
    for form in (lambda f: f, jax.jacrev):
        dissolved, plain = (jax.jit(jax.vmap(form(own)))(states) for own in (in_scalars(function), function))
        assert np.allclose(dissolved, plain, atol=1e-5)
