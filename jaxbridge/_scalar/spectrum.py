"""How fast a model forgets its start (Section 2.2 of the paper)."""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .._numerics import log_mean_exp_linear
from .._runtime import hybrid
from .._sde import Model
from . import generator
from .chart import Chart, make_chart
from .measures import central_rays
from .window import find_window


def _tail_potential(model: Model) -> float:
    """Where the continuous spectrum begins: the potential's limit toward an end infinitely far away."""
    rays = central_rays(model)[1]
    limits = [np.inf]
    for distance, potential, last in zip(rays.distance, rays.potential, rays.last, strict=True):
        # Far out the derivatives overflow, so the limit is read while the potential is still sound.
        sound = np.flatnonzero((potential[: last * 3 // 4] != 0) & (np.abs(potential[: last * 3 // 4]) < 1e20))
        if distance[last] > 1.05 * distance[last * 9 // 10] and np.all(
            potential[:last] < 1e9 + 1e3 * abs(potential[0])
        ):
            limits.append(max(float(potential[sound[-1]]), 0.0) if len(sound) else 0.0)
    return min(limits)


@hybrid
def chart_gap(chart: Chart) -> float:
    """The second eigenvalue of the generator on the chart's lattice."""
    _, log_mass, log_flow = generator.masses_and_flows(generator.reflecting_line(chart))
    up, down = (np.exp(np.minimum(log_flow - masses, 50)) for masses in (log_mass[:-1], log_mass[1:]))
    # The chain on edges has the same spectrum without the zero, so a tiny gap is not lost beside it.
    return eigh_tridiagonal(
        up + down, np.sqrt(down[:-1] * up[1:]), eigvals_only=True, select="i", select_range=(0, 0), tol=1e-300
    )[0]


@hybrid
def spectral_gap(model: Model) -> float:
    """That eigenvalue, unless the continuous spectrum starts lower."""
    origin, _ = central_rays(model)
    endless = np.array([1e-6, 1e24])
    chart = make_chart(model, find_window(model, origin[None], endless, free=True), cells=8192)
    return max(min(float(chart_gap(chart)), _tail_potential(model)), 0.0)


@hybrid
def spectral_gap_bound(model: Model) -> float:
    """1 / (8 min over x of max(sup of phi^2 above x, sup of psi^2 below x)).

    In Lamperti space, phi and psi are the speed measure above and below a point over its density there.
    """
    rays = central_rays(model)[1]
    # Deeper in a tail, rounding swamps the density; the ratios have their limits by then.
    keep = rays.log_speed > rays.log_speed.max() - 2000
    log_speed = np.concatenate([rays.log_speed[0, keep[0]][:0:-1], rays.log_speed[1, keep[1]]])
    lengths = np.concatenate([rays.length[0, keep[0, 1:]][::-1], rays.length[1, keep[1, 1:]]])
    cells = log_mean_exp_linear(log_speed[:-1], log_speed[1:]) + np.log(lengths)
    log_psi = np.logaddexp.accumulate(cells)[:-1] - log_speed[1:-1]
    log_phi = np.logaddexp.accumulate(cells[::-1])[::-1][1:] - log_speed[1:-1]
    worst = np.maximum(np.maximum.accumulate(log_psi), np.maximum.accumulate(log_phi[::-1])[::-1])
    return float(np.exp(-2 * worst.min()) / 8)
