"""Guided particles as a filter: islands of them along a piloted route."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import (
    Array,
    check_memory,
    compiled_for,
    constant,
    float_type,
    in_threads,
    is_traced,
    map_rows,
    on_cpu,
    power_of_two,
    record,
    static,
    warn,
)
from ..._sde import is_linear
from .clouds import Cloud, Trusts, route_of
from .guides import Route
from .interface import Filter, Height, tails_over
from .islands import combined, island_variance
from .particles import History, island, island_score, on_all_cores, run_island
from .piloting import COLLAPSED, PILOT_LANES, Pilot
from .timeline import Layout, Nodes, Rows, layout_of, nodes_of

_TARGET_ERROR, _MOST_ISLANDS = 0.07, 32
_ISLAND_COST, _MOST_LANES = 1.5, 8192  # the variance of an island's log-likelihood, for 1,000 rows
_STRAIN = 4.0  # by this factor the squared step, in time scales, may grow before a plan no longer fits
_PROBED_ISLANDS, _MOST_PATH_ISLANDS = 4, 128


@compiled_for("pieces", "lanes", "islands", effort="brisk")
def _islands(seed: Array, hidden: Hidden, nodes: Nodes, route: Route, pieces: int, lanes: int, islands: int) -> Any:
    def run(number: Array) -> Any:
        course, strain = run_island(derive(seed, number), hidden, nodes, route, pieces, lanes, "")
        return course.term, course.size, strain

    return map_rows(jax.checkpoint(run), jnp.arange(islands))


@record
class Guided(Filter):
    name, is_random = "particles", True

    layout: Layout
    route: Route
    limits: Array  # of the strain, and of an island's variance
    variance: Array  # of an island, as the pilots found it
    step_error: Array
    pieces: int = static()
    lanes: int = static()
    islands: int = static()
    stretches: int = static()

    def size(self, hidden: Hidden) -> int:
        return self.route.centre.shape[1]

    def stricter(self) -> "Guided":
        return dataclasses.replace(self, limits=self.limits / 2)

    @staticmethod
    def lanes_for(pilot: Pilot, variance: float) -> int:
        return min(power_of_two(PILOT_LANES * min(pilot.variance / variance, 1e3)), _MOST_LANES)

    def unbiased(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        """The log of one island's estimate."""
        course, _ = island(seed, hidden, nodes_of(rows, self.layout), self.route, self.pieces, self.lanes, "")
        return np.nan_to_num(np.sum(np.asarray(course.term), dtype=float), nan=-np.inf)

    def courses(self, seeds: Array, hidden: Hidden, nodes: Nodes, keep: str = "moments") -> list[Any]:
        inputs = hidden, nodes, self.route, self.pieces, self.lanes, keep
        return on_all_cores(seeds, *inputs)

    def height(self, seed: Array, hidden: Hidden, rows: Rows) -> Height:
        nodes = nodes_of(rows, self.layout)
        if is_traced(seed, hidden, nodes, self) or not on_cpu():
            terms, sizes, strains = _islands(seed, hidden, nodes, self.route, self.pieces, self.lanes, self.islands)
        else:
            results = self.courses(derive(seed, np.arange(self.islands)), hidden, nodes)
            terms, sizes, strains = (
                np.array(own, float) for own in zip(*((*c[:2], s) for c, s in results), strict=True)
            )
        with np.errstate(all="ignore"):
            value, variance = combined(terms, self.variance, self.stretches)
            sound = island_variance(constant(terms)) <= self.limits[1]
        sound &= constant(strains[0] / self.layout.count).sum() <= self.limits[0]
        sound &= ((sizes.max(0) > COLLAPSED) | ~nodes.live).all()
        return Height(value, constant(variance) + self.step_error**2, sound)

    def score(self, seed: Array, hidden: Hidden, rows: Rows) -> tuple[float, Any]:
        value, gradient = island_score(seed, hidden, nodes_of(rows, self.layout), self.route, self.pieces, self.lanes)
        return float(value), gradient

    def _cloud(self) -> Cloud:
        centre, root = (
            np.asarray(own, float)[: int(self.layout.count)] for own in (self.route.centre, self.route.root)
        )
        return Cloud(self.layout, centre, root @ root.swapaxes(1, 2))

    def _on(self, hidden: Hidden, rows: Rows, layout: Layout, reach: float | None = None) -> "Guided":
        """For a run that keeps all its particles, on a layout with little room to spare."""
        check_memory(
            24.0 * len(layout.row) * self.lanes * (hidden.size + 2), "Split the series, or ask for fewer steps."
        )
        own = self.route
        trusts = Trusts(own.reach if reach is None else reach, own.trust, own.noise_trust, own.caution.min())
        return dataclasses.replace(self, layout=layout, route=route_of(hidden, rows, self._cloud().on(layout), trusts))

    def paths(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        counts = -(-self.layout.counts // max(steps, 1)) * max(steps, 1)
        own = self._on(hidden, rows, layout_of(hidden.model, rows, counts, tight=True))
        layout, nodes = own.layout, nodes_of(rows, own.layout)
        places = layout.ahead[: int(layout.count)] * max(steps, 1)
        shown = np.flatnonzero(np.abs(places - np.round(places)) <= 4 * np.spacing(places))
        shown = shown if steps else shown[-1:]

        def drawn(number: int, taken: int) -> tuple[np.ndarray, float]:
            ((course, _),) = own.courses([derive(seed, number)], hidden, nodes, "history")
            paths, distinct = _traced_back(
                np.random.default_rng(np.asarray(derive(seed, 2**31 + number))), course.kept, shown
            )
            return paths[:, :taken].copy(), distinct

        # Paths of one island share their early stretches, so each gives only a few of its distinct ones.
        parts = in_threads([functools.partial(drawn, number, self.lanes) for number in range(_PROBED_ISLANDS)])
        distinct = np.median([own for _, own in parts])
        taken = max(int(distinct / (1 if distinct > 0.95 * self.lanes else 3)), -(-samples // _MOST_PATH_ISLANDS))
        taken = min(taken, self.lanes)
        islands = -(-samples // taken)
        parts += in_threads([functools.partial(drawn, number, taken) for number in range(len(parts), islands)])
        offsets = [paths[:, :taken] for paths, _ in parts[:islands]]
        if (worth := np.mean([own / max(own, taken) for _, own in parts[:islands]])) < 0.5:
            warn(
                f"In their early stretches these {samples} paths are worth only about {worth * samples:.0f} "
                "independent ones, because the particles share ancestors. Smooth shorter stretches of the series."
            )
        return (np.concatenate(offsets, 1)[:, :samples] + own.route.centre[shown, None].astype(float)).swapaxes(0, 1)

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        own = self._on(hidden, rows, layout_of(hidden.model, rows, self.layout.counts, tight=True), reach=0)
        arrivals = own.layout.arrivals
        results = own.courses(derive(seed, np.arange(2)), hidden, nodes_of(rows, own.layout), "forecasts")
        offsets = np.concatenate([course.kept.offsets[arrivals] for course, _ in results], 1)
        weights = np.concatenate([_normalised(course.kept.log_weights[arrivals]) for course, _ in results], 1)
        finite = np.isfinite(offsets).all(-1)
        states = own.route.centre[arrivals, None] + np.where(finite[..., None], offsets, 0)
        return tails_over(derive(seed, 2), hidden, rows, states, weights * finite)


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights.astype(float) - log_weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def _traced_back(random: np.random.Generator, history: History, shown: np.ndarray) -> tuple[np.ndarray, float]:
    """(shown nodes, lanes, components): equally likely paths in random order, and their effective number."""
    weights = _normalised(history.log_weights[shown[-1]])
    lanes = np.arange(len(weights))
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (random.permutation(lanes) + random.uniform()) / len(lanes))
    resampled = shown[0] + 1 + np.flatnonzero((history.parents[shown[0] + 1 : shown[-1] + 1] != lanes).any(1))
    paths, stop = np.empty((len(shown), *history.offsets.shape[1:]), history.offsets.dtype), len(shown)
    for node in [*resampled[::-1], 0]:
        start = int(np.searchsorted(shown, node))
        paths[start:stop], stop = history.offsets[shown[start:stop]][:, chosen], start
        chosen = history.parents[node, chosen] if node else chosen
    return paths, float(len(lanes) ** 2 / np.sum(np.bincount(chosen) ** 2))


def along(
    hidden: Hidden,
    rows: Rows,
    pilot: Pilot,
    pieces: int,
    step_error: float = 0,
    samples: int | None = None,
    steady: bool = False,
) -> Guided:
    """With so many particles in all, or by default enough for a small error. A `steady` one has the pilots' lanes."""
    length, lanes, cost = rows.thousands, PILOT_LANES, max(pilot.variance, 1e-9)
    while (
        lanes < _MOST_LANES
        and not steady
        and (cost > _ISLAND_COST * length or pilot.sizes.min() * lanes / PILOT_LANES < 4 * COLLAPSED)
    ):
        lanes, cost = 4 * lanes, cost / 4
    most = _MOST_ISLANDS * (PILOT_LANES / lanes) ** 0.5
    islands = power_of_two(np.clip(cost / length / _TARGET_ERROR**2, 2, most))
    if samples is not None and not steady:
        wanted = min(lanes, max(2 ** int(np.log2(samples / 2)), 16))
        lanes, cost, islands = wanted, cost * lanes / wanted, max(-(-samples // wanted), 2)
    limits = (
        _STRAIN * pilot.strain + 0.01 if not is_linear(hidden.model) else np.inf,
        4 * length + 4 * min(cost, length),
    )
    borne, variance, error = (np.asarray(own, float_type()) for own in (limits, cost, step_error))
    sizes = pieces, lanes, islands, power_of_two(np.clip(cost / _ISLAND_COST, 1, length))
    return Guided(pilot.cloud.layout, route_of(hidden, rows, pilot.cloud, pilot.trusts), borne, variance, error, *sizes)
