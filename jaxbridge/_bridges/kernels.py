"""Pure kernels for one interval, to compose with `jit`, `vmap` and `shard_map` (with `check_vma=False`)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import accepts, derive, normals, seed_of, uniforms, walks
from .._runtime import check_choice, check_count, compiled, float_type, is_traced
from .._scalar import Chart, chart_cover
from .._sde import SCHEMES, Model, Status, check_scalar
from .methods import MCWM, MCWM_HITS, ChartMethod, Crossing, Guided, Job, until_meeting
from .request import Grid, Options, as_request
from .sampling import sample_bridges


class ChainState(NamedTuple):
    path: Array  # (num_steps + 1,)
    log_weight: Array
    positions: Array  # the path in Lamperti space, with any inner steps


class ChainInfo(NamedTuple):
    accepted: Array
    status: Array


class Chain(NamedTuple):
    """A Markov chain on bridges: `init(key) -> state`, `step(key, state) -> (state, info)`."""

    init: Callable[[Array], ChainState]
    step: Callable[[Array, ChainState], tuple[ChainState, ChainInfo]]


class Splice(NamedTuple):
    path: Array  # NaN if the two did not meet
    forward: Array
    reversed_path: Array
    meeting: Array  # the last point that `path` takes from `forward`
    met: Array


def step(key: Array, model: Model, x: ArrayLike, duration: ArrayLike, *, scheme: str = "euler") -> Array:
    """One "euler" or "milstein" step from each `x`, mirrored at the ends of the domain."""
    check_scalar(model, "kernels.step")
    check_choice("scheme", scheme, SCHEMES)
    x = jnp.asarray(x, float_type())
    return SCHEMES[scheme](model, 0.0, x, jnp.sqrt(duration), normals(seed_of(key), 0, (x.size,)).reshape(x.shape))


def splice(
    key: Array,
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    num_steps: int = 100,
    scheme: str = "euler",
    last: bool = False,
) -> Splice:
    """One try of Section 2.1: a forward path, a reversed one, and their splice at the first or `last` crossing."""
    check_scalar(model, "kernels.splice")
    check_choice("scheme", scheme, SCHEMES)
    count, seed, order = check_count("num_steps", num_steps), seed_of(key), slice(None, None, -1 if last else 1)
    move = functools.partial(SCHEMES[scheme], model, 0.0)
    first, final = jnp.array([start, end], float_type())[order, None]
    clock = walks.Clock(jnp.full(count, 1 / count), jnp.asarray(duration, float_type()))
    reversed_walk = walks.backward(seed, move, final, clock)

    def forward_by(rule: walks.Rule) -> Array:
        walk = walks.forward_over(seed, rule, first, reversed_walk, clock)
        return walks.unpacked(walks.paths_of(walk, jnp.zeros(1, int)), count)[0]

    # The sampler's own try, and from the same draws the forward path as it would have gone on.
    path, other = forward_by(until_meeting(move, False)), walks.backward_points(reversed_walk, count)[0]
    alone = forward_by(lambda x, _, __, tick: move(x, tick.root, tick.normal))
    met = path[-1] == other[-1]
    meeting = jnp.where(met, jnp.argmax(path[1:] == other[1:]), count).astype(jnp.int32)
    alone, path = jnp.where(jnp.arange(count + 1) <= meeting, path, alone), jnp.where(met, path, jnp.nan)
    if last:  # the last meeting is the first one in reversed time
        return Splice(path[::-1], other[::-1], alone[::-1], count - 1 - meeting, met)
    return Splice(path, alone, other, meeting, met)


def draw(
    key: Array, model: Model, start: ArrayLike, end: ArrayLike, duration: ArrayLike, *, method: str, **options: Any
) -> tuple[Array, Array]:
    """The `paths` and `status` of `sample_bridges` with these options, for any method, without raising or warning."""
    interval = [jnp.asarray(x, float_type()) for x in (start, end, duration)]
    settings = tuple(sorted({**options, "method": method}.items()))
    if is_traced(options) or not _is_hashable(settings):  # an array of times cannot name a compiled program
        return jax.jit(functools.partial(_paths_and_status, settings=settings))(key, model, interval)
    return _compiled_draw(key, model, interval, settings)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _paths_and_status(key: Array, model: Model, interval: list[Array], settings: tuple) -> tuple[Array, Array]:
    bridges = sample_bridges(key, model, *interval, **dict(settings))
    return bridges.paths, bridges.status


_compiled_draw = compiled(_paths_and_status, ("settings",))


def guided_chain(model: Model, start: ArrayLike, end: ArrayLike, duration: ArrayLike, *, num_steps: int = 100) -> Chain:
    """Metropolis-Hastings with guided proposals."""
    method = Guided()
    job, grid = _one_job(method, model, start, end, duration, num_steps, Options(weighted=True))

    def propose(seed: Array) -> tuple[Array, Array, Array]:
        positions, chains = method.rows(seed, job, grid, job.details, lambda y: y, 0)
        return positions[:, 0], chains.held.real[0], job.status[0]

    return _chain(job, job.tables.chart, grid, propose)


def crossing_chain(
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    num_steps: int = 100,
    substeps: int = 1,
    num_hits: int = 1,
) -> Chain:
    """The corrected pseudo-marginal chain of Section 2.3, each proposal weighed by `num_hits` draws of T."""
    return _crossing_chain(Crossing(), model, start, end, duration, num_steps, substeps, num_hits)


def mcwm_chain(
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    num_steps: int = 100,
    substeps: int = 1,
    num_hits: int = MCWM_HITS,
) -> Chain:
    """Monte Carlo within Metropolis: both paths are weighed anew at each step. It is nearly exact."""
    return _crossing_chain(MCWM(), model, start, end, duration, num_steps, substeps, num_hits)


def _one_job(
    method: ChartMethod, model: Model, start: Any, end: Any, duration: Any, num_steps: int, options: Options
) -> tuple[Job, Grid]:
    check_scalar(model, f"The {method.name} chain")
    request = as_request(model, start, end, duration, num_steps)._replace(options=options)
    if request.batch:
        raise ValueError(f"A chain serves one interval, not a batch of shape {request.batch}. Use jax.vmap.")
    (part,) = chart_cover(model, request.intervals, np.arange(1), free=isinstance(method, Crossing))
    return jax.tree.map(jnp.asarray, (method.job_on(request, part, 0), request.grid))


def _crossing_chain(
    method: Crossing, model: Model, start: Any, end: Any, duration: Any, num_steps: int, substeps: int, num_hits: int
) -> Chain:
    options = Options(substeps=check_count("substeps", substeps), num_hits=check_count("num_hits", num_hits))
    job, grid = _one_job(method, model, start, end, duration, num_steps, options)
    clock = method.clock(job, grid.fractions)

    def propose(seed: Array) -> tuple[Array, Array, Array]:
        paths, log_weights, tally = method.propose(seed, job, grid.fractions, 1, job.skipped)
        status = jnp.maximum(job.status, tally.status)
        return walks.unpacked(paths[0, 0], len(clock.fractions)), log_weights[0, 0], status[0]

    def weigh(seed: Array, positions: Array) -> Array:
        return method.weigh(seed, job, walks.packed(positions[None]), clock, job.skipped)[0][0]

    return _chain(job, job.tables.process.chart, grid, propose, weigh if method.weighs_anew else None)


def _chain(job: Job, chart: Chart, grid: Grid, propose: Callable, weigh_anew: Callable | None = None) -> Chain:
    """Metropolis-Hastings on independent proposals. `propose(seed)` gives positions, their log weight and a status."""

    start, end = job.intervals.ends[:, 0]

    def proposal(seed: Array) -> tuple[ChainState, Array]:
        positions, log_weight, status = propose(seed)
        path = grid.pinned(
            jnp.arange(len(grid.elapsed)), chart.state_at(positions[:: job.options.substeps]), start, end
        )
        missing = status >= Status.NO_MEETING
        path, log_weight = jnp.where(missing, jnp.nan, path), jnp.where(missing, -jnp.inf, log_weight)
        return ChainState(path, log_weight, positions), status

    def advance(key: Array, state: ChainState) -> tuple[ChainState, ChainInfo]:
        seed, current = seed_of(key), state.log_weight
        proposed, status = proposal(derive(seed, 0))
        if weigh_anew is not None:
            current = jnp.where(current > -jnp.inf, weigh_anew(derive(seed, 1), state.positions), current)
        moves = accepts(uniforms(seed, 0, ()), current, proposed.log_weight)
        return jax.tree.map(lambda new, old: jnp.where(moves, new, old), proposed, state), ChainInfo(moves, status)

    return Chain(lambda key: proposal(seed_of(key))[0], advance)
