"""A first look: bridges beside their closed form, a fit beside the truth, and a picture."""

import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from .. import plot
from .._bridges import sample_bridges
from .._inference import fit
from .._paths import simulate
from .._plot import ORANGE
from .._runtime import Table
from ..models._catalogue import CIR
from ..models._diffusion import Diffusion

_RATE, _START, _END = 0.5, -2.0, -2.0


def run_demo(picture: Path, num_samples: int) -> None:
    key, device = jax.random.key(0), jax.devices()[0]
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    print(f"Running on {device.device_kind}. First calls compile, which takes some seconds.\n", flush=True)

    model = Diffusion(lambda x, p: -_RATE * x, lambda x, p: 1.0)
    truth = stats.norm((_START + _END) / (2 * np.cosh(_RATE / 2)), np.sqrt(np.tanh(_RATE / 2) / (2 * _RATE)))
    rows: list[list] = [["closed form", truth.mean(), truth.std(), ""]]
    for method in ("approximate", "auto"):
        for _ in range(2):  # the second call is timed without compilation
            began = time.perf_counter()
            bridges = sample_bridges(key, model, _START, _END, 1.0, num_samples=num_samples, method=method)
            centre = np.asarray(bridges.paths)[:, 50]
            rate = num_samples / (time.perf_counter() - began)
        label = "approximate" if method == "approximate" else f"exact ({bridges.info.method})"
        rows.append([label, centre.mean(dtype=float), centre.std(dtype=float), f"{rate:,.0f}"])
        plot.qq(centre, truth, label=label, ax=middle)
    title = f"Ornstein-Uhlenbeck bridges from {_START:g} to {_END:g} in time 1, at their middle"
    print(Table(title, ("", "mean", "deviation", "bridges a second"), rows).text(), end="\n\n", flush=True)
    plot.paths(bridges, ax=left).set_title("Exact bridges")
    middle.set_title("Their middle against the closed form")

    true, times = CIR(theta=0.5, mu=2.0, sigma=0.4), np.arange(1001) / 4
    values = simulate(jax.random.key(1), true, 2.0, times)[0]
    guess = Diffusion(
        true.drift, true.diffusion, {"theta": 1.5, "mu": 1.0, "sigma": 1.0}, true.constraints, true.domain
    )
    result = fit(jax.random.key(2), guess, times, values)
    rows = [
        [name, float(true.params[name]), result.params[name], result.standard_errors[name]] for name in result.names
    ]
    title = f"CIR fitted to {len(times)} simulated points by EM, without its closed form"
    print(Table(title, ("", "truth", "estimate", "std. error"), rows).text(), end="\n\n")
    states = np.linspace(values.min(), values.max(), 100)
    right.plot(states, true.drift(states), "--", color=ORANGE, label="true")
    plot.drift(result, ax=right).set_title("A fitted drift")

    figure.savefig(picture, dpi=110)
    print(f"Saved {picture}")
