"""The automatic choice beside each fixed method, cost against duration, and mixed batches.

python bench/methods.py [METHOD ...] compares with those fixed methods only.
"""

import functools
import sys
import warnings

import numpy as np
from common import KEY, show, timed

import jaxbridge as jb

from cases import BRIDGES, label, plain_model, problem, reference_error

FIXED = sys.argv[1:] or ["guided", "table", "lattice", "crossing", "ea1"]
DRAWS, PILOT = 200_000, 4096


def draw(inputs, method, count, steps=20):
    options = {"max_tries": 5000} if method == "ea1" else {}  # on a long interval it would run for hours
    return jb.sample_bridges(KEY, *inputs, num_samples=count, num_steps=steps, method=method, progress=False, **options)


def effective_rate(inputs, method):
    """Thousands of effective draws a second, and the draws; a dash for a method that refuses or is in doubt."""
    try:
        _, time, bridges = timed(functools.partial(draw, inputs, method, PILOT), repeats=1)
        if time < 0.1 or method in ("auto", "table", "lattice"):  # the slow ones are measured on the pilot alone
            _, time, bridges = timed(functools.partial(draw, inputs, method, DRAWS), repeats=2)
    except (ValueError, jb.AccuracyWarning):
        return "–", None
    return float(bridges.info.effective_sample_size) / time / 1000, bridges


def choices():
    rows = []
    for case in BRIDGES:
        rate, bridges = effective_rate(problem(case), "auto")
        fixed = [effective_rate(problem(case), method)[0] for method in FIXED]
        best = max(value for value in fixed if value != "–")
        rows.append(
            [
                label(case),
                bridges.info.method,
                reference_error(bridges.paths, case),
                rate,
                *fixed,
                rate / best,
            ]
        )
    header = ["case", "auto chose", "error / tolerance", "auto", *FIXED, "auto / best"]
    show("Thousands of effective draws a second", header, rows)


def durations():
    rows = []
    for duration in (0.5, 2.5, 10, 50):
        inputs, row = (plain_model("hyperbolic_fast"), 0, 0, duration), [duration]
        for method in ("auto", "crossing", "ea1"):
            try:
                row.append(
                    timed(functools.partial(draw, inputs, method, 2048, int(20 * duration)), repeats=1)[1] * 1000
                )
            except (ValueError, jb.AccuracyWarning):
                row.append("gives up")
        rows.append(row)
    show(
        "Milliseconds for 2,048 bridges of Table 4, shown every 0.05",
        ["duration", "auto", "crossing", "ea1"],
        rows,
    )


def mixed_batch():
    random = np.random.default_rng(0)
    start, duration = random.standard_normal(100_000), random.uniform(0.05, 1, 100_000)
    easy = np.array([start, start + np.sqrt(duration) * random.standard_normal(100_000), duration])
    hard = np.array([[-6, -3, 0, 5, 1], [-6, 3, 0, -5, 1], [10, 20, 50, 8, 30]])
    batches = [easy, hard, np.insert(easy, [5, 500, 5000, 50_000, 90_000], hard, axis=1)]
    times = [
        timed(functools.partial(draw, (plain_model("ornstein_uhlenbeck"), *batch), "auto", 1), repeats=2)[1]
        for batch in batches
    ]
    show(
        "Seconds for 100,000 easy triples and 5 hard ones",
        ["easy", "hard", "together", "ratio"],
        [[*times, times[2] / sum(times[:2])]],
    )


if __name__ == "__main__":
    warnings.simplefilter("error", jb.AccuracyWarning)
    choices()
    durations()
    mixed_batch()
