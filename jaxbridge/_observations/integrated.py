"""Integrated observations: the integral of the path over each interval, plus normal noise (Section 4.2).

The filters read it off a running integral. For the paper's block sampler the same law lays its data out as `Integrals`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._runtime import Array, as_numbers, as_times, capacity, float_type
from .._sde import Model, in_years
from .exact import Series, paired_rows
from .normal import Normal
from .running import Integrating


class Integrals(NamedTuple):
    """One row for each interval, of one series after another."""

    duration: Array
    integral: Array
    seen: Array  # 1, or 0 for a missing observation
    noise_scale: Array  # the noise variance of the integral over that of the observation
    opens: Array  # 1 where a series begins
    closes: Array
    linked: Array  # 0 for a filler row, between two series or after the last

    def free_nodes(self, nodes: int) -> Array:
        """(rows, nodes): 1 at those nodes of filler rows that belong to no series. A shared end counts once."""
        place, alone = jnp.arange(nodes), 1 - jnp.append(self.linked[1:], 0)
        return (1 - self.linked)[:, None] * jnp.where(place == nodes - 1, alone[:, None], place > 0)


def as_integrated_series(edges: Any, values: Any) -> list[Series]:
    series = []
    for label, (own_edges, own_values) in paired_rows(edges, values):
        one = Series(
            as_times(f"edges{label}", in_years(own_edges)), as_numbers(f"values{label}", own_values, allow_nan=True)
        )
        if one.values.ndim != 1 or len(one.times) != len(one.values) + 1:
            raise ValueError(
                f"{one.values.size} values need {one.values.size + 1} edges (n + 1: the start of the first interval, "
                f"and the end of each), but edges{label} has {len(one.times)}."
            )
        if np.isnan(one.values).all():
            raise ValueError(f"Every entry of values{label} is missing (NaN).")
        series.append(one)
    return series


class Integrated(Integrating, Normal):
    r"""The integral of a function of the path since the time before, plus normal noise.

    .. math:: y_j = \int_{t_{j-1}}^{t_j} f(X_t, p)\,dt + s\,\varepsilon_j

    A series begins with the start of its first interval, whose value is NaN. Unlike `fit_integrated`, it serves models
    with components or time, and any first state.

    Args:
        integrand: The function f of the state and the parameters. It gives a number, or one for each column.
        deviation: Of the noise: numbers, which may be 0, or a function of (x, p) that does not use x.
        averages: The values are averages over their intervals, not integrals.

    Raises:
        ValueError: If `integrand` is no function, the deviation is negative or depends on the state, the first value is
            not NaN, or the model absorbs or wraps around.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> means, model = jb.observe.Integrated(lambda x, p: x, 0.1, averages=True), jb.models.OrnsteinUhlenbeck()
        >>> values, _ = jb.simulate_observed(jax.random.key(0), model, [0, 1, 2], observation=means)
        >>> np.isnan(values).tolist()
        [True, False, False]
    """

    def __init__(self, integrand: Callable[..., Any], deviation: Any, *, averages: bool = False) -> None:
        super().__init__(integrand, deviation)
        self.averages, self.label = bool(averages), "averages" if averages else "integrals"

    def _bind(self, model: Model, row_shape: tuple[int, ...] | None) -> None:
        super()._bind(model, row_shape)
        if not self.is_even:
            raise ValueError("The deviation of Integrated cannot depend on the state. Use only the parameters.")
        self.is_gaussian, self.running = True, self.columns

    def integrand(self, x: Array, params: Any) -> Array:
        return super().mean(x, params)

    def mean(self, x: Array, params: Any) -> Array:
        return x[-self.running :]

    def deviation(self, x: Array, params: Any) -> Array:
        return super().deviation(x[: -self.running], params)

    def as_averages(self, series: list[Series]) -> list[Series]:
        """For series of edges and values."""
        return [Series(edges, values if self.averages else values / np.diff(edges)) for edges, values in series]

    def of_path(self, edges: np.ndarray, path: np.ndarray) -> np.ndarray:
        """Without noise, by the trapezoid rule, from the integrand on equally many even steps in each interval."""
        means = ((path[1:] + path[:-1]) / 2).reshape(len(edges) - 1, -1).mean(1)
        return means * (1 if self.averages else np.diff(edges))

    def table(self, series: list[Series]) -> Integrals:
        """The series one after another, with a filler row between two, and more up to a shared length."""
        rows = []
        for edges, values in series:
            duration, index = np.diff(edges), np.arange(len(values))
            scale = duration if self.averages else np.ones_like(duration)
            edge_marks = index == 0, index == index[-1], index >= 0
            columns = Integrals(duration, np.nan_to_num(values) * scale, ~np.isnan(values), scale**2, *edge_marks)
            rows += [np.array(columns, np.float64), np.array(Integrals(duration[-1], 0, 0, 1, 0, 0, 0))[:, None]]
        table = np.hstack(rows[:-1])
        filler = np.array(Integrals(np.median(table[0]), 0, 0, 1, 0, 0, 0))[:, None]
        fillers = np.repeat(filler, capacity(table.shape[1], close=True) - table.shape[1], axis=1)
        return Integrals(*np.hstack([table, fillers]).astype(float_type()))


def check_averages(model: Model, data: Integrals) -> tuple[np.ndarray, np.ndarray]:
    """The observed averages, and those of them that lie inside the domain. Noise may put a few outside."""
    averages = (data.integral / data.duration)[data.seen > 0]
    inside = averages[(averages > model.domain[0]) & (averages < model.domain[1])]
    if len(inside) < len(averages) / 4:
        raise ValueError(
            f"Most observed averages lie outside the model's domain {model.domain}. Check the model, and averages=."
        )
    return averages, inside


def rough_states(model: Model, data: Integrals) -> np.ndarray:
    """The observed averages at the ends of the intervals, kept clear of the ends of the domain."""
    seen = data.seen > 0
    times = np.pad(np.cumsum(data.duration, dtype=np.float64), (1, 0))
    averages, inside = check_averages(model, data)
    limits = np.quantile(inside, np.where(np.isfinite(model.domain), [0.03, 0.97], [0, 1]))
    return np.clip(np.interp(times, (times[1:] + times[:-1])[seen] / 2, averages), *limits)


def trapezoid_weights(nodes: int) -> np.ndarray:
    return np.concatenate([[0.5], np.ones(nodes - 2), [0.5]]) / (nodes - 1)


def integral_misfit(
    data: Integrals, noise_variance: Array, states: Array, sigma: Array, force: Array
) -> tuple[Array, Array]:
    """Each observation less its mean given the `states` at an interval's nodes, and its variance given them.

    Between nodes the path is a bridge, which sags against the `force` V' and adds to the variance.
    """
    weights, step = trapezoid_weights(states.shape[-1]), data.duration / (states.shape[-1] - 1)
    sag = jnp.mean((sigma[..., 1:] + sigma[..., :-1]) / 2 * force, axis=-1) * step**2 / 12
    mean = data.duration * (jnp.sum(states * weights, axis=-1) - sag)
    unseen = data.duration * step**2 / 12 * jnp.sum(sigma**2 * weights, axis=-1)
    return data.integral - mean, noise_variance * data.noise_scale + unseen
