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
from .._runtime import (
    check_choice,
    check_count,
    check_effort,
    check_memory,
    compiled,
    either,
    float_type,
    is_traced,
    reads_model,
)
from .._scalar import Chart, chart_cover
from .._sde import SCHEMES, Model, Status, check_scalar, digest_of
from .methods import MCWM, MCWM_HITS, ChartMethod, Crossing, Guided, Job, until_meeting
from .request import Grid, Options, as_request
from .sampling import sample_bridges


class ChainState(NamedTuple):
    """Where a `Chain` on bridges stands.

    Attributes:
        path: The bridge, (num_steps + 1,).
        log_weight: Of that path as a proposal, up to a constant.
        positions: The path in Lamperti space, with any inner steps.

    Example:
        >>> import jax, jaxbridge as jb
        >>> chain = jb.kernels.guided_chain(jb.models.DoubleWell(), -1.0, 1.0, 0.5, num_steps=10)
        >>> state = jax.jit(chain.init)(jax.random.key(0))
        >>> float(state.path[0]), float(state.path[-1])
        (-1.0, 1.0)
    """

    path: Array
    log_weight: Array
    positions: Array


class ChainInfo(NamedTuple):
    """What happened in one step of a `Chain`.

    Attributes:
        accepted: Whether the proposal was taken.
        status: The `Status` of the proposal.

    Example:
        >>> import jax, jaxbridge as jb
        >>> chain = jb.kernels.guided_chain(jb.models.DoubleWell(), -1.0, 1.0, 0.5, num_steps=10)
        >>> _, info = jax.jit(chain.step)(jax.random.key(1), jax.jit(chain.init)(jax.random.key(0)))
        >>> jb.Status(int(info.status)).name
        'OK'
    """

    accepted: Array
    status: Array


class Chain(NamedTuple):
    """A Markov chain on the bridges of one interval, as two pure functions.

    Attributes:
        init: `init(key)` gives a first `ChainState`: a proposal, which does not yet have the bridge's law.
        step: `step(key, state)` gives the next `ChainState` and a `ChainInfo`.

    Example:
        >>> import jax, jaxbridge as jb
        >>> chain = jb.kernels.guided_chain(jb.models.DoubleWell(), -1.0, 1.0, 0.5, num_steps=10)
        >>> first, keys = jax.jit(chain.init)(jax.random.key(0)), jax.random.split(jax.random.key(1), 100)
        >>> last, info = jax.lax.scan(lambda state, key: chain.step(key, state), first, keys)
        >>> bool(info.accepted.mean() > 0.5)
        True
    """

    init: Callable[[Array], ChainState]
    step: Callable[[Array, ChainState], tuple[ChainState, ChainInfo]]


class Splice(NamedTuple):
    """One try at splicing, as `splice` returns it. Each path has num_steps + 1 points.

    Attributes:
        path: The spliced path, or NaN if the two did not meet.
        forward: The path from the start.
        reversed_path: The path from the end, with time reversed.
        meeting: The last point that `path` takes from `forward`.
        met: Whether the two met.

    Example:
        >>> import jax, jaxbridge as jb
        >>> tried = jb.kernels.splice(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0)
        >>> float(tried.forward[0]), float(tried.reversed_path[-1])
        (0.0, 1.0)
    """

    path: Array
    forward: Array
    reversed_path: Array
    meeting: Array
    met: Array


@reads_model
def step(key: Array, model: Model, x: ArrayLike, duration: ArrayLike, *, scheme: str = "euler") -> Array:
    r"""One step of a plain scheme from each state, mirrored at the ends of the domain.

    .. math:: x' = x + b(x)\,\Delta + \sigma(x) \sqrt{\Delta}\,Z + \frac{1}{2} \sigma(x) \sigma'(x)\,\Delta\,(Z^2 - 1)

    The last term is Milstein's, and Euler's step lacks it.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A one-dimensional model without time, whose ends reflect.
        x: States, in any shape. Each gets its own normal draw Z.
        duration: The length Δ of the step.
        scheme: "euler" or "milstein".

    Returns:
        The new states.

    Raises:
        ValueError: For any other model or scheme.

    Example:
        >>> import jax, jax.numpy as jnp, jaxbridge as jb
        >>> moved = jb.kernels.step(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), jnp.ones(10_000), 0.1)
        >>> round(float(moved.mean()), 1)
        0.9
    """
    check_scalar(model, "kernels.step")
    check_choice("scheme", scheme, SCHEMES)
    x = jnp.asarray(x, float_type())
    return SCHEMES[scheme](model, 0.0, x, jnp.sqrt(duration), normals(seed_of(key), 0, (x.size,)).reshape(x.shape))


@reads_model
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
    """One try of the approximate sampler: a forward path, a reversed one, and their splice where they cross.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A one-dimensional model without time, whose ends reflect.
        start: The state at the start: one number.
        end: The state at the end.
        duration: The time between the two.
        num_steps: Equal steps of each path.
        scheme: "euler" or "milstein".
        last: Splice at the last crossing, not the first.

    Returns:
        A `Splice`. If the paths did not meet, try again with another key.

    Raises:
        ValueError: For any other model or scheme.

    References:
        Bladt and Sørensen (2014), Section 2.1.

    Example:
        >>> import jax, jaxbridge as jb
        >>> model, keys = jb.models.OrnsteinUhlenbeck(theta=0.5), jax.random.split(jax.random.key(0), 4000)
        >>> tries = jax.jit(jax.vmap(lambda key: jb.kernels.splice(key, model, 0.0, 1.0, 1.0)))(keys)
        >>> round(1 - float(tries.met.mean()), 1)  # the rejection probability in the paper's Table 1 is 0.41
        0.4
    """
    check_scalar(model, "kernels.splice")
    check_choice("scheme", scheme, SCHEMES)
    count, seed, order = check_count("num_steps", num_steps), seed_of(key), slice(None, None, -1 if last else 1)
    check_memory(64.0 * count, "Ask for fewer steps.")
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


@reads_model
def draw(
    key: Array, model: Model, start: ArrayLike, end: ArrayLike, duration: ArrayLike, *, method: str, **options: Any
) -> tuple[Array, Array]:
    """`sample_bridges` as a pure, compiled function that gives plain arrays and never warns.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        start: The state at the start. If the model has a `dimension`, its last axis holds the components.
        end: The state at the end, likewise.
        duration: The time between the two. It broadcasts with them to a batch of intervals.
        method: Any of `sample_bridges`.
        **options: Any others of `sample_bridges`.

    Returns:
        The `paths` and the `status` of `Bridges`. A bad end or duration gives NaN, with the status `INVALID_INPUT`.

    Raises:
        ValueError: Only on what is known without the values, such as an unknown method.

    Example:
        >>> import jax, jaxbridge as jb
        >>> paths, status = jb.kernels.draw(jax.random.key(0), jb.models.Brownian(), 0, 1, [1, -1], method="analytic")
        >>> paths.shape, [jb.Status(code).name for code in status[:, 0].tolist()]
        ((2, 1000, 101), ['OK', 'INVALID_INPUT'])
    """
    interval = [jnp.asarray(x, float_type()) for x in (start, end, duration)]
    settings = tuple(sorted({**options, "method": method}.items()))
    # Neither an array of times nor a function, whose globals may change, can name a compiled program.
    if is_traced(options) or not _is_hashable(settings) or options.get("keep") is not None:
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


@reads_model
def guided_chain(model: Model, start: ArrayLike, end: ArrayLike, duration: ArrayLike, *, num_steps: int = 100) -> Chain:
    r"""An independence Metropolis-Hastings chain on Brownian proposals in Lamperti space.

    A proposal Y has the weight below, for the Lamperti drift μ. No stationary law is needed.

    .. math:: \exp\left(-\frac{1}{2} \int (\mu^2 + \mu')(Y_t)\,dt\right)

    Args:
        model: A one-dimensional model without time, whose ends reflect.
        start: The state at the start: one number.
        end: The state at the end.
        duration: The time between the two.
        num_steps: Equal steps shown.

    Returns:
        A `Chain`.

    Raises:
        ValueError: For any other model, an end outside the domain, or a batch of intervals: use `jax.vmap`.

    References:
        Roberts and Stramer (2001).

    Example:
        >>> import jax, jaxbridge as jb
        >>> chain = jb.kernels.guided_chain(jb.models.DoubleWell(), -1.0, 1.0, 0.5, num_steps=10)
        >>> state, info = jax.jit(chain.step)(jax.random.key(1), jax.jit(chain.init)(jax.random.key(0)))
        >>> state.path.shape
        (11,)
    """
    method = Guided()
    job, grid = _one_job(method, model, start, end, duration, num_steps, Options(weighted=True))

    def propose(seed: Array) -> tuple[Array, Array, Array]:
        positions, chains = method.rows(seed, job, grid, job.details, lambda y: y, 0)
        return positions[:, 0], chains.held.real[0], job.status[0]

    return _chain(model, job, job.tables.chart, grid, propose)


@reads_model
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
    """The paper's exact sampler, corrected: a pseudo-marginal chain on spliced paths.

    Each proposal is weighed by the number T of stationary paths drawn until one hits it, and is accepted with the
    probability min(1, T′ / T).

    Args:
        model: A one-dimensional model without time, whose ends reflect.
        start: The state at the start: one number.
        end: The state at the end.
        duration: The time between the two.
        num_steps: Equal steps shown.
        substeps: Internal steps for each one shown. If they are too few, the status is `COARSE_STEP`.
        num_hits: Draws of T to average. More make the chain mix faster, and each step dearer.

    Returns:
        A `Chain`. If the model has no stationary law, its paths are NaN with the status `NO_STATIONARY_LAW`.

    Raises:
        ValueError: For any other model, an end outside the domain, or a batch of intervals: use `jax.vmap`.

    References:
        Bladt and Sørensen (2014), Section 2.3, with Bladt, Mider and Sørensen (2021).

    Example:
        >>> import jax, jaxbridge as jb
        >>> chain = jb.kernels.crossing_chain(jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0, num_steps=20)
        >>> jax.jit(chain.init)(jax.random.key(0)).path.shape
        (21,)
    """
    return _crossing_chain(Crossing(), model, start, end, duration, num_steps, substeps, num_hits)


@reads_model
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
    """Monte Carlo within Metropolis on spliced paths. It is nearly exact.

    Both the current path and the proposal are weighed anew at each step, by one over the fraction of stationary paths
    that hit them.

    Args:
        model: A one-dimensional model without time, whose ends reflect.
        start: The state at the start: one number.
        end: The state at the end.
        duration: The time between the two.
        num_steps: Equal steps shown.
        substeps: Internal steps for each one shown.
        num_hits: Stationary paths behind each weight. The bias falls with their number.

    Returns:
        A `Chain`.

    Raises:
        ValueError: For any other model, an end outside the domain, or a batch of intervals: use `jax.vmap`.

    References:
        Bladt and Sørensen (2014), Section 2.3, with Bladt, Mider and Sørensen (2021).

    Example:
        >>> import jax, jaxbridge as jb
        >>> chain = jb.kernels.mcwm_chain(jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0, num_steps=20)
        >>> jax.jit(chain.init)(jax.random.key(0)).path.shape
        (21,)
    """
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
    options = Options(substeps=check_effort("substeps", substeps), num_hits=check_effort("num_hits", num_hits))
    job, grid = _one_job(method, model, start, end, duration, num_steps, options)
    clock = method.clock(job, grid.fractions)

    def propose(seed: Array) -> tuple[Array, Array, Array]:
        paths, log_weights, tally = method.propose(seed, job, grid.fractions, 1, job.skipped)
        status = jnp.maximum(job.status, tally.status)
        return walks.unpacked(paths[0, 0], len(clock.fractions)), log_weights[0, 0], status[0]

    def weigh(seed: Array, positions: Array) -> Array:
        return method.weigh(seed, job, walks.packed(positions[None]), clock, job.skipped)[0][0]

    return _chain(model, job, job.tables.process.chart, grid, propose, weigh if method.weighs_anew else None)


def _chain(
    model: Model, job: Job, chart: Chart, grid: Grid, propose: Callable, weigh_anew: Callable | None = None
) -> Chain:
    """Metropolis-Hastings on independent proposals. `propose(seed)` gives positions, their log weight and a status."""

    (start, end), digest = job.intervals.ends[:, 0], digest_of(model)

    def proposal(seed: Array) -> tuple[ChainState, Array]:
        model._retrace()
        if digest_of(model) != digest:
            raise ValueError("What the model's functions read has changed since this chain was made. Make it again.")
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
        return either(moves, proposed, state), ChainInfo(moves, status)

    return Chain(lambda key: proposal(seed_of(key))[0], advance)
