"""Hidden states: the likelihood's variance for its time beside pypomp's particle filter, and growth with the data."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import KEY, peak_mebibytes, seconds, show, timed

import jaxbridge as jb
from jaxbridge._general import drift_of, noise_matrix

import hidden_cases as cases

RUNS, PEER_PARTICLES, PEER_STEPS = 16, 2048, 10


def pomp_of(case, first):
    """The same model by Euler's steps. `first(key)` draws the state at the first time."""
    import pypomp

    model, names = case.model, [f"x{i}" for i in range(len(case.model.names))]
    law = case.observation.bound(model)

    def rinit(theta_, key, covars, t0):
        return dict(zip(names, first(key), strict=True))

    def rproc(X_, theta_, key, covars, t, dt):
        x = jnp.stack([X_[name] for name in names])
        noise = noise_matrix(model, 0.0, x)
        kick = jnp.sum(noise * jax.random.normal(key, noise.shape[1:]), 1)
        x += drift_of(model, 0.0, x) * dt + kick * jnp.sqrt(dt)
        return dict(zip(names, jnp.abs(x) if np.isfinite(model.domain).any() else x, strict=True))

    def dmeas(Y_, X_, theta_, covars, t):
        y = jnp.atleast_1d(Y_["y"])
        return law.log_density(jnp.nan_to_num(y), ~jnp.isnan(y), jnp.stack([X_[name] for name in names]), model.params)

    table, theta = pd.DataFrame({"y": case.values}, case.times.astype(float)), pypomp.PompParameters({"unused": 0.0})
    return pypomp.Pomp(
        ys=table,
        theta=theta,
        statenames=names,
        t0=case.times[0] - 1e-6,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=PEER_STEPS,
    )


def normal_draw(mean, variance):
    return lambda key: mean + np.sqrt(variance) * jax.random.normal(key, np.shape(mean))


def peer_runs(case, first):
    pomp = pomp_of(case, first)

    def run():
        pomp.pfilter(PEER_PARTICLES, key=KEY, reps=RUNS, thresh=0.5)
        return np.ravel(pomp.results_history[-1].logLiks)

    _, time, heights = timed(run, 1)
    return time / RUNS, heights


def our_runs(case, method):
    plan = jb.plan_likelihood(*case.data, **case.options, method=method)
    planning = seconds(lambda: jb.plan_likelihood(*case.data, **case.options, method=method))[0]
    keys = jax.random.split(KEY, RUNS)
    time, heights = seconds(lambda: [jb.log_likelihood(key, *case.data, **case.options, plan=plan) for key in keys])
    return planning, time / RUNS, np.array(heights, float)


def against_the_peer():
    well, outbreak = cases.noisy_double_well(), cases.epidemic()
    draws = well.model.sample_stationary(KEY, 2**16)
    problems = {
        "double well, 600 rows": (well, lambda key: jax.random.choice(key, draws, (1,))),
        "sunspots in curved variables, 309": (
            cases.sunspots(curved=True),
            normal_draw(np.array([2.0, 0]), np.array([0, 1])),
        ),
        "FitzHugh-Nagumo, 300": (cases.neuron(), normal_draw(np.array([-0.8, -0.2]), 0.05)),
        "SIR counts, 40": (
            outbreak._replace(times=outbreak.times[0], values=outbreak.values[0]),
            normal_draw(np.array([980.0, 20]), 0),
        ),
    }
    rows = []
    for name, (case, first) in problems.items():
        (planning, time, ours), (peer_time, theirs) = our_runs(case, "particles"), peer_runs(case, first)
        gain = theirs.var(ddof=1) * peer_time / ours.var(ddof=1)
        rows.append(
            [
                name,
                f"{ours.mean():.2f}",
                ours.std(ddof=1),
                time,
                planning,
                f"{theirs.mean():.2f}",
                theirs.std(ddof=1),
                peer_time,
                gain / time,
                gain / (time + planning),
            ]
        )
    header = [
        "case",
        "log-likelihood",
        "deviation",
        "s",
        "planning s",
        "pypomp's",
        "deviation",
        "s",
        "gain",
        "with planning",
    ]
    show("Guided particles beside pypomp: the gain is in variance times time", header, rows)


def one_size(name, rows):
    """Printed for the parent process: a repeated call's time, its error, and the peak memory."""
    case = cases.neuron(rows=rows) if name == "particles" else cases.counted(np.zeros(rows))
    if name != "particles":
        law = case.observation if name == "lattice" else jb.observe.Normal(lambda x, p: x, 0.3)
        case = cases.simulated(case.model, case.times, law, None, 0)
    _, time, (_, error) = timed(lambda: cases.height(case), 1)
    print(time, error, peak_mebibytes())


def growth():
    rows = []
    for name in ("kalman", "lattice", "particles"):
        commands = ([sys.executable, __file__, name, str(size)] for size in (1000, 10_000))
        small, large = (np.array(subprocess.check_output(own).split(), float) for own in commands)
        rows.append([name, small[0], large[0], large[0] / small[0], small[1], large[1], small[2], large[2]])
    header = [
        "filter",
        "s for 1,000 rows",
        "for 10,000",
        "ratio",
        "error for 1,000",
        "for 10,000",
        "peak MiB",
        "for 10,000",
    ]
    show("A log-likelihood with its planning, as the data grow", header, rows)


def volatilities():
    heston, rows = cases.index_prices(), []
    log_ou = cases.simulated(cases.volatile([0]).model, np.arange(946.0), heston.observation, None, 0)
    heston = heston._replace(model=jb.models.Heston(0.1, 1.0, 0.15, 0.2, -0.3))
    for name, case in (("Heston, 2,515 prices", heston), ("log-OU, 946", log_ou.off())):
        first, again, fit = timed(lambda case=case: jb.fit(KEY, *case.data, **case.options, progress=False), 1)
        rows.append([name, fit.filter, first, again, fit.converged, fit.log_likelihood_error])
    header = ["case", "filter", "first call, s", "again, s", "converged", "error"]
    show("Fits of a hidden volatility, from far starts", header, rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        one_size(sys.argv[1], int(sys.argv[2]))
    else:
        against_the_peer()
        growth()
        volatilities()
