"""The default against the paper's samplers inside inference, in time and error, as the observations move apart.

python bench/spacing.py [fits posteriors integrals] runs some of the tables.
"""

import functools
import sys
import warnings

import numpy as np
from common import KEY, seconds, show

import jaxbridge as jb

from cases import PLAIN_OU, POSITIVE, exact_series, gaussian_series, gaussian_smoother, regression_fit

METHODS, TRUTH = ("auto", "crossing", "approximate"), {"theta": 1.0, "mu": 2.0, "sigma": 0.7}
WELL = jb.Diffusion(
    lambda x, p: p["a"] * x - x**3, lambda x, p: p["sigma"], {"a": 1.0, "sigma": 0.8}, {"sigma": POSITIVE}
)


def again(function, *inputs, rehearsal, **options):
    """The time and the result of a call, after one that has compiled it, with the options of `rehearsal`."""
    with warnings.catch_warnings(action="ignore"):
        function(KEY, *inputs, **options | rehearsal)
    return seconds(functools.partial(function, KEY, *inputs, **options))


def fits():
    rows = []
    for spacing in (0.02, 0.1, 0.5, 1.0, 2.0):
        times = np.arange(500) * spacing
        values = exact_series("ou", 0, times, **TRUTH)
        exact, errors, _ = regression_fit(values, spacing)
        counts = []
        rows.append(row := [spacing])
        for method in METHODS:
            options = {"method": method, "progress": False, "rehearsal": {"max_iterations": 1}}
            time, fit = again(jb.fit, PLAIN_OU, times, values, **options)
            error = float(np.max(np.abs(list(fit.params.values()) - exact) / errors))
            row += [time, error if fit.converged else "fails"]
            counts.append(fit.num_handed_over)
        row += [row[3] / row[1], counts[1]]
    header = [f"{method}, {what}" for method in METHODS for what in ("s", "error")]
    show("fit, errors in standard errors", ["theta × spacing", *header, "crossing / auto", "handed over"], rows)


def posteriors():
    rows = []
    cases = [("OU", PLAIN_OU.with_params(TRUTH), spacing) for spacing in (0.1, 0.5, 2.0)]
    for name, model, spacing in cases + [("double well", WELL, spacing) for spacing in (0.5, 2.0, 4.0)]:
        times = np.arange(100) * spacing
        values = jb.simulate(KEY, model, 1.0, times)[0]
        priors = {key: jb.NormalPrior(float(value), 0.3) for key, value in model.params.items()}
        options = {"priors": priors, "num_samples": 4000, "num_chains": 2, "progress": False}
        options["rehearsal"] = {"num_samples": 2, "burn_in": 0}
        found = [again(jb.sample_posterior, model, times, values, method=m, **options) for m in METHODS[:2]]
        rates = [min(map(float, one.effective_sample_size.values())) / time for time, one in found]
        ours, theirs = (one.samples for _, one in found)
        apart = max(abs(ours[key].mean() - theirs[key].mean()) / theirs[key].std() for key in ours)
        rows.append([name, spacing, *rates, rates[1] / rates[0], float(apart), found[1][1].num_handed_over])
    header = ["model", "spacing", "auto", "crossing", "crossing / auto", "means apart, in deviations", "handed over"]
    show("sample_posterior, effective draws a second", header, rows)


def integrals():
    rows, draws, model = [], 400, PLAIN_OU.with_params(TRUTH)
    for spacing in (0.1, 0.5, 2.0):
        edges, noise = np.arange(101) * spacing, (0.5 * spacing) ** 2
        values = gaussian_series(0, edges, *TRUTH.values(), noise)
        rows.append(row := [spacing])
        for method in METHODS:
            options = {"noise_variance": noise, "num_samples": draws, "method": method, "rehearsal": {"num_samples": 8}}
            time, sample = again(jb.smooth_integrated, model, edges, values, **options)
            mean, variance = gaussian_smoother(edges, values, sample.times, *TRUTH.values(), noise)
            row += [time, float(np.sqrt(np.mean((sample.mean - mean) ** 2 / variance) * draws))]
        row.append(row[3] / row[1])
    header = [f"{method}, {what}" for method in METHODS for what in ("s", "error")]
    show("smooth_integrated, errors in Monte Carlo errors", ["theta × spacing", *header, "crossing / auto"], rows)


if __name__ == "__main__":
    warnings.simplefilter("default")
    for table in sys.argv[1:] or ["fits", "posteriors", "integrals"]:
        {"fits": fits, "posteriors": posteriors, "integrals": integrals}[table]()
