"""Where the hidden path is thought to be, on the host; and the route for the particles that follows from that."""

import functools
from typing import NamedTuple

import numpy as np

from ..._general import bounds
from ..._observations import Hidden
from ..._runtime import float_type, to_host
from .guides import Route
from .meshing import steps_for
from .stand_in import filtered
from .timeline import Layout, Rows, layout_of, nodes_of

_SPARE_ROOM = 4  # for halving the step without compiling again
_GAP = 3.5  # times the typical interval


class Moments(NamedTuple):
    """The moments of the state at each node of a layout, in float64."""

    layout: Layout
    centre: np.ndarray
    covariance: np.ndarray

    def on(self, layout: Layout) -> "Moments":
        clock = self.layout.clock
        place = np.interp(layout.clock, clock, np.arange(len(clock)))
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        between = ((x[below].T + (x[above] - x[below]).T * (place - below)).T for x in self[1:])
        return Moments(layout, *between)

    def towards(self, other: "Moments", share: float) -> "Moments":
        return Moments(self.layout, *(a + share * (b - a) for a, b in zip(self[1:], other[1:], strict=True)))


class Trusts(NamedTuple):
    """Those of a `Route`, with the least caution that any node has."""

    reach: float = 1
    trust: float = 1
    noise_trust: float = 1
    caution: float = 0
    lenient: bool = False


def _is_in_gap(rows: Rows) -> np.ndarray:
    """Whether the step to each row lies in a long stretch without an observation."""
    stretch = np.cumsum(np.append(True, rows.seen.any(1)[:-1]) | rows.opens) - 1
    lengths = np.bincount(stretch, rows.duration)
    return (lengths > _GAP * np.median(lengths))[stretch]


def route_of(hidden: Hidden, rows: Rows, moments: Moments, trusts: Trusts, finer: Layout | None = None) -> Route:
    """With a `finer` layout, of twice the steps, its particles follow the Brownian motions of a run on that."""
    variance = np.maximum(np.einsum("kii->ki", moments.covariance), 0)
    scale = np.sqrt(np.median(variance, 0) + moments.centre.var(0))
    scale = np.where(scale > 0, scale, np.abs(moments.centre).max(0) + 1e-6)
    spread = np.sqrt(variance) + 1e-3 * scale
    lower, upper = bounds(hidden.model)
    margin = np.minimum(0.05 * spread + 1e3 * np.finfo(float_type()).eps * np.abs(moments.centre), (upper - lower) / 4)
    correlation = moments.covariance / spread[:, None] / spread[..., None]
    values, directions = np.linalg.eigh(correlation)
    root = spread[..., None] * (directions * np.sqrt(np.maximum(values, 0))[:, None]) @ directions.swapaxes(1, 2)
    # Blind particles must not be tethered to a route that knows nothing.
    spread = spread * (1 if trusts.trust else 1e4)
    # Curves matter where the law is wide, as in a gap. Elsewhere caution would only blunt the guide.
    caution = np.maximum(_is_in_gap(rows)[moments.layout.row[: len(spread)]], trusts.caution)
    padding = len(moments.layout.row) - len(spread)
    columns = (
        np.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1), "edge").astype(float_type())
        for x in (np.clip(moments.centre, lower + margin, upper - margin), spread, root, caution)
    )
    fields = [*columns, *(np.asarray(x, float_type()) for x in trusts[:3]), np.asarray(trusts.lenient)]
    return Route(*fields, moments.layout.parts_in(finer or moments.layout))  # type: ignore[call-arg]


def kalman_moments(hidden: Hidden, rows: Rows, layout: Layout, pieces: int) -> Moments:
    """That of Kalman's filter. It may have run off to NaN."""
    result = to_host(filtered(hidden, nodes_of(rows, layout), pieces))
    return Moments(layout, *(x[: int(layout.count)].astype(float) for x in (result.mean, result.covariance)))


def prior_moments(hidden: Hidden, rows: Rows, layout: Layout) -> Moments:
    """The first state's at every node, with any exact values."""
    mean, covariance = hidden.first_moments()
    centre = np.tile(mean, (count := int(layout.count), 1))
    centre[:, list(hidden.exact_places)] = rows.values[layout.row[:count], : len(hidden.exact_places)]
    return Moments(layout, centre, np.broadcast_to(covariance, (count, *covariance.shape)))


@functools.lru_cache(maxsize=1)  # Each filter that is asked for a plan begins with it.
def rough_moments(hidden: Hidden, rows: Rows, pieces: int) -> tuple[Moments, bool]:
    """On steps that suit it; and whether Kalman's filter gave it, or else only the first state is known."""
    first = prior_moments(hidden, rows, layout_of(hidden.model, rows, 1))
    layout = layout_of(hidden.model, rows, steps_for(hidden, rows, *first), spare=_SPARE_ROOM)
    for factor in (1, 4):
        trial = layout_of(hidden.model, rows, layout.counts * factor, len(layout.row))
        if is_finite(moments := kalman_moments(hidden, rows, trial, pieces)):
            layout = layout_of(hidden.model, rows, steps_for(hidden, rows, *moments), len(layout.row), _SPARE_ROOM)
            again = kalman_moments(hidden, rows, layout, pieces)
            return again if is_finite(again) else moments, True
    return first.on(layout), False


def is_finite(moments: Moments) -> bool:
    return bool(np.abs(moments.centre).max() < 1e15 and np.abs(moments.covariance).max() < 1e30)
