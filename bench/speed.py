"""Bridges a second beside scalar C on all cores, plain JAX and diffrax."""

import functools
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import HERE, KEY, geometric_mean, seconds, show, timed
from paper_tables import REJECTIONS

import jaxbridge as jb
from jaxbridge._numerics.backend import core_count, in_threads, on_cpu, tuning
from jaxbridge._numerics.compiling import compiled
from jaxbridge._numerics.diagnostics import effective_sample_size
from jaxbridge._numerics.random import normal_pairs

from cases import plain_model

TRIES = 300_000 if on_cpu() else 2_000_000


def run_c(folder, source, name, *arguments):
    program = folder / f"{source}_{name}"
    if not program.exists():
        flags = f"-O3 -march=native -ffast-math -fopenmp -DHYPERBOLIC={int(name == 'hyperbolic')}"
        subprocess.run(["cc", *flags.split(), HERE / f"{source}.c", "-o", program, "-lm"], check=True)
    return float(subprocess.check_output([program, *map(str, arguments)]).split()[0])


def draw(name, start, end, count, method):
    return jb.sample_bridges(KEY, plain_model(name), start, end, 1, num_samples=count, method=method, progress=False)


def approximate(folder):
    rows = []
    for name, ends, rejections in (REJECTIONS[1], REJECTIONS[3]):
        for (start, end), rejection in zip(ends, rejections, strict=True):
            count = int(2 ** np.round(np.log2(TRIES * (1 - rejection))))
            first, best, _ = timed(functools.partial(draw, name, start, end, count, "approximate"))
            c_rate = run_c(folder, "baseline", name, start, end, count)
            rows.append(
                [
                    f"{name} {start} → {end}",
                    count / best,
                    c_rate,
                    count / best / c_rate,
                    max(first - best, 0.0),
                ]
            )
    total = ["geometric mean", "", "", geometric_mean([row[3] for row in rows]), ""]
    show("Approximate bridges a second", ["case", "jaxbridge", "C", "ratio", "compile s"], [*rows, total])
    return rows[0][1]


def crossing(folder):
    rows = []
    for name, start, end in [
        ("ornstein_uhlenbeck", 0, 0),
        ("ornstein_uhlenbeck", -2, -2),
        ("hyperbolic", 0, 1),
    ]:
        count = 2**17
        first, best, bridges = timed(functools.partial(draw, name, start, end, count, "crossing"))
        c_rate = run_c(folder, "crossing", name, start, end, count // 2, folder / "middles")
        middles = np.fromfile(folder / "middles", np.float32).reshape(4, -1)
        ours, theirs = (
            float(bridges.info.effective_sample_size) / best,
            c_rate * float(effective_sample_size(middles)) / middles.size,
        )
        means = f"{bridges.paths[:, 50].mean():.3f}, {middles.mean():.3f}"
        rows.append([f"{name} {start} → {end}", ours, theirs, ours / theirs, means, max(first - best, 0.0)])
    show(
        "Exact crossing: effective draws a second",
        ["case", "jaxbridge", "C", "ratio", "midpoint means", "compile s"],
        rows,
    )


def vmapped(keys):
    """The rejection loop as one would first write it."""

    def attempt(state):
        key, own = jax.random.split(state[0])
        _, walks = jax.lax.scan(lambda x, z: (0.995 * x + 0.1 * z,) * 2, jnp.zeros(2), jax.random.normal(own, (100, 2)))
        forward, backward = jnp.pad(walks, [(1, 0), (0, 0)]).T
        met = jnp.cumsum((forward - backward[::-1]) * backward[-1] >= 0) > 0
        return key, jnp.where(met, backward[::-1], forward), met[-1]

    return jax.vmap(lambda key: jax.lax.while_loop(lambda state: ~state[2], attempt, (key, jnp.zeros(101), False))[1])(
        keys
    )


def diffrax_paths(keys):
    import diffrax

    def solve(key):
        noise = diffrax.ControlTerm(lambda *_: 1.0, diffrax.UnsafeBrownianPath((), key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, _: -0.5 * x), noise)
        options = {"saveat": diffrax.SaveAt(steps=True), "max_steps": 101, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 0.01, 0.0, **options).ys

    return jax.vmap(solve)(keys)


def others(rate):
    keys, rows = jax.random.split(KEY, 20_000), [["jaxbridge", rate, 1.0]]
    for name, function in [
        ("vmapped rejection loop", vmapped),
        ("diffrax, unconditioned paths", diffrax_paths),
    ]:
        theirs = len(keys) / timed(functools.partial(jax.jit(function), keys))[1]
        rows.append([name, theirs, rate / theirs])
    show("OU 0 → 0, paths a second", ["", "rate", "jaxbridge's ratio"], rows)

    lanes, steps = tuning().lanes, 100 * TRIES // tuning().lanes
    noise = compiled(
        lambda seed: jax.lax.fori_loop(
            0, steps, lambda k, x: x + normal_pairs(seed, k, (lanes,)), jnp.zeros(lanes, complex)
        )
    )
    calls = [lambda: noise(np.ones(2, np.uint32)).block_until_ready()] * (core_count() if on_cpu() else 1)
    limit = 2 * lanes * steps * len(calls) / timed(lambda: in_threads(calls))[1]
    small = functools.partial(draw, "ornstein_uhlenbeck", 0, 0, 100, "approximate")
    figures = [
        ["normal draws a second, with nothing else", limit],
        ["share of that used by OU 0 → 0", rate * 200 / (1 - REJECTIONS[1][2][0]) / limit],
        ["a repeated call for 100 bridges, ms", 1000 * min(seconds(small)[0] for _ in range(30))],
    ]
    show("Limits", ["", ""], figures)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        easiest = approximate(Path(temporary))
        crossing(Path(temporary))
    others(easiest)
