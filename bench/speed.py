"""Bridges a second beside scalar and vectorised C on all cores, plain JAX and diffrax."""

import functools
import sys
import timeit

import jax
import jax.numpy as jnp
import numpy as np
from c_samplers import FOLDER, run_c, run_vector
from common import KEY, geometric_mean, seconds, show, timed
from paper_tables import REJECTIONS

import jaxbridge as jb
from jaxbridge._numerics.diagnostics import effective_sample_size
from jaxbridge._numerics.random import normal_pairs
from jaxbridge._runtime import in_threads, on_cpu, tuning
from jaxbridge._runtime.compiling import compiled
from jaxbridge._runtime.devices import core_count

from cases import plain_model

TRIES = 2**20 if on_cpu() else 2**22
ROUNDS = 3


def draw(name, start, end, count, method):
    return jb.sample_bridges(KEY, plain_model(name), start, end, 1, num_samples=count, method=method, progress=False)


def race(ours, theirs):
    """Our compile time, our draws, and two rates that were measured one after the other.

    A shared machine's speed drifts, so of several such pairs the one with the median ratio is kept.
    """
    turns = [(timed(ours), theirs()[0]) for _ in range(ROUNDS)]
    first, _, bridges = turns[0][0]
    rates = [(bridges.status.size / best, c_rate) for (_, best, _), c_rate in turns]
    rate, c_rate = sorted(rates, key=lambda pair: pair[0] / pair[1])[ROUNDS // 2]
    return max(first - bridges.status.size / rate, 0.0), bridges, rate, c_rate


def table_cases():
    for name, ends, rejections in (REJECTIONS[1], REJECTIONS[3]):
        for (start, end), rejection in zip(ends, rejections, strict=True):
            yield name, start, end, rejection


def with_mean(rows, *columns):
    """The rows, and the geometric means of these columns."""
    means = [geometric_mean([row[k] for row in rows]) if k in columns else "" for k in range(1, len(rows[0]))]
    return [*rows, ["geometric mean", *means]]


def default():
    rows = []
    for name, start, end, _ in table_cases():
        _, bridges, rate, c_rate = race(
            functools.partial(draw, name, start, end, TRIES, "auto"),
            functools.partial(run_vector, name, 0, 0, 1, TRIES),
        )
        rate *= float(bridges.info.effective_sample_size) / TRIES
        rows.append([f"{name} {start} → {end}", rate, c_rate, rate / c_rate])
    show(
        "The default: effective draws a second", ["case", "jaxbridge", "vector.c on 0 → 0", "ratio"], with_mean(rows, 3)
    )


def approximate():
    rows = []
    for name, start, end, rejection in table_cases():
        count = int(TRIES * (1 - rejection))
        _, _, rate, c_rate = race(
            functools.partial(draw, name, start, end, count, "approximate"),
            functools.partial(run_vector, name, start, end, 1, count),
        )
        scalar = run_c("baseline.c", name, start, end, count // 4)[0]
        rows.append([f"{name} {start} → {end}", rate, c_rate, rate / c_rate, scalar, rate / scalar])
    header = ["case", "jaxbridge", "vector.c", "ratio", "baseline.c", "ratio"]
    show("Approximate bridges a second", header, with_mean(rows, 3, 5))
    return rows[0][1]


def crossing():
    rows = []
    for name, start, end, count in [
        ("ornstein_uhlenbeck", 0, 0, 2**19),
        ("ornstein_uhlenbeck", -2, -2, 2**17),
        ("hyperbolic", 0, 1, 2**18),
    ]:
        compiling, bridges, rate, c_rate = race(
            functools.partial(draw, name, start, end, count, "crossing"),
            functools.partial(run_c, "crossing.c", name, start, end, count, FOLDER / "middles"),
        )
        # One estimator serves both sides.
        middles = bridges.by_chain()[..., 50], np.fromfile(FOLDER / "middles", np.float32).reshape(4, -1)
        ours, theirs = (
            r * float(effective_sample_size(x)) / x.size for r, x in zip((rate, c_rate), middles, strict=True)
        )
        means = ", ".join(f"{x.mean():.3f}" for x in middles)
        rows.append([f"{name} {start} → {end}", ours, theirs, ours / theirs, means, compiling])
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

    lanes, steps = tuning().walk_lanes, 100 * TRIES // tuning().walk_lanes
    noise = compiled(
        lambda seed: jax.lax.fori_loop(
            0, steps, lambda k, x: x + normal_pairs(seed, k, (lanes,)), jnp.zeros(lanes, complex)
        ),
        effort="full",
    )
    calls = [lambda: noise(np.ones(2, np.uint32)).block_until_ready()] * (core_count() if on_cpu() else 1)
    limit = 2 * lanes * steps * len(calls) / timed(lambda: in_threads(calls))[1]
    small = functools.partial(draw, "ornstein_uhlenbeck", 0, 0, 100, "approximate")
    figures = [
        ["normal draws a second, with nothing else", limit],
        ["share of that used by OU 0 → 0", rate * 200 / (1 - REJECTIONS[1][2][0]) / limit],
        ["a call for 100 bridges with new ends or parameters, ms", 1000 * min(seconds(small)[0] for _ in range(30))],
        ["the same with only a new key, ms", 1000 * min(timeit.repeat(small, number=1, repeat=30))],
    ]
    show("Limits", ["", ""], figures)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (default, approximate, crossing)}
    rates = {name: parts[name]() for name in sys.argv[1:] or parts}
    if not sys.argv[1:]:
        others(rates["approximate"])
