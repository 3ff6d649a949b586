"""Different intervals with one draw each, beside one pair of ends and C; and a jitted step of bridge matching."""

import shutil
import time

import jax
import jax.numpy as jnp
import numpy as np
from c_samplers import run_vector
from common import KEY, seconds, show, timed

import jaxbridge as jb
from jaxbridge._runtime import on_cpu

MODELS = {
    "ornstein_uhlenbeck": jb.Diffusion(lambda x, p: -0.5 * x, lambda x, p: 1.0),
    "double_well": jb.Diffusion(lambda x, p: p["a"] * x - x**3, lambda x, p: p["sigma"], {"a": 1.0, "sigma": 0.8}),
    "cir": jb.Diffusion(lambda x, p: 0.5 * (1 - x), lambda x, p: 0.95 * jnp.sqrt(x), domain=(0, None)),
}
RANDOM = np.random.default_rng(0)


def fresh_intervals(name, count):
    """CIR's ends are from its stationary law, whose shape of 1.11 is near Feller's limit of 1."""
    ends = RANDOM.gamma(0.95**-2, 0.95**2, (2, count)) if name == "cir" else RANDOM.normal(size=(2, count))
    return *ends, RANDOM.uniform(*((0.5, 1.5) if name == "ornstein_uhlenbeck" else (0.1, 4)), count)


def _rate(name, problems, samples):
    """The best of the calls after the first, and the share of doubtful bridges."""
    calls = [
        seconds(lambda own=own: jb.sample_bridges(KEY, MODELS[name], *own, num_samples=samples, progress=False).status)
        for own in problems
    ]
    return calls[0][1].size / min(own for own, _ in calls[1:]), np.mean([np.asarray(own) != 0 for _, own in calls])


def batches(count, source):
    """`source` is that of the rival, which is left out where its compiler is missing."""
    has_compiler, rows = shutil.which("nvcc" if source.endswith(".cu") else "cc"), []
    work = [("ornstein_uhlenbeck", "0 → 0 in 1", [(0, 0, 1)] * 6, count)]
    work += [(name, "different", [fresh_intervals(name, count) for _ in range(4)], 1) for name in MODELS]
    for name, kind, problems, samples in work:
        rate, doubtful = _rate(name, problems, samples)
        theirs, _, given_up = run_vector(name, *problems[-1], count, source) if has_compiler else [np.nan] * 3
        share = rate / rows[0][2] if rows else 1.0
        rows.append([name, kind, rate, share, f"{doubtful:.3%}", theirs, f"{given_up:.1%}", rate / theirs])
    header = ["model", "intervals", "bridges/s", "of one pair", "doubtful", source, "given up", "ratio"]
    show(f"{count:,} bridges of 100 steps, planning included", header, rows)
    return rows[0][2]


def _matching_step(is_planned):
    """The first call's seconds, a later one's on the clock and on the CPU in ms, and the drifts that are NaN."""
    model, began = MODELS["double_well"], time.perf_counter()
    extremes = np.linspace(-5, 5, 1024)
    plan = jb.plan_bridges(model, extremes, extremes, 1.0, at=[0.5], num_samples=1) if is_planned else None
    planning = time.perf_counter() - began

    @jax.jit
    def step(key):
        keys = jax.random.split(key, 4)
        (start, end), t = jax.random.normal(keys[0], (2, 1024)), jax.random.uniform(keys[1], (1024,), maxval=0.99)
        x = jb.sample_bridges(keys[2], model, start, end, 1.0, at=t[:, None], num_samples=1, plan=plan).paths[:, 0, 0]
        return x, jb.bridge_drift(keys[3], model, x, end, 1 - t, plan=plan)

    first, best, _ = timed(lambda: step(KEY))
    keys, began = list(jax.random.split(KEY, 50)), time.process_time()
    drifts = np.array([step(key)[1] for key in keys])
    return [
        planning + first,
        1000 * best,
        1000 * (time.process_time() - began) / len(keys),
        int(np.isnan(drifts).sum()),
    ]


def matching_step():
    rows = []
    for is_planned in (False, True):
        jax.clear_caches()
        rows.append(["yes" if is_planned else "no", *_matching_step(is_planned)])
    header = ["plan", "first call, s", "a step, ms", "CPU ms", "NaN in 51,200"]
    show("A jitted step: 1,024 fresh points of the double well's bridges, with their drifts", header, rows)


if __name__ == "__main__":
    matching_step()
    batches(2**18, "vector.c") if on_cpu() else batches(2**20, "vector.cu")
