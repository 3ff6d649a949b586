"""What compiles and what does not, what a long wait shows, and what fits in memory."""

import gc
import io
import os
import signal
import subprocess
import sys
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge._inference.samplers import gibbs
from jaxbridge._runtime import memory, progress, shaped_for, verbs

from cases import PLAIN_OU, exact_series, gaussian_series, no_compilation

KEY, long = jax.random.key(0), pytest.mark.long
CELL = """
model = jb.Diffusion(lambda x, p: -rate * pull(x) + p["a"], lambda x, p: 1.0, {"a": 0.0})
peaks = jb.sample_bridges(KEY, model, 0, 0, 1, num_steps=4, method="approximate", keep=lambda path: path.max()).paths
"""


def run_cell(**values):
    exec(CELL, scope := {"jb": jb, "KEY": KEY, "rate": 0.5, "pull": lambda x: jnp.tanh(x), **values})
    return scope


@pytest.mark.parametrize("method", ["guided", "analytic", "approximate", "lattice", pytest.param("ea1", marks=long)])
def test_other_counts_and_batches_compile_nothing(method):
    model = jb.models.OrnsteinUhlenbeck() if method == "analytic" else jb.models.Hyperbolic()
    jb.sample_bridges(KEY, model, 0, 0.5, 1, num_steps=20, method=method)
    with no_compilation():
        for batch, count in [((), 1), ((), 1234), ((), 50_000), ((3,), 70), ((2, 9), 3000)]:
            ends = np.linspace(0.3, 0.5, int(np.prod(batch))).reshape(batch)
            bridges = jb.sample_bridges(KEY, model, 0, ends, 1, num_samples=count, num_steps=20, method=method)
            paths = np.asarray(bridges.paths)
            assert paths.shape == (*batch, count, 21) and np.all(paths[..., -1] == np.float32(ends)[..., None])
            assert len(np.unique(paths[..., 8:12].reshape(-1, 4), axis=0)) == bridges.status.size


@pytest.mark.parametrize(
    "counts",
    [(1000, 300, 1234, 40_000), pytest.param((10, 1, 64), marks=long), pytest.param((100, 65, 256), marks=long)],
)
def test_crossing_compiles_once_for_each_class_of_counts(counts):
    jb.sample_bridges(KEY, PLAIN_OU, 0, 0.5, 1, num_samples=counts[0], num_steps=20, method="crossing")
    with no_compilation():
        for size, count in zip((3, 11, 1), counts[1:], strict=False):
            ends = np.linspace(0.3, 0.5, size)
            bridges = jb.sample_bridges(KEY, PLAIN_OU, 0, ends, 1, num_samples=count, num_steps=20, method="crossing")
            paths = np.asarray(bridges.paths)
            assert np.all(paths[..., -1] == np.float32(ends)[:, None]) and np.all(paths[..., 8:12].std(-1) > 0)
            assert np.all(np.asarray(bridges.info.effective_sample_size) > count / 4)


@pytest.mark.parametrize("verb", [jb.simulate, jb.log_transition_density, pytest.param(jb.hit_probability, marks=long)])
def test_other_verbs_compile_nothing_for_other_counts(verb):
    rest = ([0, 0.5, 1],) if verb is jb.simulate else (0.5, 1)
    verb(KEY, PLAIN_OU, 0, *rest, num_samples=1000)
    with no_compilation():
        for size, count in [(3, 70), (1, 5000)]:
            verb(KEY, PLAIN_OU, np.linspace(0, 0.3, size), *rest, num_samples=count)


@pytest.mark.parametrize("count", [5, 5000])
def test_simulated_blocks_are_independent_and_the_same_under_jit(count):
    def draw(key):
        return jb.simulate(key, PLAIN_OU, 0, [0, 0.1, 0.2], num_samples=count, substeps=1)

    paths = np.asarray(draw(KEY))
    np.testing.assert_allclose(jax.jit(draw)(KEY), paths, atol=1e-5)
    moves = np.diff(paths).T
    if count > 4096:
        assert np.abs(np.corrcoef([*moves[:, :2048], *moves[:, 2048:4096]]) - np.eye(4)).max() < 4 / np.sqrt(2048)


def test_small_calls_on_an_accelerator_share_a_program_too():
    with shaped_for("gpu"):
        jb.sample_bridges(KEY, PLAIN_OU, 0, 0.5, 1, num_steps=4)
        with no_compilation():
            jb.sample_bridges(KEY, PLAIN_OU, 0, [0.4, 0.5], 1, num_steps=4, num_samples=30_000)


def _fit(times, values):
    return jb.fit(KEY, PLAIN_OU, times, values), jb.log_likelihood(KEY, PLAIN_OU, times, values, num_samples=16)


def _closed_fit(times, values):
    return jb.fit(KEY, jb.models.OrnsteinUhlenbeck(), times, values), jb.simulate(KEY, PLAIN_OU, 0, times)


def _posterior(times, values):
    return jb.sample_posterior(KEY, PLAIN_OU, times, values, num_samples=len(times))


def _integrated(times, _):
    values = gaussian_series(0, 5 * times, 0.5, 0.0, 1.0, 0.01)
    return jb.smooth_integrated(KEY, PLAIN_OU, 5 * times, values, noise_variance=0.01, num_samples=8)


@pytest.mark.parametrize(
    "verb", [_fit, _closed_fit, pytest.param(_posterior, marks=long), pytest.param(_integrated, marks=long)]
)
def test_a_series_of_similar_length_compiles_nothing(verb):
    times = np.arange(1060) / 10
    values = exact_series("ou", 0, times, 0.5, 0.0, 1.0)
    verb(times[:1000], values[:1000])
    with no_compilation():
        for count in (950, 1060):
            verb(times[:count], values[:count])


def test_a_cell_that_is_run_again_compiles_nothing():
    first = run_cell()["peaks"]
    with no_compilation():
        assert np.array_equal(run_cell()["peaks"], first)


def test_the_same_code_with_other_values_is_another_model():
    class Settings:
        rate = 1.0

    def drift_of(**values):
        exec(CELL.splitlines()[1], scope := {"jb": jb, "rate": 1.0, "pull": lambda x: x, **values})
        return float(jax.jit(lambda model: model.drift(1.0))(scope["model"]))

    table, settings = np.array([1.0]), Settings()
    assert (drift_of(), drift_of(rate=2.0), drift_of(pull=lambda x: 3 * x), drift_of(pull=lambda x, k=4: k * x)) == (
        -1,
        -2,
        -3,
        -4,
    )
    for value in (5.0, 6.0):
        table[0] = settings.rate = value
        assert drift_of(pull=lambda x: table[0] * x) == drift_of(pull=lambda x: settings.rate * x) == -value


def test_a_global_that_changed_before_the_first_use_spoils_no_later_model():
    scope, drift = {"jb": jb, "rate": 7.0, "pull": abs}, jax.jit(lambda model: model.drift(1.0))
    exec(CELL.splitlines()[1], scope)
    scope["rate"] = 8.0
    assert drift(scope["model"]) == -8
    scope["rate"] = 7.0
    exec(CELL.splitlines()[1], scope)
    assert drift(scope["model"]) == -7


@long
def test_the_command_keeps_what_it_compiles(tmp_path):
    def compiled_anew(*flags):
        words = f"sample {tmp_path}/paths.npy --model ou --start 0 --end 1 --duration 1 --overwrite".split()
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_COMPILATION", "JAX_PERSISTENT"))}
        environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_EXPLAIN_CACHE_MISSES": "1"}
        done = subprocess.run(
            [sys.executable, "-m", "jaxbridge", *words, *flags], env=environment, capture_output=True, check=True
        )
        return b"PERSISTENT COMPILATION CACHE MISS for 'jit__draw_block'" in done.stderr

    compiled_anew("--no-cache")
    assert not (tmp_path / "jaxbridge").exists()
    assert compiled_anew() and not compiled_anew()


@pytest.mark.parametrize(("terminal", "asked"), [(True, True), (False, True), (True, False)])
def test_a_wait_shows_in_a_terminal_only(monkeypatch, terminal, asked):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    monkeypatch.setattr(stream, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "_DELAY", 0.01)
    monkeypatch.setattr(progress, "_TICK", 0.01)

    @verbs.verb
    def verb(progress):
        jax.monitoring.record_scalar(event := "/jax/core/compile/backend_compile_duration", 0.0)
        deadline = time.monotonic() + (10 if terminal and asked else 0.3)
        while "compiling" not in stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        jax.monitoring.record_event_duration_secs(event, 0.0)

    verb(progress=asked)
    assert "verb (compiling)" in stream.getvalue() if terminal and asked else not stream.getvalue()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_a_parent_control_group_is_found(tmp_path, line, file):
    for name, text in {
        "proc/self/cgroup": line,
        f"sys/fs/cgroup/{file}": "1000",
        "sys/fs/cgroup/memory.max": "max",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(memory._cgroup_limits(tmp_path)) == [1000]


def test_the_memory_check_counts_what_is_kept_and_what_is_being_drawn(monkeypatch):
    monkeypatch.setattr(memory, "_cgroup_limits", lambda: [2**30])
    with pytest.raises(ValueError, match="GiB of memory"):
        jb.sample_bridges(KEY, PLAIN_OU, 0, 0, 1, num_samples=2_000_000, keep=lambda path: 2 * path)
    with pytest.raises(ValueError, match="GiB of memory"), shaped_for("gpu"):
        jb.sample_bridges(KEY, PLAIN_OU, 0, 0, 1, num_samples=1_000_000)


def test_a_dropped_result_is_freed_without_collecting_garbage():
    """Otherwise a stream would hold many chunks at once."""
    gc.disable()
    tracemalloc.start()
    try:
        size = jb.sample_bridges(KEY, PLAIN_OU, 0, 0.5, 1, num_samples=1, num_steps=20).paths.nbytes * 10**6
        before, _ = tracemalloc.get_traced_memory()
        jb.sample_bridges(KEY, PLAIN_OU, 0, 0.5, 1, num_samples=10**6, num_steps=20)
        jax.device_put(0)  # JAX lets go of a NumPy array at its next call
        after, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert peak - before > size > 10 * (after - before)


SERIES, SYSTEM = (np.arange(10.0), np.sin(np.arange(10))), jb.models.MultivariateOU()
SEEN, EDGES = {"observation": jb.observe.Normal(lambda x, p: x, 0.3)}, (np.arange(11.0), SERIES[1])


@pytest.mark.parametrize(
    ("verb", "inputs", "options", "counts"),
    [
        (jb.sample_posterior, SERIES, {}, "num_samples num_chains burn_in num_steps"),
        (jb.sample_posterior, SERIES, SEEN, "num_samples"),
        (jb.forecast, (*SERIES, [11.0]), {}, "num_samples"),
        (jb.smooth, SERIES, SEEN, "num_samples num_steps"),
        (jb.impute, SERIES, {}, "num_samples num_steps"),
        (jb.simulate_observed, SERIES[:1], SEEN, "num_steps"),
        (jb.simulate, (0.0, SERIES[0]), {}, "num_samples substeps"),
        (jb.sample_bridges, (0, 0, 1), {}, "num_samples num_steps substeps burn_in thinning"),
        (jb.log_likelihood, SERIES, {}, "num_samples"),
        (jb.log_transition_density, (0, 0, 1), {}, "num_samples"),
        (jb.e_step, SERIES, {}, "num_samples"),
        (jb.hit_probability, (0, 0, 1), {}, "num_samples num_hits"),
        (jb.simulate_integrated, EDGES[:1], {}, "num_steps"),
        (jb.smooth_integrated, EDGES, {"noise_variance": 0.1}, "num_samples num_steps num_sweeps"),
        (jb.fit_integrated, EDGES, {}, "num_steps"),
    ],
)
def test_absurd_counts_are_refused_before_anything_is_allocated(verb, inputs, options, counts):
    for name in counts.split():
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match="GiB of memory|would not end"):
                verb(KEY, PLAIN_OU, *inputs, **options, **{name: 10**9 if name == "num_steps" else 10**12})
            assert tracemalloc.get_traced_memory()[1] < 10**8
        finally:
            tracemalloc.stop()


def test_so_are_the_steps_of_general_bridges():
    with pytest.raises(ValueError, match="GiB of memory"):
        jb.sample_bridges(KEY, SYSTEM, [0, 0], [0, 0], 1, num_steps=10**9)


def test_the_chains_hear_ctrl_c(monkeypatch, request):
    calls, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupting(*inputs, sweeps=gibbs.run_sweeps):
        calls.append(None)
        assert len(calls) < 100
        if len(calls) == 9:
            signal.raise_signal(signal.SIGINT)
        return sweeps(*inputs)

    monkeypatch.setattr(gibbs, "run_sweeps", interrupting)
    times = np.arange(100) / 2
    with pytest.raises(KeyboardInterrupt):
        jb.sample_posterior(
            KEY, jb.models.OrnsteinUhlenbeck(), times, exact_series("ou", 0, times, 0.5, 0.0, 1.0), num_samples=10**5
        )
    assert len(calls) <= 16
