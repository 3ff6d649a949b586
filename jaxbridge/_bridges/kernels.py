"""Pure kernels for one interval, to compose with `jit`, `vmap` and `shard_map` (with `check_vma=False`)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import accepts, derive, in_pairs, normals, seed_of, uniforms
from .._runtime import check_choice, check_count, compiled, float_type, is_traced
from .._sde import SCHEMES, Model, Status, inner_domain
from .blocks import pinned
from .cover import charted_parts
from .crossing import MCWM_HITS, CrossingSampler
from .guided import GuidedSampler
from .jobs import Problem, crossing_job, guided_job
from .request import as_intervals
from .sampling import sample_bridges
from .splice import crosses
from .tasks import Options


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
    count = check_count("num_steps", num_steps)

    def advance(pair: Array, key: Array) -> tuple[Array, Array]:
        return (pair := step(key, model, pair, jnp.divide(duration, count), scheme=scheme)), pair

    ends = jnp.array([start, end], float_type())
    walks = jnp.concatenate([ends[None], jax.lax.scan(advance, ends, jax.random.split(key, count))[1]])
    forward, backward = walks[:, 0], walks[::-1, 1]
    gaps = forward - backward
    crossed, steps = crosses(gaps[:-1], gaps[1:]), jnp.arange(count, dtype=jnp.int32)
    meeting = jnp.where(crossed, steps, -1).max() if last else jnp.where(crossed, steps, count).min()
    met = (meeting >= 0) & (meeting < count)
    path = jnp.where(jnp.arange(count + 1) <= meeting, forward, backward)
    return Splice(jnp.where(met, path, jnp.nan), forward, backward, meeting, met)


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
    return _chain("guided", model, start, end, duration, num_steps, Options())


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
    options = Options(substeps=check_count("substeps", substeps), num_hits=check_count("num_hits", num_hits))
    return _chain("crossing", model, start, end, duration, num_steps, options)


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
    options = Options(substeps=check_count("substeps", substeps), num_hits=check_count("num_hits", num_hits))
    return _chain("mcwm", model, start, end, duration, num_steps, options)


def _chain(method: str, model: Model, start: Any, end: Any, duration: Any, num_steps: int, options: Options) -> Chain:
    batch, intervals = as_intervals(model, start, end, duration)
    if batch:
        raise ValueError(f"A chain serves one interval, not a batch of shape {batch}. Use jax.vmap.")
    shares = np.full(check_count("num_steps", num_steps), 1 / num_steps, float_type())
    problem = Problem(model, intervals, shares, options)
    (part,) = charted_parts(model, intervals, np.arange(1), free=method != "guided")
    _, sampler, tasks = guided_job(problem, part)[0] if method == "guided" else crossing_job(problem, part, method)
    sampler, tasks, shares = jax.tree.map(jnp.asarray, (sampler, tasks, shares))

    def propose(seed: Array) -> tuple[ChainState, Array]:
        status = tasks.status[0]
        if isinstance(sampler, GuidedSampler):
            pool = sampler.propose(seed, tasks, shares, 1, 1)
            positions = pool.paths[0, 0, 0]
        else:
            assert isinstance(sampler, CrossingSampler)
            pool = sampler.propose(seed, tasks, shares, 1, tasks.skipped)
            positions, status = (
                sampler.positions(pool.paths[0, 0], num_steps),
                jnp.maximum(status, pool.tally.status[0]),
            )
        path = jax.tree.map(jnp.asarray, part.chart).state_at(positions[:: options.substeps])
        path = pinned(path, intervals.start[0], intervals.end[0], inner_domain(model))
        missing = status >= Status.NO_MEETING
        log_weight = jnp.where(missing, -jnp.inf, pool.log_weights.ravel()[0])
        return ChainState(jnp.where(missing, jnp.nan, path), log_weight, positions), status

    def advance(key: Array, state: ChainState) -> tuple[ChainState, ChainInfo]:
        seed = seed_of(key)
        proposed, status = propose(derive(seed, 0))
        current = state.log_weight
        if isinstance(sampler, CrossingSampler) and sampler.within_metropolis:
            fine = sampler.fine_shares(shares)
            pairs = in_pairs(state.positions[None])
            anew = sampler.weigh(derive(seed, 1), pairs, fine, tasks.duration, tasks.skipped)[0][0]
            current = jnp.where(current > -jnp.inf, anew, current)
        moves = accepts(uniforms(seed, 0, ()), current, proposed.log_weight)
        return jax.tree.map(lambda new, old: jnp.where(moves, new, old), proposed, state), ChainInfo(moves, status)

    return Chain(lambda key: propose(seed_of(key))[0], advance)
