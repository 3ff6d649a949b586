"""The likelihood of any hidden diffusion, by islands of guided particles.

Each island is a particle filter of its own, whose product of mean weights is unbiased for the likelihood. The particles
are steered by a guide that has seen the later rows, so that their weights stay even (Guarniero, Johansen and Lee 2017).
Pilot runs on the host find the route that the guide is fitted along, and the step (`filtering/piloting.py`). The
islands' differences give the error. Resampling makes the estimate jump a little as the parameters move.
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import (
    Array,
    by_forward_mode,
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
from ..._sde import has_timed_ends, is_additive, is_linear, may_jump, unless_reflecting
from ..em import Evaluation, without_paths
from ..filtering import Layout, Nodes, Rows, layout_of, nodes_of, pieces_of, rough_moments, tails_over
from ..filtering.guides import Route
from ..filtering.islands import combined, island_variance
from ..filtering.moments import Moments, Trusts, route_of
from ..filtering.particles import (
    island,
    island_score,
    normalised,
    on_all_cores,
    run_island,
    traced_back,
)
from ..filtering.piloting import COLLAPSED, PILOT_LANES, Pilot, Pilots
from ..problem import HiddenProblem
from .filter import Filter, check_concrete_for_planning
from .interface import Purpose, SampleSizes, Terms
from .lattice import LatticeFilter, first_look

# Errors and variances of the log-likelihood are for 1,000 rows, and grow with more.
_TARGET_ERROR, _MOST_ISLANDS = 0.07, 32
_ISLAND_VARIANCE, _MOST_LANES = 1.5, 8192
_CHAIN_VARIANCE, _FEWEST_LANES = 0.4, 32  # at which a pseudo-marginal chain is about the fastest
_LARGE_STEP_ERROR = 0.5
_STRAIN = 4.0  # by this factor the squared step, in time scales, may grow before a plan no longer fits
_SCORE_NODES, _SCORE_ISLANDS = 2**17, (6, 48)  # for all the islands of one score, and the range of their number
_PROBED_ISLANDS, _MOST_PATH_ISLANDS = 4, 128
_STRIDES, _STRIDE_VARIANCE = (1, 2, 4, 8, 16), 0.1  # that the log weights may gain in a stride, on average
_MODES = (
    "A row of data points to several states, and no lattice resolves them. The particles may miss one, and the error "
    "would not show it. Give the model a domain or an initial= that leaves only one."
)


@compiled_for("sizes", effort="brisk")
def _islands(seed: Array, hidden: Hidden, nodes: Nodes, route: Route, sizes: tuple[int, ...]) -> Any:
    """The terms of each island; and apart, its effective sizes and the guide's strains."""
    pieces, lanes, islands, stride = sizes

    def run_all(inputs: tuple[Any, ...], in_reverse: bool) -> tuple[Array, Any]:
        seed, hidden, nodes, route = inputs

        def run(number: Array) -> Any:
            course, strain = run_island(
                derive(seed, number), hidden, nodes, route, pieces, lanes, "", stride, in_reverse
            )
            return course.term, (course.size, strain)

        return map_rows(jax.checkpoint(run) if in_reverse and on_cpu() else run, jnp.arange(islands))

    return by_forward_mode(run_all, (seed, hidden, nodes, route))


def _stride(hidden: Hidden, pilot: Pilot) -> int:
    """Weights that nearly collapse need watching. With noise that depends on the state, only some nodes can judge."""
    if not (is_additive(hidden.model) and pilot.sizes.min() > 8 * COLLAPSED):
        return 1
    growth = PILOT_LANES * pilot.cost / int(pilot.moments.layout.count)
    return max(stride for stride in _STRIDES if stride == 1 or stride * growth < _STRIDE_VARIANCE)


@record
class ParticleFilter(Filter):
    name, methods = "particles", ("auto", "particles")
    is_random, is_smooth, trusts_search, reach = True, False, False, 0.0

    route: Route
    limits: Array  # of the strain, and of an island's variance
    variances: Array  # of an island, as the pilots found it; and the square of the step's error
    pilot: Any  # which a kept plan does without
    lanes: int = static()
    islands: int = static()
    stretches: int = static()
    stride: int = static()  # of the nodes at which the weights are looked at, where all islands run in one program

    @classmethod
    def refuses(cls, problem: HiddenProblem) -> str:
        if has_timed_ends(problem.model):
            return (
                "No filter serves a model with time whose ends absorb, wrap or move. It rests on a lattice that never "
                "changes, or on normal steps, which meet no such end. Give exact values, with observe.Exact() for gaps."
            )
        basis = "normal steps, which neither stop nor wrap around"
        return unless_reflecting(problem.model, 'method="particles"', basis)

    @classmethod
    def plan(cls, problem: HiddenProblem, purpose: Purpose, known: Any = None) -> Filter:
        """Where the pilots fare badly, a lattice that was too slow to be the first choice may yet serve."""
        check_concrete_for_planning(problem)
        hidden, rows = problem.hidden, problem.rows
        pieces, doubts = pieces_of(hidden, rows)
        pilot = (pilots := Pilots(hidden, rows, pieces)).best(known and known.pilot)
        if known is not None:
            doubts += (_MODES,) * (_MODES in known.doubts)
        elif problem.method == "auto" and not LatticeFilter.refuses(problem):
            if not pilots.is_good(pilot) and (lattice := LatticeFilter.resolving(problem, last_resort=True)):
                return lattice
            doubts += (_MODES,) * (first_look(hidden, rows).modes is not None)
        pilot = pilot if purpose is Purpose.CLIMB else pilots.settled(pilot)
        if (pilot.step_error or 0) > _LARGE_STEP_ERROR * rows.thousands:
            doubts += (
                f"The step between observations still makes an error of {pilot.step_error:.2g} in the log-likelihood. "
                "The model may be stiff or chaotic at these parameters, or its paths may meet a boundary.",
            )
        return dataclasses.replace(cls.along(hidden, rows, pilot, pieces, purpose, problem.samples), doubts=doubts)

    @classmethod
    def along(
        cls,
        hidden: Hidden,
        rows: Rows,
        pilot: Pilot,
        pieces: int,
        purpose: Purpose = Purpose.VALUE,
        samples: int | None = None,
    ) -> Self:
        """With so many particles in all, or by default enough for a small error. A climb keeps the pilots' lanes."""
        length, lanes, variance = rows.thousands, PILOT_LANES, max(pilot.variance, 1e-9)
        least = PILOT_LANES * max(variance / (_ISLAND_VARIANCE * length), 4 * COLLAPSED / max(pilot.sizes.min(), 1e-3))
        while purpose is not Purpose.CLIMB and lanes < min(least, _MOST_LANES):
            lanes *= 4
        most = _MOST_ISLANDS * (PILOT_LANES / lanes) ** 0.5
        islands = power_of_two(np.clip(variance * PILOT_LANES / lanes / length / _TARGET_ERROR**2, 2, most))
        if purpose is Purpose.CHAINS:
            lanes = power_of_two(np.clip(PILOT_LANES * variance / _CHAIN_VARIANCE, _FEWEST_LANES, _MOST_LANES))
        elif samples is not None and purpose is not Purpose.CLIMB:
            lanes = min(lanes, max(2 ** int(np.log2(samples / 2)), _FEWEST_LANES // 2))
            islands = max(-(-samples // lanes), 2)
        variance *= PILOT_LANES / lanes
        strain = np.inf if is_linear(hidden.model) else _STRAIN * pilot.strain + 0.01
        step_error = min(pilot.step_error or 0, float(np.finfo(float_type()).max) ** 0.25)
        limits = np.array([strain, 4 * length + 4 * min(variance, length)], float_type())
        errors = np.array([variance, step_error**2], float_type())
        sizes = lanes, islands, power_of_two(np.clip(variance / _ISLAND_VARIANCE, 1, length)), _stride(hidden, pilot)
        route = route_of(hidden, rows, pilot.moments, pilot.trusts)
        count = lanes * (1 if purpose is Purpose.CLIMB else islands)
        return cls(pilot.moments.layout, route, limits, errors, pilot, *sizes, pieces=pieces, num_samples=count)

    def kept(self, problem: HiddenProblem) -> Self:
        return dataclasses.replace(super().kept(problem), pilot=None)

    def tightened(self) -> Self:
        tight = super().tightened()
        room = len(tight.layout.row)
        return dataclasses.replace(tight, route=jax.tree.map(lambda x: x[:room] if x.ndim else x, self.route))

    def for_checks(self, strictly: bool) -> Self:
        return dataclasses.replace(self, limits=self.limits / 2) if strictly else dataclasses.replace(self, islands=2)

    def faults(self, problem: HiddenProblem, terms: Terms) -> list[str]:
        if terms.sound or not np.isfinite(self.pilot.log_likelihoods).all():
            return super().faults(problem, terms)
        place = problem.rows.name_of(self.layout.row[np.argmin(sizes := self.pilot.sizes)])
        cause = f"collapse, worst near {place}" if sizes.min() < 2 * COLLAPSED else "disagree from run to run"
        return [
            f"The particles {cause}, so the result is not to be trusted. The model can hardly give these data at these "
            "parameters. Check that row and initial=, try other parameters, or raise num_samples."
        ]

    @classmethod
    def compile_ahead(cls, problem: HiddenProblem) -> None:
        """The gradient, for the shapes that this model's steps will most likely have."""
        hidden, rows = problem.hidden, problem.rows
        if not may_jump(hidden.model):
            moments = rough_moments(hidden, rows, pieces := pieces_of(hidden, rows)[0])[0]
            nodes = nodes_of(rows, dataclasses.replace(moments.layout, count=np.int32(1)))
            route = route_of(hidden, rows, moments, Trusts())
            island_score(np.zeros(2, np.uint32), hidden, nodes, route, pieces, PILOT_LANES)

    def sample_sizes(self, problem: HiddenProblem) -> SampleSizes:
        most = int(np.clip(_SCORE_NODES * problem.rows.thousands / self.layout.count, *_SCORE_ISLANDS))
        most = most if problem.samples is None else max(problem.samples // PILOT_LANES, 2)
        return super().sample_sizes(problem)._replace(first=min(_SCORE_ISLANDS[0], most), most=most)

    def evaluate(self, seed: Array, problem: HiddenProblem) -> Evaluation:
        """Of one island."""
        nodes = nodes_of(problem.rows, self.layout)
        value, gradient = island_score(seed, problem.hidden, nodes, self.route, self.pieces, self.lanes)
        return without_paths(float(value), lambda: gradient)

    def is_typical(self, values: np.ndarray) -> np.ndarray:
        """An island that falls far short of the others has lost the path."""
        values = np.nan_to_num(values, nan=-np.inf)
        return values > np.median(values) - 3 - 4 * np.sqrt(self.pilot.variance)

    def rough_value(self, seed: Array, problem: HiddenProblem) -> tuple[float, float]:
        """The pilots', so only for the parameters that it was planned at."""
        return self.pilot.log_likelihood, float(np.sqrt(self.pilot.variance / len(self.pilot.log_likelihoods)))

    def settled(self, problem: HiddenProblem) -> Self:
        return self._climbing(problem, Pilots(problem.hidden, problem.rows, self.pieces).settled(self.pilot))

    def refined(self, problem: HiddenProblem) -> Self | None:
        room = _SCORE_NODES * problem.rows.thousands / _SCORE_ISLANDS[0]
        if is_linear(problem.hidden.model) or 2 * self.layout.count > room:
            return None
        pilot = Pilots(problem.hidden, problem.rows, self.pieces).halved(self.pilot)
        return pilot and self._climbing(problem, pilot)

    def _climbing(self, problem: HiddenProblem, pilot: Pilot) -> Self:
        plan = self.along(problem.hidden, problem.rows, pilot, self.pieces, Purpose.CLIMB)
        return dataclasses.replace(plan, doubts=self.doubts)

    def unbiased(self, seed: Array, problem: HiddenProblem, draws: np.ndarray) -> np.ndarray:
        inputs = problem.hidden, nodes_of(problem.rows, self.layout), self.route, self.pieces, self.lanes, ""
        terms = np.asarray(island(derive(seed, draws[0]), *inputs)[0].term)
        return np.nan_to_num(terms.sum(dtype=float, keepdims=True), nan=-np.inf)

    def courses(self, seeds: Array, hidden: Hidden, nodes: Nodes, keep: str = "moments") -> list[Any]:
        return on_all_cores(seeds, hidden, nodes, self.route, self.pieces, self.lanes, keep)

    def filtered(self, seed: Array, hidden: Hidden, rows: Rows) -> Terms:
        nodes = nodes_of(rows, self.layout)
        if is_traced(seed, hidden, nodes, self.route) or not on_cpu():
            shape = self.pieces, self.lanes, self.islands, 1 if on_cpu() else self.stride
            terms, (sizes, strains) = _islands(seed, hidden, nodes, self.route, shape)
        else:
            results = self.courses(derive(seed, np.arange(self.islands)), hidden, nodes)
            terms, sizes, strains = (np.array(x, float) for x in zip(*((*c[:2], s) for c, s in results), strict=True))
        with np.errstate(all="ignore"):
            value, variance = combined(terms, self.variances[0], self.stretches)
            sound = island_variance(constant(terms)) <= self.limits[1]
        sound &= constant(strains[0] / self.layout.count).sum() <= self.limits[0]
        sound &= ((sizes.max(0) > COLLAPSED) | ~nodes.live).all()
        return Terms(value, constant(variance) + self.variances[1], sound)

    def _moments(self) -> Moments:
        centre, root = (np.asarray(x, float)[: int(self.layout.count)] for x in (self.route.centre, self.route.root))
        return Moments(self.layout, centre, root @ root.swapaxes(1, 2))

    def _on(self, hidden: Hidden, rows: Rows, layout: Layout, reach: float | None = None) -> Self:
        """For a run that keeps all its particles, on a layout with little room to spare."""
        route, values = self.route, len(layout.row) * self.lanes * (hidden.size + 2)
        check_memory(24.0 * values, "Split the series, or ask for fewer steps.")
        trusts = Trusts(route.reach if reach is None else reach, route.trust, route.noise_trust, route.caution.min())
        route = route_of(hidden, rows, self._moments().on(layout), trusts)
        return dataclasses.replace(self, layout=layout, route=route)

    def smoothed(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        counts = -(-self.layout.counts // max(steps, 1)) * max(steps, 1)
        keeping = self._on(hidden, rows, layout_of(hidden.model, rows, counts, tight=True))
        layout, nodes = keeping.layout, nodes_of(rows, keeping.layout)
        places = layout.ahead[: int(layout.count)] * max(steps, 1)
        shown = np.flatnonzero(np.abs(places - np.round(places)) <= 4 * np.spacing(places))
        shown = shown if steps else shown[-1:]

        def drawn(number: int, taken: int) -> tuple[np.ndarray, float]:
            ((course, _),) = keeping.courses([derive(seed, number)], hidden, nodes, "history")
            random = np.random.default_rng(np.asarray(derive(seed, 2**31 + number)))
            paths, distinct = traced_back(random, course.kept, shown)
            return paths[:, :taken].copy(), distinct

        # Paths of one island share their early stretches, so each gives only a few of its distinct ones.
        parts = in_threads([functools.partial(drawn, number, self.lanes) for number in range(_PROBED_ISLANDS)])
        distinct = np.median([count for _, count in parts])
        taken = max(int(distinct / (1 if distinct > 0.95 * self.lanes else 3)), -(-samples // _MOST_PATH_ISLANDS))
        taken = min(taken, self.lanes)
        islands = -(-samples // taken)
        parts += in_threads([functools.partial(drawn, number, taken) for number in range(len(parts), islands)])
        offsets = [paths[:, :taken] for paths, _ in parts[:islands]]
        if (worth := np.mean([count / max(count, taken) for _, count in parts[:islands]])) < 0.5:
            warn(
                f"In their early stretches these {samples} paths are worth only about {worth * samples:.0f} "
                "independent ones, because the particles share ancestors. Smooth shorter stretches of the series."
            )
        return np.concatenate(offsets, 1)[:, :samples].swapaxes(0, 1) + keeping.route.centre[shown].astype(float)

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        keeping = self._on(hidden, rows, layout_of(hidden.model, rows, self.layout.counts, tight=True), reach=0)
        arrivals = keeping.layout.arrivals
        results = keeping.courses(derive(seed, np.arange(2)), hidden, nodes_of(rows, keeping.layout), "forecasts")
        offsets = np.concatenate([course.kept.offsets[arrivals] for course, _ in results], 1)
        weights = np.concatenate([normalised(course.kept.log_weights[arrivals]) for course, _ in results], 1)
        finite = np.isfinite(offsets).all(-1)
        states = keeping.route.centre[arrivals, None] + np.where(finite[..., None], offsets, 0)
        return tails_over(derive(seed, 2), hidden, rows, states, weights * finite)
