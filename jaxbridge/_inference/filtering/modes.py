"""Whether a row of data points to several states in one dimension, as x² does to x and -x."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._observations import Hidden
from ..._runtime import Array, compiled_for, float_type, in_batches, select_rows
from .timeline import Rows

_ROWS_AT_ONCE = 64
_NEGLIGIBLE = 20.0  # below a row's best log density, a mode does not count


@compiled_for(effort="least")
def log_fits(hidden: Hidden, values: Array, seen: Array, states: Array) -> Array:
    """(rows, states): the log density of each row, which is minus infinity where the law cannot give it."""

    def at(y: Array, seen: Array, x: Array) -> Array:
        log_density = hidden.law.log_density(y, seen, x, params := hidden.model.params)
        return jnp.where(hidden.law.allows(y, seen, x, params) & ~jnp.isnan(log_density), log_density, -jnp.inf)

    return jax.vmap(jax.vmap(at, (None, None, 0)), (0, 0, None))(values, seen, states.reshape(len(states), -1))


def log_fits_of_rows(
    hidden: Hidden, rows: Rows, states: np.ndarray, summary: Callable[[Array], np.ndarray] = np.asarray
) -> np.ndarray:
    """On the host. A `summary` of each row is taken batch by batch, so the logs are never all held at once."""
    values, states = rows.values.astype(float_type()), states.astype(float_type())
    return in_batches(
        lambda some: summary(log_fits(hidden, values[some], rows.seen[some], states)), len(rows), _ROWS_AT_ONCE
    )


def has_several_modes(hidden: Hidden, rows: Rows, states: np.ndarray) -> bool:
    """Among these states. Rows that are alike, as counts often are, are judged once."""
    distinct = select_rows(rows, np.unique(np.hstack([rows.values, rows.seen]), axis=0, return_index=True)[1])
    return bool(log_fits_of_rows(hidden, distinct, np.unique(states.astype(float_type())), _has_two_peaks).any())


def _has_two_peaks(logs: Array) -> np.ndarray:
    """For each row. A peak may lie between two states, so its neighbours tell how high it may be."""
    logs = np.maximum(np.asarray(logs, float), -1e30)
    before, here, after = logs[:, :-2], logs[:, 1:-1], logs[:, 2:]
    is_peak, drop = (here > before) & (here >= after), 2 * here - before - after
    counts = is_peak & (here + drop / 4 > logs.max(1, keepdims=True) - _NEGLIGIBLE)
    # Rounding leaves ripples on a plateau, so a real dip must part two peaks.
    first, last = counts.argmax(1)[:, None], counts.shape[1] - 1 - counts[:, ::-1].argmax(1)[:, None]
    between = (np.arange(counts.shape[1]) >= first) & (np.arange(counts.shape[1]) <= last)
    lower_peak = np.minimum(*(np.take_along_axis(here, end, 1) for end in (first, last)))[:, 0]
    return counts.any(1) & (np.where(between, here, np.inf).min(1) < lower_peak - 1)
