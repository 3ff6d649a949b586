"""The study of Section 4.2: integrated OU and CIR processes, 1,500 observations, three block lengths.

python bench/integrated.py [REPLICATES]
"""

import functools
import sys

import jax
import numpy as np
from common import KEY, seconds, show, timed

import jaxbridge as jb

from cases import PLAIN_CIR, PLAIN_OU

NOISE, EDGES = 1.25, np.arange(1501)
MODELS = {
    "OU": PLAIN_OU.with_params(theta=0.1, mu=2.0, sigma=0.5),
    "CIR": PLAIN_CIR.with_params(theta=0.2, mu=10.0, sigma=0.6),
}


def study(replicates):
    rows = []
    for name, model in MODELS.items():
        truth = np.array([*map(float, model.params.values()), NOISE])
        start = model.with_params({key: 2 * value for key, value in model.params.items()})
        series = [
            jb.simulate_integrated(jax.random.key(k), model, EDGES, noise_variance=NOISE)[0] for k in range(replicates)
        ]
        for length in (11, 21, 31):
            fit = functools.partial(
                jb.fit_integrated,
                KEY,
                start,
                EDGES,
                noise_variance=NOISE / 2,
                block_length=length,
                progress=False,
            )
            times, fits = zip(*(seconds(functools.partial(fit, values)) for values in series), strict=True)
            ratios = np.array([list(one.params.values()) for one in fits]) / truth - 1
            cells = [
                f"{bias:+.1%} ± {spread:.1%}"
                for bias, spread in zip(ratios.mean(0), ratios.std(0, ddof=1), strict=True)
            ]
            rows.append([name, length, *cells, sum(one.converged for one in fits), times[0], float(np.median(times))])
    header = [
        "model",
        "block",
        "theta",
        "mu",
        "sigma",
        "noise variance",
        "converged",
        "first fit, s",
        "median, s",
    ]
    show(f"Relative bias ± spread over {replicates} series", header, rows)


def sweep_cost():
    rows = []
    for count in (1500, 15_000):
        edges = np.arange(count + 1)
        values, _ = jb.simulate_integrated(KEY, MODELS["OU"], edges, noise_variance=NOISE, num_steps=8)
        smooth = functools.partial(
            jb.smooth_integrated,
            KEY,
            MODELS["OU"],
            edges,
            values,
            noise_variance=NOISE,
            num_samples=8,
            num_sweeps=100,
        )
        time = timed(smooth, repeats=1)[1]
        rows.append([count, 10 * time, time / (rows[0][1] / 10 if rows else time)])
    show("Milliseconds for a sweep of 8 chains", ["observations", "ms", "ratio"], rows)


if __name__ == "__main__":
    study(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
    sweep_cost()
