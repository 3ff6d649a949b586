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


class Cloud(NamedTuple):
    """The moments of the state at each node of a layout, in float64."""

    layout: Layout
    centre: np.ndarray
    covariance: np.ndarray

    def on(self, layout: Layout) -> "Cloud":
        clock = self.layout.clock
        place = np.interp(layout.clock, clock, np.arange(len(clock)))
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        moments = ((own[below].T + (own[above] - own[below]).T * (place - below)).T for own in self[1:])
        return Cloud(layout, *moments)

    def towards(self, other: "Cloud", share: float) -> "Cloud":
        return Cloud(self.layout, *(a + share * (b - a) for a, b in zip(self[1:], other[1:], strict=True)))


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


def route_of(hidden: Hidden, rows: Rows, cloud: Cloud, trusts: Trusts) -> Route:
    variance = np.maximum(np.einsum("kii->ki", cloud.covariance), 0)
    scale = np.sqrt(np.median(variance, 0) + cloud.centre.var(0))
    scale = np.where(scale > 0, scale, np.abs(cloud.centre).max(0) + 1e-6)
    spread = np.sqrt(variance) + 1e-3 * scale
    lower, upper = bounds(hidden.model)
    margin = np.minimum(0.05 * spread + 1e3 * np.finfo(float_type()).eps * np.abs(cloud.centre), (upper - lower) / 4)
    correlation = cloud.covariance / spread[:, None] / spread[..., None]
    values, directions = np.linalg.eigh(correlation)
    root = spread[..., None] * (directions * np.sqrt(np.maximum(values, 0))[:, None]) @ directions.swapaxes(1, 2)
    # Blind particles must not be tethered to a route that knows nothing.
    spread = spread * (1 if trusts.trust else 1e4)
    # Curves matter where the cloud is wide, as in a gap. Elsewhere caution would only blunt the guide.
    caution = np.maximum(_is_in_gap(rows)[cloud.layout.row[: len(spread)]], trusts.caution)
    padding = len(cloud.layout.row) - len(spread)
    columns = (
        np.pad(own, [(0, padding)] + [(0, 0)] * (own.ndim - 1), "edge").astype(float_type())
        for own in (np.clip(cloud.centre, lower + margin, upper - margin), spread, root, caution)
    )
    fields = [*columns, *(np.asarray(own, float_type()) for own in trusts[:3]), np.asarray(trusts.lenient)]
    return Route(*fields)


def normal_cloud(hidden: Hidden, rows: Rows, layout: Layout, pieces: int) -> Cloud:
    """That of Kalman's filter. It may have run off to NaN."""
    result = to_host(filtered(hidden, nodes_of(rows, layout), pieces))
    return Cloud(layout, *(own[: int(layout.count)].astype(float) for own in (result.mean, result.covariance)))


def first_cloud(hidden: Hidden, rows: Rows, layout: Layout) -> Cloud:
    """The first state's at every node, with any exact values."""
    mean, covariance = hidden.first_moments()
    centre = np.tile(mean, (count := int(layout.count), 1))
    centre[:, list(hidden.exact_places)] = rows.values[layout.row[:count], : len(hidden.exact_places)]
    return Cloud(layout, centre, np.broadcast_to(covariance, (count, *covariance.shape)))


@functools.lru_cache(maxsize=1)  # Each filter that is asked for a plan begins with it.
def rough_cloud(hidden: Hidden, rows: Rows, pieces: int) -> tuple[Cloud, bool]:
    """On steps that suit it; and whether Kalman's filter gave it, or else only the first state is known."""
    first = first_cloud(hidden, rows, layout_of(hidden.model, rows, 1))
    layout = layout_of(hidden.model, rows, steps_for(hidden, rows, *first), spare=_SPARE_ROOM)
    for factor in (1, 4):
        trial = layout_of(hidden.model, rows, layout.counts * factor, len(layout.row))
        if is_finite(cloud := normal_cloud(hidden, rows, trial, pieces)):
            layout = layout_of(hidden.model, rows, steps_for(hidden, rows, *cloud), len(layout.row), _SPARE_ROOM)
            again = normal_cloud(hidden, rows, layout, pieces)
            return again if is_finite(again) else cloud, True
    return first.on(layout), False


def is_finite(cloud: Cloud) -> bool:
    return bool(np.abs(cloud.centre).max() < 1e15 and np.abs(cloud.covariance).max() < 1e30)
