"""Bridges across barriers in the plane: Müller and Brown's potential, and random models beside a grid solver."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import KEY, seconds, show

import jaxbridge as jb

from general_cases import TRANSITIONS, reference_error, transition
from plane_references import plane_bridges

DRAWS, MODELS, PAIRS = 20_000, range(200, 300), range(100, 113)  # The method was developed on seeds below 100.


def muller_brown():
    rows = []
    for name, case in TRANSITIONS.items():
        model, start, end, duration = transition(case)
        starts, ends = np.array([start, end])[:, None] + 0.1 * np.random.default_rng(0).normal(size=(2, 1024, 2))
        jax.clear_caches()
        one_time, one = seconds(lambda: jb.sample_bridges(KEY, model, start, end, duration, num_samples=DRAWS))  # noqa: B023
        density = jb.log_transition_density(KEY, model, start, end, duration) - case["log_density"]
        jax.clear_caches()
        time, many = seconds(lambda: jb.sample_bridges(KEY, model, starts, ends, duration, num_samples=16))  # noqa: B023
        rows.append([name, one_time, reference_error(one.paths, case), float(density), time, int((~many.ok).sum())])
    header = ["case", f"{DRAWS:,} of one pair, s", "error", "log density error", "16 of 1,024 pairs, s", "doubtful"]
    show("Müller-Brown, compilation included; errors of the law are in tolerances", header, rows)


def _drift(x, p):
    def energy(x):
        return jnp.sum(x**4) / 2 + p["heights"] @ jnp.exp(-jnp.sum(((x - p["places"]) / p["widths"]) ** 2, 1))

    force = -jax.grad(energy)(x)
    return force + p["swirl"] * jnp.array([-force[1], force[0]]) + p["spin"] * jnp.array([-x[1], x[0]])


def _random_case(random):
    """Five wells or hills in a bowl, with two kinds of rotation and correlated noise."""
    noise = np.exp(random.uniform(np.log(0.45), np.log(1.2))) * (np.eye(2) + random.uniform(-0.25, 0.25, (2, 2)))
    params = {
        "heights": random.uniform(-2.5, 1.5, 5),
        "places": random.uniform(-1.2, 1.2, (5, 2)),
        "widths": random.uniform(0.35, 0.9, (5, 2)),
        "swirl": random.choice([0, 0, 1]) * random.uniform(-1, 1),
        "spin": random.choice([0, 0, 1]) * random.uniform(-2, 2),
        "noise": noise,
    }
    model = jb.Diffusion(_drift, lambda x, p: p["noise"], params, dimension=2)
    return model, *random.uniform(-1.2, 1.2, (2, 2)), np.exp(random.uniform(np.log(0.3), np.log(6)))


def _solved(model, start, end, duration):
    """On ever finer grids, until two agree to a quarter of the tolerances. NaN if none do."""
    noise, before = np.asarray(model.params["noise"], float), None
    box = np.array([[-1, 1]] * 2) * (6 + 10 * np.linalg.norm(noise, 2) ** 2) ** 0.25
    for count in (56, 70, 88, 110, 138, 172, 216):
        answer = plane_bridges(jax.vmap(model.drift), noise, box, count, [start], [end], duration, 15)
        if before is not None and _error(*before, answer) < 0.25:
            return answer
        before = answer
    return np.full(3, np.nan)


def _error(log_density, mean, deviation, answer):
    misses = (log_density - answer[0]) / 0.05, (mean - answer[1]) / answer[2] / 0.06, (deviation / answer[2] - 1) / 0.04
    return np.abs(np.concatenate([np.ravel(x) for x in misses])).max()


def random_models():
    rows = []
    for seed in MODELS:
        case = _random_case(np.random.default_rng(seed))
        with warnings.catch_warnings(record=True, action="always") as caught:
            time, drawn = seconds(lambda: jb.sample_bridges(KEY, *case, num_samples=DRAWS, num_steps=2))  # noqa: B023
            density = float(jb.log_transition_density(KEY, *case, num_samples=100_000))
        middle = np.asarray(drawn.paths[:, 1], float)
        with np.errstate(invalid="ignore"):
            rows.append([time, _error(density, middle.mean(0), middle.std(0), _solved(*case)), bool(caught)])
    _summary(f"{DRAWS:,} bridges and the density of random models", rows)


def _summary(title, rows):
    times, errors, warned = np.array(rows).T
    silent = errors[(warned == 0) & ~np.isnan(errors)]
    row = [
        len(rows),
        np.isnan(errors).sum(),
        warned.sum(),
        np.sum(silent >= 1),
        silent.max(),
        np.median(times),
        times.max(),
    ]
    header = ["models", "no reference", "warned", "silent misses", "worst error of the rest", "median s", "longest s"]
    show(title, header, [row])


def _two_planes(x, p):
    return jnp.concatenate([_drift(x[:2], p), _drift(x[2:], p)])


def random_pairs():
    """Two copies of a random model have four components, and the law of one. Their noise is not correlated."""
    rows = []
    for seed in PAIRS:
        model, start, end, duration = _random_case(np.random.default_rng(seed))
        model = model.with_params(noise=np.diag(np.diag(model.params["noise"])))
        both = jb.Diffusion(_two_planes, lambda x, p: jnp.tile(jnp.diag(p["noise"]), 2), model.params, dimension=4)
        case = both, np.tile(start, 2), np.tile(end, 2), duration
        with warnings.catch_warnings(record=True, action="always") as caught:
            time, drawn = seconds(lambda: jb.sample_bridges(KEY, *case, num_samples=DRAWS // 2, num_steps=2))  # noqa: B023
        middle, answer = np.asarray(drawn.paths[:, 1], float).reshape(-1, 2), _solved(model, start, end, duration)
        with np.errstate(invalid="ignore"):
            rows.append([time, _error(answer[0], middle.mean(0), middle.std(0), answer), bool(caught)])
    _summary(f"{DRAWS // 2:,} bridges of two copies of random models", rows)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("muller_brown", "random_models", "random_pairs"):
        globals()[name]()
