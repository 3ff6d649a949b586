"""Kalman's filter where it is exact."""

from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from ..._general import varies_fast
from ..._observations import Hidden
from ..._runtime import Array, compiled_for, constant, is_traced, record, static
from .clouds import Trusts, normal_cloud
from .guided import along
from .interface import Filter, Height, intervals_between
from .kalman import kalman_filter
from .piloting import PILOT_LANES, Pilot
from .stand_in import filtered
from .timeline import Nodes, Rows, layout_of, nodes_of


@compiled_for("pieces", effort="least")
def _score(hidden: Hidden, nodes: Nodes, pieces: int) -> Any:
    return jax.value_and_grad(lambda p: kalman_filter(hidden.at(p), nodes, pieces).term.sum())(hidden.model.params)


@record
class Kalman(Filter):
    name = "kalman"

    layout: Any
    pieces: int = static()
    is_blind: bool = static(default=False)  # whether the pieces were set without a look at the coefficients

    def height(self, seed: Array, hidden: Hidden, rows: Rows) -> Height:
        terms = filtered(hidden, nodes_of(rows, self.layout), self.pieces).term
        value = terms.sum() if is_traced(terms) else np.sum(np.asarray(terms), dtype=float)
        sound = abs(constant(value)) < np.inf
        if self.is_blind:
            sound &= ~(
                varies_fast(hidden.model, intervals_between(constant(hidden), rows), self.pieces) & ~rows.opens
            ).any()
        return Height(value, 0 * abs(constant(value)), sound)

    def score(self, seed: Array, hidden: Hidden, rows: Rows) -> tuple[float, Any]:
        value, gradient = _score(hidden, nodes_of(rows, self.layout), self.pieces)
        return float(value), gradient

    def paths(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        """The particles' guide is exact here, so they keep equal weights and are independent."""
        cloud = normal_cloud(hidden, rows, layout_of(hidden.model, rows, max(steps, 1)), self.pieces)
        pilot = Pilot(cloud, Trusts(), cloud, np.zeros(1), 0, 0, np.array(PILOT_LANES), 0)
        return along(hidden, rows, pilot, self.pieces).paths(seed, hidden, rows, samples, steps)

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        scores = np.asarray(filtered(hidden, nodes_of(rows, self.layout), self.pieces).scores, float)[: len(rows)]
        return np.stack([ndtr(scores), 0 * scores, ndtr(-scores)])
