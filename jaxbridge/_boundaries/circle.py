"""One period of a periodic model: its stationary law, and the windings that a move can have."""

from typing import NamedTuple

import numpy as np
from jax import lax

from .._numerics import find_cell, log_mean_exp_linear, running_sum
from .._runtime import Array, hybrid, log_sum_exp, on_host, xp
from .._scalar import sigma_at
from .._sde import Intervals, Model, period_of, wrapped
from .atlas import Atlas, even_window, make_atlas


@hybrid
def circle_atlas(model: Model) -> Atlas:
    return make_atlas(model, even_window(xp.asarray(period_of(model))))


def _stationary(circle: Atlas) -> tuple[Array, Array]:
    """The log density in Lamperti space at each node, and the mean number of turns in unit time.

    A net drift leaves a constant flux, so the density is the speed density times the scale of the next full turn.
    """
    lengths, log_speed, rise = xp.diff(circle.positions), circle.log_speed, circle.log_speed[-1] - circle.log_speed[0]
    log_scales = log_mean_exp_linear(-log_speed[:-1], -log_speed[1:]) + xp.log(lengths)
    accumulate = np.logaddexp.accumulate if on_host() else lax.cumlogsumexp
    passed, ahead = (xp.pad(accumulate(x), (1, 0), constant_values=-1e30) for x in (log_scales, log_scales[::-1]))
    log_density = log_speed + xp.logaddexp(passed - rise, ahead[::-1])
    log_total = log_sum_exp(xp.logaddexp(log_density[:-1], log_density[1:]) + xp.log(lengths / 2))
    flux = xp.sign(rise) * -xp.expm1(-xp.abs(rise)) * xp.exp(xp.maximum(-rise, 0) - log_total) / 2
    return log_density - log_total, flux


def turning_rate(circle: Atlas) -> Array:
    return _stationary(circle)[1]


def log_stationary_at(circle: Atlas, y: Array) -> Array:
    """The log density of these positions."""
    return xp.interp(y, circle.positions, _stationary(circle)[0])


@hybrid
def log_stationary_density(model: Model, x: Array) -> Array:
    circle, x = circle_atlas(model), wrapped(x, model.domain)
    return log_stationary_at(circle, circle.locate(model, x)) - xp.log(sigma_at(model, x))


@hybrid
def stationary_quantiles(model: Model, levels: Array) -> Array:
    circle = circle_atlas(model)
    density = xp.exp(_stationary(circle)[0])
    masses = (density[:-1] + density[1:]) * xp.diff(circle.positions) / 2
    below = running_sum(masses)
    cell = find_cell(below, levels)
    fraction = xp.clip((levels - below[cell]) / xp.maximum(masses[cell], 1e-30), 0, 1)
    return circle.states[cell] + fraction * xp.diff(circle.states)[cell]


class Windings(NamedTuple):
    """A move with the winding n goes from its start to its end plus n periods.

    Its log density is that of Brownian motion with the mean drift, to within `slack` and a constant.
    """

    usual: Array  # the nearest to the mean move
    likeliest: Array  # for that Brownian motion. It is not whole.
    precision: Array  # one over that motion's variance, in periods
    slack: Array
    start: Array  # within the period
    period: Array
    reach: Array  # how far beyond its ends a bridge may go

    def log_odds_bound(self, winding: Array, against: Array) -> Array:
        return self.precision * ((against - self.likeliest) ** 2 - (winding - self.likeliest) ** 2) / 2 + self.slack


@hybrid
def windings_of(model: Model, intervals: Intervals) -> Windings:
    circle, duration = circle_atlas(model), intervals.duration
    period, ends = xp.diff(xp.asarray(model.domain))[0], wrapped(intervals.ends, model.domain)
    places = xp.interp(ends, circle.states, circle.positions) / circle.span
    move = places[1] - places[0] + xp.round((intervals.change - (ends[1] - ends[0])) / period)
    precision, rise = circle.span**2 / duration, circle.log_speed[-1] - circle.log_speed[0]
    # The second term allows for a jump in the drift, which the potential does not show.
    slack = duration * xp.ptp(circle.potential) + xp.sqrt(duration) * xp.ptp(circle.drift)
    reach = period * (2 + xp.ceil(4 * xp.sqrt(duration) / circle.span))
    usual = xp.round(turning_rate(circle) * duration - move)
    return Windings(usual, rise / (2 * precision) - move, precision, slack, ends[0], period + 0 * duration, reach)
