"""Likelihoods without a plan, random effects, and many fits beside a loop of pymle's."""

import jax
import numpy as np
from common import KEY, peak_mebibytes, seconds, show, timed
from fitting import with_pymle

import jaxbridge as jb

from cases import PLAIN_CIR, cir_law

TIMES = np.arange(80) / 4


def series(count, theta=0.6, mu=0.05, sigma=0.1):
    random, rows = np.random.default_rng(0), [np.full(count, 0.05)]
    for step in np.diff(TIMES):
        rows.append(cir_law(rows[-1], step, theta, mu, sigma).rvs(random_state=random))
    return np.array(rows).T


def worst_error(estimates, exact):
    """In standard errors, over the closed form's fits that converged."""
    names, count = exact.names, len(estimates)
    errors = [
        (estimates[:, i] - exact.params[x][:count]) / exact.standard_errors[x][:count] for i, x in enumerate(names)
    ]
    return np.quantile(np.abs(errors).max(0)[exact.converged[:count]], [0.5, 1])


def many_fits():
    values, rows = series(10_000), []
    runs = [("plain Diffusion, first call", PLAIN_CIR, 1000), ("again", PLAIN_CIR, 1000), ("again", PLAIN_CIR, 10_000)]
    for name, model, count in [*runs, ("catalogue, first call", jb.models.CIR(), 1000)]:
        time, fits = seconds(
            lambda model=model, count=count: jb.fit_each(KEY, model, TIMES, values[:count], progress=False)
        )
        rows.append(
            [
                f"fit_each, {name}",
                count,
                time,
                np.stack([fits.params[x][:1000] for x in fits.names], 1),
                peak_mebibytes(),
            ]
        )
    for name in ("Euler", "ShojiOzaki", "AitSahalia"):
        time, estimates = seconds(
            lambda name=name: np.array([with_pymle(f"{name}Density", TIMES, x) for x in values[:100]])
        )
        rows.append([f"pymle {name}", 100, time, estimates, ""])
    table = [
        [x, n, time, time / n / (rows[0][2] / 1000), *worst_error(found, fits), memory]
        for x, n, time, found, memory in rows
    ]
    header = ["", "fits", "s", "a fit, over the first row", "median error", "worst error", "peak MiB"]
    show("CIR fits of 80 values; errors in standard errors", header, table)


def unplanned():
    values, model = series(2).ravel()[:150], PLAIN_CIR.with_params(theta=0.6, mu=0.05, sigma=0.1)
    data, rows = (np.arange(150) / 4, values), []
    for name, planned in (("without a plan", lambda: None), ("with a plan", lambda: jb.plan_likelihood(model, *data))):
        score = jax.jit(jax.value_and_grad(lambda model, plan: jb.log_likelihood(KEY, model, *data, plan=plan)))
        planning, plan = seconds(planned)
        first, best, _ = timed(lambda score=score, plan=plan: score(model, plan), 20)
        rows.append([name, planning + first, 1000 * best])
    show("The jitted value and gradient of 150 CIR values", ["", "first call, s", "again, ms"], rows)


def random_effects():
    random = np.random.default_rng(1)
    values = series(60, 2 * np.exp(0.5 * random.normal(size=60)), 0.05 * np.exp(0.3 * random.normal(size=60)))[:, :24]
    first, again, fit = timed(
        lambda: jb.fit(KEY, PLAIN_CIR, TIMES[:24], values, random=["theta", "mu"], progress=False), 1
    )
    show(
        "Two random effects in 60 CIR series of 24 values",
        ["first call, s", "again, s", "converged"],
        [[first, again, fit.converged]],
    )


if __name__ == "__main__":
    many_fits()
    unplanned()
    jax.clear_caches()
    random_effects()
