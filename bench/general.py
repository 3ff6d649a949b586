"""Models with components or with time: beside Euler and the modified diffusion bridge, and as they grow."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import KEY, seconds, show, timed
from scipy import optimize, special

import jaxbridge as jb
from jaxbridge._general import drift_of, noise_matrix
from jaxbridge._numerics import applied, inverse_root, product, tagged_normals
from jaxbridge._runtime import compiled_for, in_scalars, in_threads

from general_cases import BRIDGES, LOG_LINEAR, log_linear_likelihood, log_linear_series, problem, reference_error

DRAWS, RIVAL_STEPS, BLOCK = 200_000, 100, 4000
LONG = ("lotka_volterra_long", "cell_differentiation", "maier_stein", "limit_cycle", "forced_double_well")


def log_normal(residual, covariance):
    _, inverse, log_determinant = inverse_root(covariance)
    return -log_determinant - (jnp.sum(applied(inverse, residual) ** 2) + len(residual) * np.log(2 * np.pi)) / 2


def euler_density(model, t, x, end, step):
    noise = noise_matrix(model, t, x)
    return log_normal(end - x - drift_of(model, t, x) * step, product(noise, noise.T) * step)


@compiled_for("steps", effort="full")
def modified_bridges(seed, model, start, end, t, duration, steps):
    """Durham and Gallant's (2002) log weights and paths, a lane for each row, with the library's own fast algebra."""
    step, (lanes, size) = duration / steps, start.shape

    def move(k, x, end, normals):
        x, left, now = jnp.stack(x), steps - k, t + k * step
        noise = noise_matrix(model, now, x)
        root, _, log_determinant = inverse_root(product(noise, noise.T) * step * (left - 1) / left)
        moved = x + (jnp.stack(end) - x) / left + applied(root, jnp.stack(normals))
        proposed = -log_determinant - (jnp.sum(jnp.stack(normals) ** 2) + size * np.log(2 * np.pi)) / 2
        return list(moved), euler_density(model, now, x, moved, step) - proposed

    def draw(k):
        return [tagged_normals(seed, k * size + i, jnp.arange(lanes, dtype=jnp.uint32)) for i in range(size)]

    def advance(state, k):
        moved, change = jax.vmap(in_scalars(move), (None, 0, 0, 0))(k, state[0], list(end.T), state[2])
        return (moved, state[1] + change, draw(k + 1)), moved

    (x, weights, _), paths = jax.lax.scan(advance, (list(start.T), jnp.zeros(lanes), draw(0)), jnp.arange(steps - 1))
    weights += jax.vmap(euler_density, (None, None, 0, 0, None))(model, t + duration - step, jnp.stack(x, 1), end, step)
    shown = jnp.stack([own[max(steps // 20, 1) - 1 :: max(steps // 20, 1)] for own in paths], -1).swapaxes(0, 1)
    return jnp.nan_to_num(weights, nan=-jnp.inf), jnp.concatenate([start[:, None], shown, end[:, None]], 1)


def rival(case):
    model, start, end, duration = problem(case)
    inputs = (
        model,
        *(np.tile(np.float32(x), (BLOCK, 1)) for x in (start, end)),
        1.0 * case["start_time"],
        1.0 * duration,
    )

    def block(number):
        return jax.device_get(modified_bridges(np.uint32([1, number]), *inputs, RIVAL_STEPS))

    blocks = in_threads([functools.partial(block, number) for number in range(DRAWS // BLOCK)])
    return [np.concatenate(own) for own in zip(*blocks, strict=True)]


def bridges():
    rows = []
    for case in [case for case in BRIDGES if case["model"] in (*LONG, "lotka_volterra", "seasonal_cir")]:
        (model, start, end, duration), clock = problem(case), {"start_time": case["start_time"]}
        draw = functools.partial(jb.sample_bridges, KEY, *problem(case), **clock, num_samples=DRAWS, num_steps=20)
        first, time, drawn = timed(draw, 2)
        density = jb.log_transition_density(KEY, *problem(case), **clock, num_samples=100_000)
        euler = euler_density(model, case["start_time"], jnp.array(start, float), jnp.array(end, float), duration)
        _, rival_time, (log_weights, paths) = timed(functools.partial(rival, case), 2)
        weights = special.softmax(log_weights.astype(float))
        resampled = paths[np.random.default_rng(0).choice(DRAWS, DRAWS, p=weights)]
        rates = float(drawn.info.effective_sample_size) / time, 1 / np.sum(weights**2) / rival_time
        densities = density, special.logsumexp(log_weights) - np.log(DRAWS), euler
        errors = [reference_error(own, case) for own in (drawn.paths, resampled)]
        row = [first, *rates, rates[0] / rates[1], *errors, *(float(x) - case["log_density"] for x in densities)]
        rows.append([f"{case['model']}, {duration}", *row])
    header = ["case, duration", "first call s", "effective/s", "MDB", "ratio", "error", "MDB", "log density error"]
    show(f"{DRAWS:,} bridges; errors of their law are in tolerances", [*header, "MDB", "Euler"], rows)


def fits():
    times, values = log_linear_series(500, 0.4)
    start, ends = LOG_LINEAR.with_params(a=3.0, s=0.2), np.float32([values[:-1], values[1:]])
    euler = jax.jit(lambda model: jax.vmap(euler_density, (None, None, 0, 0, None))(model, 0.0, *ends, 0.4).sum())

    def by_bridges(model):
        weights = modified_bridges(np.uint32([1, 2]), model, *ends.repeat(128, 1), 0.0, 0.4, 20)[0]
        return np.sum(special.logsumexp(np.asarray(weights, float).reshape(-1, 128), 1) - np.log(128))

    def maximum(likelihood):
        def loss(vector):
            return -float(likelihood(start.with_params(a=vector[0], s=abs(vector[1]))))

        best = optimize.minimize(loss, [3.0, 0.2], method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 1e-2})
        return np.abs(best.x), -best.fun

    exact, height = maximum(lambda model: log_linear_likelihood(*map(float, model.params.values()), times, values))
    first, time, fit = timed(lambda: jb.fit(KEY, start, times, values), 1)
    results = {"jaxbridge": (first, time, (np.array(list(fit.params.values())), fit.log_likelihood))}
    results["Euler"] = timed(lambda: maximum(euler), 1)
    results["MDB, 20 steps, 128 paths"] = timed(lambda: maximum(by_bridges), 1)
    errors = np.array(list(fit.standard_errors.values()))
    rows = [
        [name, *own[:2], np.abs((own[2][0] - exact) / errors).max(), own[2][1] - height]
        for name, own in results.items()
    ]
    header = ["likelihood", "first s", "again s", "worst estimate, standard errors off", "log-likelihood error"]
    show("The exponential of a linear pair, 500 transitions", header, rows)


def growth():
    def row(label, *interval):
        first, time, drawn = timed(lambda: jb.sample_bridges(KEY, *interval, num_samples=20_000, num_steps=20), 1)
        return [label, first, time, round(1 / (1 - float(drawn.info.rejection_rate))), bool(drawn.ok.all())]

    rows = []
    for size in (2, 5, 10, 20):
        ring = jb.Diffusion(lambda x, p: x - x**3 + (jnp.roll(x, 1) - x) / 2, lambda x, p: 0.7, dimension=size)
        rows.append(row(f"ring of {size} double wells, duration 1", ring, -np.ones(size), -np.ones(size) / 2, 1))
    rows += [row(f"ring of 20, duration 10, to {end}", ring, -np.ones(20), np.full(20, end), 10) for end in (-0.5, 1)]
    cycle = problem(next(case for case in BRIDGES if case["model"] == "limit_cycle"))[0]
    rows += [row(f"limit cycle, duration {own}", cycle, [1, 0], [0, 1], own) for own in (2, 8, 32, 128)]
    show("20,000 bridges of 20 steps", ["model", "first s", "again s", "proposals a row", "no doubt"], rows)


def data():
    rows = []
    for count in (200, 2000):
        series = log_linear_series(count, 0.4)
        likelihood = timed(functools.partial(jb.log_likelihood, KEY, LOG_LINEAR, *series, num_samples=256), 1)[1]
        seconds(fit := functools.partial(jb.fit, KEY, LOG_LINEAR, *series))
        rows.append([count, likelihood, seconds(fit)[0]])
    show(
        "Ten times the data",
        ["transitions", "log-likelihood s", "fit s"],
        [*rows, ["ratio", *np.divide(*rows[::-1])[1:]]],
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("bridges", "fits", "growth", "data"):
        globals()[name]()
