"""What an observation law says of many states at once, and a row's rank in a forecast that those states make."""

import jax
import numpy as np

from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import Array, capacity, compiled_for, float_type, in_batches
from .timeline import Rows

_STATES_AT_ONCE = 2**15


@compiled_for("kind", effort="least")
def _summaries(seed: Array, hidden: Hidden, states: Array, kind: str) -> tuple[Array, ...]:
    def of_state(key: Array, x: Array) -> tuple[Array, ...]:
        law, params = hidden.law, hidden.model.params
        return (law.sample(key, x, params),) if kind == "sample" else law.summary(key, x, params)[: 1 if kind else None]

    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), len(states))
    return jax.vmap(of_state)(keys, states)


def summaries_of(seed: Array, hidden: Hidden, states: np.ndarray, kind: str = "") -> tuple[np.ndarray, ...]:
    """`Law.summary` of each state, or just the "mean" or a "sample" of its row."""
    states, size = states.astype(float_type()), min(capacity(len(states)), _STATES_AT_ONCE)
    parts = in_batches(lambda rows: _summaries(derive(seed, rows[0]), hidden, states[rows], kind), len(states), size)
    return tuple(x.astype(float) for x in parts)


def tails_over(seed: Array, hidden: Hidden, rows: Rows, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For forecasts that are (rows, points, components) states with (rows, points) weights."""
    parts, size = [], max(16 * _STATES_AT_ONCE // weights.shape[1], 1)
    for chosen in (slice(first, first + size) for first in range(0, len(rows), size)):
        shares = weights[chosen] / weights[chosen].sum(1, keepdims=True)
        summary = summaries_of(derive(seed, chosen.start), hidden, states[chosen].reshape(-1, hidden.size))
        summary = tuple(x.reshape(*shares.shape, -1) for x in summary)
        parts.append(hidden.law.tails(rows.values[chosen, None], summary, shares[..., None]))
    return np.concatenate(parts, 1)
