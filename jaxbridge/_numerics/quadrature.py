"""Gauss-Legendre quadrature on meshes that are fine near their ends, whatever the scale."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._runtime import Array, cumulative_sum, on_cpu, xp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_LOG_REACH = 60.0  # an endless mesh spans e^60 first steps


def integrate(function: Callable[[Array], Any], lower: Array, width: Array) -> Any:
    """The integrals of an elementwise `function` (or a tuple of them) over [lower, lower + width]."""
    nodes = ((_NODES + 1) / 2).reshape(-1, *[1] * xp.ndim(width))
    weights = (_WEIGHTS / 2).reshape(nodes.shape)
    values = function(lower + width * nodes)
    return jax.tree.map(lambda value: width * _sum_of_nodes(value * weights), values)


def _sum_of_nodes(terms: Array) -> Array:
    """Inside a user's `jit` on a CPU, jaxlib 0.10.2 may miscompile this sum over many intervals, but not additions."""
    return sum(terms[1:], terms[0]) if on_cpu() else xp.sum(terms, axis=0)


def running_sum(increments: Array) -> Array:
    """Zero, then the cumulative sums along the last axis."""
    return xp.pad(cumulative_sum(increments), [(0, 0)] * (increments.ndim - 1) + [(1, 0)])


def sum_outward(increments: Array) -> Array:
    """Cumulative sums that are zero at the middle node, so that huge far terms cost no precision."""
    left, right = xp.split(increments, 2)
    sums = running_sum(xp.stack([-left[::-1], right]))
    return xp.concatenate([sums[0, :0:-1], sums[1]])


def endless_mesh(origin: Array, first_step: Array, size: int) -> Array:
    """`size` nodes that leave `origin` geometrically, in the direction of `first_step`."""
    offsets = first_step * xp.exp(xp.linspace(0, _LOG_REACH, size - 1))
    return origin + xp.pad(xp.clip(offsets, -1e30, 1e30), (1, 0))


def graded_mesh(origin: Array, goal: Array, first_step: Array, last_gap: Array, size: int) -> Array:
    """`size` nodes from `origin` to within `last_gap` of `goal`, geometric near both."""
    gap = goal - origin
    log_gap = xp.log(xp.maximum(xp.abs(gap), 1e-37))
    logits = xp.linspace(
        xp.minimum(xp.log(first_step) - log_gap, -4), xp.maximum(log_gap - xp.log(last_gap), 0), size - 1
    )
    part = gap / (1 + xp.exp(xp.abs(logits)))
    return xp.concatenate([origin[None], xp.where(logits < 0, origin + part, goal - part)])


def log_mean_exp_linear(left: Array, right: Array) -> Array:
    """The log of the mean of exp(f) for f linear from `left` to `right`."""
    rise = xp.abs(right - left)
    steep = xp.maximum(rise, 0.05)
    correction = xp.where(rise > 0.05, xp.log(-xp.expm1(-steep) / steep), rise * (rise / 24 - 0.5))
    return xp.maximum(left, right) + correction


def log_cell_means(log_values: Array) -> Array:
    """The log mean of exp(f) over each cell, from f at cell edges and midpoints in turn.

    Exponential fits on the whole cell and on its halves are extrapolated, so steep f stay accurate.
    """
    left, middle, right = log_values[:-2:2], log_values[1::2], log_values[2::2]
    halves = xp.logaddexp(log_mean_exp_linear(left, middle), log_mean_exp_linear(middle, right)) - np.log(2)
    return halves + xp.clip(halves - log_mean_exp_linear(left, right), -1, 1) / 3
