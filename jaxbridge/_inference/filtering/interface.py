"""What the verbs ask of a filter. Each is planned on the host for some parameters, and then serves those near them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import Array, array_module, capacity, compiled_for, float_type, in_batches, is_traced
from ..._sde import Intervals
from .timeline import Rows

_STATES_AT_ONCE = 2**15


class Height(NamedTuple):
    log_likelihood: Array
    variance: Array  # of its error
    sound: Array  # whether the filter serves these parameters and data


def intervals_between(hidden: Hidden, rows: Rows) -> Intervals:
    """One that ends at each row, all at the first state. Where a series opens it means nothing."""
    mean = hidden.first_state().mean if is_traced(hidden) else hidden.first_moments()[0]
    numbers = array_module(mean)
    states = numbers.tile(numbers.nan_to_num(mean), (len(rows), 1))
    return Intervals(states, states, 0 * states, rows.duration, rows.time - rows.duration)


class Filter:
    """Its subclasses are records, so that a plan can be an argument of a compiled function."""

    name = ""
    is_random = False

    def height(self, seed: Array, hidden: Hidden, rows: Rows) -> Height:
        """Any argument may be traced."""
        raise NotImplementedError

    def size(self, hidden: Hidden) -> int:
        """The components of the state that it is for."""
        return hidden.size

    def stricter(self) -> "Filter":
        """One that is sound only where this one has room to spare."""
        return self

    def score(self, seed: Array, hidden: Hidden, rows: Rows) -> tuple[float, Any]:
        """One estimate of the log-likelihood, and its gradient in the parameters."""
        raise NotImplementedError

    def paths(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        """(samples, points, components) given one series, with so many `steps` an interval. With none, only its end."""
        raise NotImplementedError

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        """`Law.tails` of each row in its forecast from the rows before."""
        raise NotImplementedError


@compiled_for("kind", effort="least")
def _summaries(seed: Array, hidden: Hidden, states: Array, kind: str) -> tuple[Array, ...]:
    def of_state(key: Array, x: Array) -> tuple[Array, ...]:
        law, params = hidden.law, hidden.model.params
        return (law.sample(key, x, params),) if kind == "sample" else law.summary(key, x, params)[: 1 if kind else None]

    return jax.vmap(of_state)(
        jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), len(states)), states
    )


def summaries_of(seed: Array, hidden: Hidden, states: np.ndarray, kind: str = "") -> tuple[np.ndarray, ...]:
    """`Law.summary` of each state, or just the "mean" or a "sample" of its row."""
    states, size = states.astype(float_type()), min(capacity(len(states)), _STATES_AT_ONCE)
    parts = in_batches(lambda rows: _summaries(derive(seed, rows[0]), hidden, states[rows], kind), len(states), size)
    return tuple(own.astype(float) for own in parts)


def tails_over(seed: Array, hidden: Hidden, rows: Rows, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For forecasts that are (rows, points, components) states with (rows, points) weights."""
    parts, size = [], max(16 * _STATES_AT_ONCE // weights.shape[1], 1)
    for chosen in (slice(first, first + size) for first in range(0, len(rows), size)):
        shares = weights[chosen] / weights[chosen].sum(1, keepdims=True)
        summary = summaries_of(derive(seed, chosen.start), hidden, states[chosen].reshape(-1, hidden.size))
        summary = tuple(own.reshape(*shares.shape, -1) for own in summary)
        parts.append(hidden.law.tails(rows.values[chosen, None], summary, shares[..., None]))
    return np.concatenate(parts, 1)


def quantile_residuals_of(seed: Array, chosen: Filter, hidden: Hidden, rows: Rows) -> np.ndarray:
    """(rows, columns), and NaN where nothing was forecast. A count's is drawn from within its own probability."""
    below, at, above = chosen.tails(derive(seed, 0), hidden, rows)
    share = np.random.default_rng(np.asarray(derive(seed, 1))).uniform(size=at.shape)
    below, above = (np.maximum(own, 1e-300) for own in (below + share * at, above + (1 - share) * at))
    counted = rows.seen & ~(rows.opens[:, None] & bool(hidden.exact_places))
    return np.where(counted, np.where(below < above, ndtri(below), -ndtri(above)), np.nan)
