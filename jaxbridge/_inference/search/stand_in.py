"""The search for hidden states, on the likelihood that Kalman's filter gives with linear stand-ins.

Its gradient would take long to compile, so each row's score is a difference, and their outer products stand in for the
curvature (Berndt, Hall, Hall and Hausman 1974).

In the wrong units a model may forget its state many times between two rows, or not once in the whole series. Several
parameters then have no effect, and no single one can mend that. So the rough loss also charges each component for a
rate of relaxation that the data could not show. And it counts only the logarithm of how far a row falls short of white
noise, or a few huge misfits would drown all else.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._general import drift_of, level_for_time
from ..._observations import Hidden
from ..._runtime import Array, compiled_for, float_type, in_batches, in_float64, select_rows
from ..._sde import is_linear
from ..filtering import (
    Layout,
    Nodes,
    Rows,
    layout_of,
    nodes_of,
    prior_moments,
    rough_moments,
    stand_in_filter,
    steps_for,
)
from ..parameters import ParameterSpace, with_free
from ..volatility import is_volatility_model, stand_in_terms
from .scoring import FASTEST_RELAXATIONS, Budget, Changes, Loss, Start, reduced, search

_BATCH = 16
_SAMPLED_ROWS, _MOST_ROWS = 250, 1500  # that the search begins on, and ends on unless the model is linear
_SAMPLED_PRICES = 1000  # each of which says little of a volatility
_FEWEST_STEPS, _MOST_STEPS, _MOST_PIECES = 4, 16, 16  # in a typical interval
_TOLERATED = 2.0  # a row's shortfall from white noise that the rough loss counts in full
_HOPELESS = 1e9  # a loss that only says that the filter failed


@compiled_for("pieces", effort="least")
def _terms(hidden: Hidden, free: Array, vectors: Array, nodes: Nodes, pieces: int) -> tuple[Array, Array]:
    """For each vector: the nodes' terms, and each component's rate of relaxation at the first state."""

    def terms(vector: Array) -> tuple[Array, Array]:
        there = hidden.at(with_free(hidden.model, free, vector).params)
        slopes = jax.jacfwd(drift_of, 2)(there.model, nodes.time[0], there.first_state().mean)
        found = (
            stand_in_terms(there, nodes) if is_volatility_model(there) else stand_in_filter(there, nodes, pieces).term
        )
        return found, jnp.sqrt(jnp.abs(slopes * slopes.T).sum(1))

    return jax.vmap(terms)(vectors)


@dataclasses.dataclass(frozen=True)
class _FilterLoss(Loss):
    budget = Budget(
        starts=3,
        stride=8,
        lengths=(1, 3, 0.4, 0.1, 10),
        least_gain=0.01,
        is_geometric=True,
        nearness=10,
        starts_over=False,
    )
    has_constants = may_mislead = True

    hidden: Hidden
    all_rows: Rows
    rows: Rows  # the first of them
    layout: Layout
    nodes: Nodes
    pieces: int

    def batch_size(self) -> int:
        return _BATCH

    def _parts(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's term, and the residuals whose squares charge for its rates."""
        found = _terms(self.hidden, self.space.free, vectors, self.nodes, self.pieces)
        terms, rates, rows = np.asarray(found[0], float)[:, self.layout.arrivals], np.float64(found[1]), self.rows
        if not self.rough:
            return terms, terms[:, :0]
        white = rows.seen @ -np.log(np.nan_to_num(np.std(rows.shown, 0, where=rows.seen)) + 1e-30) - _TOLERATED
        terms = np.maximum(terms, white - _TOLERATED * np.log1p(np.abs(white - terms) / _TOLERATED))
        shown = 1 / rows.duration.sum(), FASTEST_RELAXATIONS / np.quantile(rows.duration, 0.1)
        return terms, np.sqrt(len(rows)) * np.log(np.where(rates == 0, 1, rates / np.clip(rates, *shown)))

    def of_batch(self, vectors: np.ndarray) -> np.ndarray:
        terms, excess = self._parts(vectors)
        losses = -terms.sum(1) * self.size / len(self.rows)
        return np.fmin(losses, _HOPELESS * self.size) + np.sum(excess**2, 1) / 2 if self.rough else losses

    def linearised(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes, size = np.minimum(self.space.room(vectors), np.abs(vectors) + (vectors == 0)), vectors.shape[1]
        nudges = np.finfo(float_type()).eps ** 0.4 * sizes
        points = np.concatenate(vectors[:, None] + nudges[:, None] * np.eye(size + 1, size, -1)).astype(float_type())
        parts = in_batches(lambda rows: self._parts(points[rows]), len(points), _BATCH)
        terms, excess = (x.reshape(len(vectors), size + 1, x.shape[1]) for x in parts)
        # An outlier's squared score overstates its curvature by about its squared residual, twice its term's deficit.
        deficits = np.maximum(np.quantile(terms[:, :1], 0.9, 2, keepdims=True) - terms[:, :1], 0)
        damping = np.ones_like(deficits) if self.rough else np.sqrt((1 + deficits) / 2)
        values = np.concatenate([terms / damping, -excess], 2)
        design = (values[:, 1:] - values[:, :1]) / nudges[..., None]
        return reduced(np.concatenate([design, np.concatenate([damping, excess[:, :1]], 2)], 1).swapaxes(1, 2))

    def on_all_data(self, vector: np.ndarray) -> Self | None:
        """With the steps that suit `vector` too."""
        rows, counts = self.all_rows, np.ones(1, int)
        if not _steps_by_rows(self.hidden):
            rows, there = select_rows(rows, slice(_MOST_ROWS)), self.hidden.at(self.space.params(vector))
            counts = np.minimum(rough_moments(there, rows, 1)[0].layout.counts, 8 * _steps(rows, _MOST_STEPS))
        layout = layout_of(self.model, rows, counts, len(self.layout.row))
        if len(rows) == len(self.rows) and layout.count < 1.5 * self.layout.count:
            return None
        return dataclasses.replace(self, rows=rows, layout=layout, nodes=jax.device_put(nodes_of(rows, layout)))


def _steps_by_rows(hidden: Hidden) -> bool:
    return is_linear(hidden.model) or is_volatility_model(hidden)


def _steps(rows: Rows, typical: int) -> np.ndarray:
    """For each row, if a typical interval has so many."""
    return np.ceil(typical * np.clip(rows.duration / np.median(rows.duration), 0.25, 16) - 1e-6).astype(int)


def by_stand_in(hidden: Hidden, space: ParameterSpace, rows: Rows) -> list[Start]:
    model, start = hidden.model, space.vector(hidden.model.params)
    sample = select_rows(rows, slice(_SAMPLED_PRICES if is_volatility_model(hidden) else _SAMPLED_ROWS))
    # The model's own parameters may be in any units, so they choose the steps only within limits.
    first, pieces, counts = prior_moments(hidden, sample, layout_of(model, sample, 1)), 1, np.ones(1, int)
    if not _steps_by_rows(hidden):
        counts = np.clip(steps_for(hidden, sample, *first), _steps(sample, _FEWEST_STEPS), _steps(sample, _MOST_STEPS))
    elif model.time_dependent and not sample.opens.all():
        levels = level_for_time(model, sample.time - sample.duration, sample.duration, first.centre)
        pieces = min(int(levels[~sample.opens].max()) // 2, _MOST_PIECES)
    columns = [(values[seen], rows.time[seen]) for values, seen in zip(rows.shown.T, rows.seen.T, strict=True)]
    durations = ((x, np.abs(np.diff(t)) + 1e-300) for x, t in columns if len(x) > 1)
    quantities = [Changes(x[:-1], np.diff(x), step, step) for x, step in durations] or [Changes(*np.ones((4, 1)))]
    with in_float64(hidden.works_in_float64()), np.errstate(all="ignore"):
        # One program serves the sample and all the rows, if they are given the same room.
        whole = rows if _steps_by_rows(hidden) else select_rows(rows, slice(_MOST_ROWS))
        room = layout_of(model, whole, np.resize(counts, len(whole)))
        hidden, layout = hidden.in_working_precision(), layout_of(model, sample, counts, len(room.row))
        nodes = jax.device_put(nodes_of(sample, layout))
        loss = _FilterLoss(hidden.model, space, len(rows), hidden, rows, sample, layout, nodes, pieces)
        return search(loss, quantities, start)
