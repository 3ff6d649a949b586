"""The study of Section 4.2: integrated OU and CIR processes, 1,500 observations, three block lengths.

python bench/integrated.py [REPLICATES]
"""

import functools
import sys

import jax
import numpy as np
from common import KEY, seconds, show, timed
from scipy import linalg, stats

import jaxbridge as jb

from cases import PLAIN_CIR, PLAIN_OU, covariances, maximum

NOISE, EDGES, ONES = 1.25, np.arange(1501), np.ones(1500)
MODELS = {
    "OU": PLAIN_OU.with_params(theta=0.1, mu=2.0, sigma=0.5),
    "CIR": PLAIN_CIR.with_params(theta=0.2, mu=10.0, sigma=0.6),
}


def exact_maximum(values, guess):
    """The maximum of the integrated OU process's Gaussian likelihood, and its standard errors."""

    def log_likelihood(theta, mu, sigma, noise):
        # The values less exp(-theta) times their predecessors have a tridiagonal covariance.
        (variance, covariance), decay = next(covariances(EDGES[:3], EDGES[:1], theta, sigma))[0], np.exp(-theta)
        variance, centred = variance + noise, values - mu
        bands = np.outer([(1 + decay**2) * variance - 2 * decay * covariance, covariance - decay * variance], ONES)
        bands[0, 0] = variance
        factor = linalg.cholesky_banded(bands, lower=True)
        whitened = linalg.solve_banded((1, 0), factor, centred - decay * np.append(0, centred[:-1]))
        return stats.norm.logpdf(whitened).sum() - np.log(factor[0]).sum()

    return maximum(log_likelihood, guess)[:2]


def bias_and_spread(estimates, truth):
    ratios = estimates / truth - 1
    return [f"{bias:+.1%} ± {spread:.1%}" for bias, spread in zip(ratios.mean(0), ratios.std(0, ddof=1), strict=True)]


def study(replicates):
    rows = []
    for name, model in MODELS.items():
        truth = np.array([*map(float, model.params.values()), NOISE])
        start = model.with_params({key: 2 * value for key, value in model.params.items()})
        series = [
            jb.simulate_integrated(jax.random.key(k), model, EDGES, noise_variance=NOISE)[0] for k in range(replicates)
        ]
        if name == "OU":
            exact, errors = np.stack([exact_maximum(np.asarray(values, float), truth) for values in series], axis=1)
            rows.append([name, "exact maximum", *bias_and_spread(exact, truth), "", "", "", ""])
        for length in (11, 21, 31):
            options = {"noise_variance": NOISE / 2, "block_length": length, "progress": False}
            fit = functools.partial(jb.fit_integrated, KEY, start, EDGES, **options)
            times, fits = zip(*(seconds(functools.partial(fit, values)) for values in series), strict=True)
            estimates = np.array([list(one.params.values()) for one in fits])
            apart = np.max(np.abs(estimates - exact) / errors) if name == "OU" else ""
            converged = sum(one.converged for one in fits)
            rows.append(
                [name, length, *bias_and_spread(estimates, truth), apart, converged, times[0], np.median(times)]
            )
    header = ["model", "block", "theta", "mu", "sigma", "noise variance", "off the exact", "converged"]
    show(f"Relative bias ± spread over {replicates} series", [*header, "first fit, s", "median, s"], rows)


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
