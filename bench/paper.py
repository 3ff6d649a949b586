"""Tables 1 to 4 and Figures 1 to 7 of Bladt and Sørensen (2014), into docs/paper.md and docs/figures."""

import functools
import itertools
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import paper_tables as printed
from common import HERE, markdown, timed
from printed_sampler import chain_draws, is_hit

import jaxbridge as jb

from cases import ou_bridge_law

DOCS = HERE.parent / "docs"
OU = jb.models.OrnsteinUhlenbeck(0.5)
HYPERBOLIC = jb.models.Hyperbolic()
FAST = jb.models.Hyperbolic(4.0, 2.0)
DRAWS = 25_000
KEYS = map(jax.random.key, itertools.count())


def draw(model, ends, method, duration=1, **options):
    return jb.sample_bridges(
        next(KEYS), model, *ends, duration, method=method, progress=False, **{"num_samples": DRAWS, **options}
    )


def panels(name, draw_panel, items, columns):
    figure, axes = plt.subplots(
        -(-len(items) // columns),
        columns,
        figsize=(3.6 * columns, 3.2 * -(-len(items) // columns)),
        layout="constrained",
        squeeze=False,
    )
    for ax, item in zip(axes.ravel(), items, strict=True):
        draw_panel(ax, *item)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=70)
    plt.close(figure)


def against_exact(ax, model, ends, point=50, method="approximate", **options):
    exact = draw(model, ends, "analytic" if model is OU else "ea1").paths[:, point]
    jb.plot.qq(draw(model, ends, method, **options).paths[:, point], exact, ax=ax)
    ax.set(
        title=f"{'OU' if model is OU else 'Hyperbolic'} {ends[0]} → {ends[1]}, t = {point / 100}",
        xlabel="exact",
        ylabel=method,
    )


def hit_or_corrected(ax, ends, corrected):
    if corrected:
        return against_exact(ax, OU, ends, method="crossing", num_hits=10)
    exact = np.asarray(draw(OU, ends, "analytic", num_samples=8 * DRAWS).paths)
    hit = exact[is_hit(np.random.default_rng(0), exact, True, False)]
    jb.plot.qq(draw(OU, ends, "approximate").paths[:, 50], hit[:, 50], ax=ax)
    return ax.set(title=f"OU {ends[0]} → {ends[1]}, t = 0.5", xlabel="exact, given a hit", ylabel="approximate")


def bias(ax, ends):
    law = ou_bridge_law(*ends, 1, 0.5)
    samples = {
        "as printed": chain_draws(0, *map(float, ends), stationary_start=False, between_points=False, steps=100)[:, 50],
        "corrected": draw(OU, ends, "crossing", num_samples=100_000).paths[:, 50],
    }
    levels = np.linspace(0.02, 0.98, 49)
    for label, sample in samples.items():
        ax.plot(levels, (np.quantile(sample, levels) - law.ppf(levels)) / law.std(), label=label)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(title=f"OU {ends[0]} → {ends[1]}, t = 0.5", xlabel="quantile level", ylabel="error, in deviations")
    ax.legend(frameon=False)


def rejection_table(number):
    name, all_ends, rejections = printed.REJECTIONS[number]
    model, rows = HYPERBOLIC if name == "hyperbolic" else OU, []
    for index, ends in enumerate(all_ends):
        _, time, bridges = timed(functools.partial(draw, model, ends, "approximate"), repeats=1)
        rows.append(
            [
                f"{ends[0]} → {ends[1]}",
                f"{bridges.info.rejection_rate:.2f} ({rejections[index]:.2f})",
                f"{1e7 * time / DRAWS:.0f}",
            ]
        )
        if model is OU:
            exact = np.asarray(draw(OU, ends, "analytic").paths)
            as_printed = 1 - is_hit(np.random.default_rng(0), exact, False, False).mean()
            corrected = 1 - jb.hit_probability(next(KEYS), OU, *ends, 1).probability
            rows[-1] += [f"{as_printed:.2f} ({printed.NOT_HIT[number][index]:.2f})", f"{corrected:.2f}"]
    return markdown(
        ["ends", "rejection", "ms for 10,000", "1 − π, printed auxiliary", "1 − π, corrected"][: len(rows[0])],
        rows,
    )


def duration_table():
    rows, times = [], []
    for duration, *theirs in zip(printed.DURATIONS, printed.CROSSING_REJECTIONS, printed.EA1_REJECTIONS, strict=True):
        rows.append([duration])
        times.append([])
        jobs = [("approximate", 10_000, round(100 * duration)), ("ea1", 10_000 if duration < 3 else 500, 10)]
        for (method, count, steps), known in zip(jobs, theirs, strict=True):
            _, time, bridges = timed(
                functools.partial(draw, FAST, (0, 0), method, duration, num_samples=count, num_steps=steps),
                repeats=1,
            )
            rate = float(bridges.info.rejection_rate)
            times[-1].append(time * 10_000 / count)
            rows[-1] += [f"{10_000 * rate / (1 - rate):,.0f} ({known:,})", times[-1][-1]]

    def cost(ax, column, title, scale):
        ax.plot(printed.DURATIONS, np.array(times)[:, column], "o-")
        ax.set(title=title, xlabel="duration", ylabel="seconds for 10,000 bridges", yscale=scale)

    panels("figure7", cost, [(0, "Crossing", "linear"), (1, "EA1", "log")], 2)
    return markdown(["duration", "crossing rejections", "s", "EA1 rejections", "s"], rows)


def figures():
    panels("figure1", against_exact, [(OU, (0, 0)), (HYPERBOLIC, (0, 0))], 2)
    panels("figure2", against_exact, [(OU, ends) for ends in printed.ENDS[1:]], 4)
    panels("figure3", against_exact, [(OU, (-2, 2))], 1)
    panels("figure4", against_exact, [(OU, ends, point) for point in (50, 10) for ends in printed.TAIL_ENDS], 4)
    panels(
        "figure5",
        hit_or_corrected,
        [(ends, corrected) for corrected in (False, True) for ends in printed.TAIL_ENDS],
        2,
    )
    chains = draw(OU, (-3, -2), "crossing", num_hits=10, thinning=1)
    panels(
        "figure6",
        lambda ax: jb.plot.autocorrelation(chains, lags=20, ax=ax).set(ylabel="autocorrelation at t = 0.5"),
        [()],
        1,
    )
    panels("bias", bias, [(ends,) for ends in [(0, 1), *printed.TAIL_ENDS]], 3)


if __name__ == "__main__":
    (DOCS / "figures").mkdir(exist_ok=True)
    tables = iter([*map(rejection_table, (1, 2, 3)), duration_table()])
    figures()
    page = DOCS / "paper.md"
    page.write_text(re.sub(r"(?m)(^\|.*\n)+", lambda _: next(tables) + "\n", page.read_text("utf-8")), "utf-8")
    print(f"Rewrote the tables of {page} and the figures beside it.")
