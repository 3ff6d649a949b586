"""Time and error of a CIR fit beside pymle's estimators.

python bench/fitting.py [FEDFUNDS.csv] uses the federal funds rate of 1963 to 1998, as FRED serves it.
Without the file, it uses the Treasury bill rate that statsmodels ships.
"""

import contextlib
import functools
import io
import sys

import numpy as np
from common import KEY, show, timed
from pymle.core import TransitionDensity
from pymle.fit.AnalyticalMLE import AnalyticalMLE
from pymle.models import CIR
from statsmodels.datasets import macrodata

import jaxbridge as jb

from cases import PLAIN_CIR, cir_log_density, exact_fit, exact_series

GUESS = {"theta": 0.6, "mu": 0.03, "sigma": 0.2}


def with_pymle(density, times, values):
    with contextlib.redirect_stdout(io.StringIO()):
        density = getattr(TransitionDensity, density)(CIR())
    estimator = AnalyticalMLE(
        values,
        [(0.001, 5), (0.001, 1), (0.001, 1)],
        float(times[1]),
        density,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        return estimator.estimate_params(np.array(list(GUESS.values()))).params


def with_jaxbridge(model, times, values):
    return np.array(list(jb.fit(KEY, model.with_params(GUESS), times, values, progress=False).params.values()))


def compare(times, values):
    exact, errors, _ = exact_fit(cir_log_density, times, values, [0.2, 0.07, 0.07])
    fits = {
        "jaxbridge, plain Diffusion": functools.partial(with_jaxbridge, PLAIN_CIR),
        "jaxbridge, catalogue": functools.partial(with_jaxbridge, jb.models.CIR()),
    }
    fits |= {
        f"pymle {name}": functools.partial(with_pymle, f"{name}Density")
        for name in ("ShojiOzaki", "Euler", "Kessler", "AitSahalia")
    }
    rows = []
    for name, fit in fits.items():
        first, best, estimates = timed(functools.partial(fit, times, values), repeats=3)
        rows.append([name, float(estimates[0]), float(np.max(np.abs(estimates - exact) / errors)), first, best])
    rows = [[*row, row[-1] / rows[2][-1]] for row in rows]
    header = [
        "estimator",
        "theta",
        "worst error, in standard errors",
        "first call, s",
        "again, s",
        "over Shoji-Ozaki",
    ]
    show(f"CIR on {len(values)} rates; the exact theta is {exact[0]:.3f}", header, rows)


def growth():
    rows = []
    for count in (2000, 20_000):
        times = np.arange(count) / 12
        fit = functools.partial(with_jaxbridge, PLAIN_CIR, times, exact_series("cir", 0, times, 0.2, 0.07, 0.05))
        time = timed(fit, repeats=1)[1]
        rows.append([count, time, time / (rows[0][1] if rows else time)])
    show("Seconds for a fit against its length", ["observations", "s", "ratio"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        compare(*jb.read_series(sys.argv[1], first="1963", last="1998", scale=0.01, step=1 / 12))
    else:
        compare(np.arange(192) / 4, macrodata.load_pandas().data.tbilrate.to_numpy()[:192] / 100)
    growth()
