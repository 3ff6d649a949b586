"""Data that the model cannot give at all."""

import jax
import numpy as np

from ..._general import local_at
from ..._observations import Hidden
from ..._runtime import is_traced
from ..._sde import absorbing_ends
from .modes import log_fits_of_rows
from .timeline import Rows


def check_possible(hidden: Hidden, rows: Rows) -> None:
    """A first state that is given exactly must allow the first row, and all rows if no path can leave it."""
    given = hidden.initial.given
    if is_traced(hidden, rows) or given is None or hidden.law.is_gaussian or np.any(given[1]):
        return
    model, state = hidden.model, np.append(given[0], np.zeros(hidden.law.running))
    lower, upper = np.reshape(model.domain, (-1, 2)).T
    with jax.core.eval_context():
        local = local_at(model, rows.time[:1], state[None])
        absorbed = np.any(np.array(absorbing_ends(model)) & [state[0] <= lower[0], state[0] >= upper[0]])
        stays = absorbed or not (model.time_dependent or local.drift.any() or local.noise.any())
        logs = log_fits_of_rows(hidden.in_working_precision(), rows, state[None])[:, 0]
    if (impossible := (logs == -np.inf) & (rows.opens | stays)).any():
        raise ValueError(
            f"{rows.name_of(np.argmax(impossible))} is impossible: initial= puts the state at {state.squeeze()}"
            f"{', which no path leaves' * bool(stays)}, and there the observation cannot give that value. "
            "Start elsewhere, give initial= a variance, or correct the row."
        )
