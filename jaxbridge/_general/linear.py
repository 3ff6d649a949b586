"""Linear models in closed form: their transitions are normal, with moments from a matrix exponential.

Over a tiny time the mean and the covariance follow from Taylor's series. Two such flows in a row are again a flow, so
squaring doubles the time, and no library for exponentials is needed. Coefficients that vary with time are followed in
pieces. A bridge is the same Gaussian chain, with a feedback from a filter that runs backward from its end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import applied, inverse_root, lower_root, product
from .._runtime import (
    Array,
    anywhere,
    capacity,
    compiled_for,
    constant,
    float_type,
    in_batches,
    in_float64,
    select_rows,
    to_host,
)
from .._sde import Intervals, Model, Status, works_in_float64
from .backward import stepped_back
from .checks import unreachable
from .clock import steps_through
from .meshes import MOST_LEVEL
from .pace import level_for_time, varies_fast
from .scheme import by_lanes, drift_of, in_lanes, noise_matrix, normals_of, packed, sizes, unpacked

_SQUARINGS, _PIECE_SQUARINGS, _LASTING = 22, 12, 36
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6  # Gauss's
_MAGNUS = 0.5 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 3  # Blanes and Moan's two exponentials, of order four
_TOLERANCE, _DOUBTFUL = 1e-4, 0.02  # of the moments in deviations, where they vary with time


class Flow(NamedTuple):
    """Over some time, an offset x from the origin becomes normal about x + growth @ x + shift."""

    growth: Array
    shift: Array
    covariance: Array

    def then(self, later: "Flow") -> "Flow":
        transition = jnp.eye(len(self.shift)) + later.growth
        return Flow(
            self.growth + later.growth + product(later.growth, self.growth),
            applied(transition, self.shift) + later.shift,
            product(product(transition, self.covariance), transition.T) + later.covariance,
        )


def _rates(model: Model, t: Array, origin: Array) -> Flow:
    noise = noise_matrix(model, t, origin)
    return Flow(jax.jacfwd(drift_of, 2)(model, t, origin), drift_of(model, t, origin), product(noise, noise.T))


def _exponential(rates: Flow, duration: Array, squarings: int) -> Flow:
    slope, shift, covariance = (rate * (duration / 2.0**squarings) for rate in rates)
    half = product(slope, covariance) / 2
    tiny = Flow(slope + product(slope, slope) / 2, shift + applied(slope, shift) / 2, covariance + half + half.T)
    return lax.scan(lambda flow, _: (flow.then(flow), None), tiny, length=squarings)[0]


def flow_of(model: Model, origin: Array, t: Array, duration: Array, pieces: int) -> Flow:
    """Coefficients that vary with time are followed in so many `pieces`."""
    if not model.time_dependent:
        return _exponential(_rates(model, t, origin), duration, _SQUARINGS)
    size, piece = len(origin), steps_through(model, t, duration, pieces, pieces)

    def add_half(flow: Flow, k: Array) -> tuple[Flow, None]:
        begin, step = piece(k // 2)
        rates = jax.vmap(_rates, (None, 0, None))(model, begin + step * _NODES.astype(step.dtype), origin)
        weights = jnp.asarray(_MAGNUS.astype(step.dtype))[k % 2]
        mixed = Flow(*(weights[0] * rate[0] + weights[1] * rate[1] for rate in rates))
        return flow.then(_exponential(mixed, step / 2, _PIECE_SQUARINGS)), None

    still = Flow(jnp.zeros((size, size)), jnp.zeros(size), jnp.zeros((size, size)))
    return lax.scan(jax.checkpoint(add_half), still, jnp.arange(2 * pieces))[0]


def stationary_moments(model: Model, origin: Array, places: np.ndarray) -> tuple[Array, Array]:
    """Of the components at `places`, which move linearly and by themselves. NaN if they do not revert."""
    growth, shift, covariance = _rates(model, 0.0, origin)
    rates = Flow(growth[np.ix_(places, places)], shift[places], covariance[np.ix_(places, places)])
    rate = jnp.sqrt(jnp.abs(lax.stop_gradient(rates.growth * rates.growth.T)).sum())
    flow = _exponential(rates, 2.0 ** (_LASTING - 14) / rate, _LASTING)
    forgets = jnp.all(jnp.abs(jnp.diagonal(flow.growth) + 1) < 0.01)
    return origin[places] + flow.shift * jnp.where(forgets, 1, jnp.nan), flow.covariance


def log_density(model: Model, interval: Intervals, pieces: int) -> Array:
    """Of one interval. NaN where the working precision cannot tell the covariance from a singular one."""
    flow = flow_of(model, interval.start, interval.start_time, interval.duration, pieces)
    lower, inverse, log_determinant = inverse_root(flow.covariance)
    squares = jnp.sum(applied(inverse, interval.change - flow.shift) ** 2)
    resolved = jnp.all(jnp.diagonal(lower) ** 2 > _least_pivot(len(lower)) * jnp.diagonal(flow.covariance))
    resolved &= jnp.all(jnp.diagonal(flow.covariance) > 0)
    return (-log_determinant - (squares + len(lower) * np.log(2 * np.pi)) / 2) * jnp.where(resolved, 1, jnp.nan)


def _least_pivot(size: int) -> float:
    return 100 * size * float(np.finfo(float_type()).eps)


@compiled_for("pieces")
def _flows(model: Model, intervals: Intervals, pieces: int) -> Flow:
    return jax.vmap(lambda one: flow_of(model, one.start, one.start_time, one.duration, pieces))(intervals)


def flows_of(model: Model, intervals: Intervals, pieces: int) -> Flow:
    """From each start, on the host, and in float64 if the model allows."""
    count = len(intervals.duration)
    with in_float64(works_in_float64(model)), jax.core.eval_context():
        model, intervals = model.with_params(), jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), intervals)
        size = min(capacity(count), 2**16 // sizes(model)[0] ** 2)
        return in_batches(lambda rows: _flows(model, select_rows(intervals, rows), pieces), count, size)


def pieces_for(model: Model, intervals: Intervals) -> tuple[int, Flow, np.ndarray]:
    """The pieces that settle these intervals' moments, the moments, and each interval's status."""
    intervals, status = to_host(intervals), np.zeros(len(intervals.duration), np.int8)
    pieces = int(level_for_time(model, intervals.start_time, intervals.duration, intervals.start).max()) // 2
    flows = flows_of(model, intervals, pieces)
    while model.time_dependent:
        finer = flows_of(model, intervals, 4 * pieces)
        with np.errstate(all="ignore"):
            scale = np.sqrt(np.diagonal(finer.covariance, axis1=1, axis2=2))
            shifts = np.abs(finer.shift - flows.shift) / scale
            spreads = np.abs(finer.covariance - flows.covariance) / (scale[:, None] * scale[..., None])
        errors = np.nan_to_num(np.maximum(shifts.max(1), spreads.max((1, 2))))
        if errors.mean() < _TOLERANCE and errors.max() < 30 * _TOLERANCE:
            break
        pieces, flows = 4 * pieces, finer
        if pieces >= MOST_LEVEL or errors.max() < 30 * _TOLERANCE:
            status[errors > _DOUBTFUL] = Status.COARSE_STEP
            break
    status[~np.isfinite(flows.covariance).all((1, 2))] = Status.NOT_FINITE
    return pieces if model.time_dependent else 1, flows, status


def outruns(model: Model, intervals: Intervals, pieces: int) -> Array:
    """Under `jit`: whether so many pieces fail to follow each interval. Where that is in doubt, more are tried."""
    if not model.time_dependent:
        return np.zeros(len(intervals.duration), bool)
    model, intervals = constant((model, intervals))

    def differs() -> Array:
        flows, finer = (_flows(model, intervals, count) for count in (pieces, 4 * pieces))
        scale = jnp.sqrt(jnp.diagonal(finer.covariance, axis1=1, axis2=2))
        shifts = jnp.abs(finer.shift - flows.shift) / (scale + 0.01 * jnp.abs(finer.shift))
        spreads = jnp.abs(finer.covariance - flows.covariance) / (scale[:, None] * scale[..., None])
        return (
            (shifts > _DOUBTFUL).any(1) | (spreads > _DOUBTFUL).any((1, 2)) | varies_fast(model, intervals, 32 * pieces)
        )

    is_fast = varies_fast(model, intervals, pieces)
    return is_fast & lax.cond(anywhere(jnp.asarray(is_fast)), differs, lambda: jnp.asarray(is_fast))


def linear_survey(model: Model, intervals: Intervals) -> tuple[int, Flow, np.ndarray]:
    """`pieces_for`, or a ValueError if the noise cannot reach an end."""
    pieces, flows, status = pieces_for(model, intervals)
    covariance = np.nan_to_num(flows.covariance, posinf=0, neginf=0)
    scale = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), np.finfo(covariance.dtype).tiny))
    values, directions = np.linalg.eigh(covariance / scale[:, None] / scale[..., None])
    if (singular := (values[:, 0] < 30 * np.finfo(covariance.dtype).eps) & (status != Status.NOT_FINITE)).any():
        raise unreachable(model, directions[np.argmax(singular), :, 0])
    status[(values[:, 0] < _least_pivot(scale.shape[1])) & (status == Status.OK)] = Status.UNRESOLVED
    return pieces, flows, status


def _flows_between(model: Model, origin: Array, times: Array, durations: Array, pieces: int) -> Flow:
    return jax.vmap(lambda t, duration: flow_of(model, origin, t, duration, pieces))(times, durations)


def _autoregression(seed: Array, model: Model, first: Array, steps: tuple[Array, ...], lanes: Array) -> Array:
    """(steps, lanes, components): x becomes transition @ x + shift + root @ normals at each step."""

    def advance(state: tuple[Any, ...], law: tuple[Array, ...]) -> tuple[tuple[Any, ...], Any]:
        def take_step(x: Any, normals: Any) -> Any:
            return packed(model, applied(law[0], unpacked(x)) + law[1] + applied(law[2], unpacked(normals)))

        moved, k = in_lanes(model, take_step)(state[0], by_lanes(model, state[1])), state[2] + 1
        return (moved, normals_of(model, seed, k, lanes, first.shape[-1]), k), moved

    state = packed(model, first), normals_of(model, seed, 0, lanes, first.shape[-1]), jnp.int32(0)
    return unpacked(lax.scan(advance, state, steps)[1])


def linear_paths(
    seed: Array, model: Model, starts: Array, times: Array, durations: Array, pieces: int, lanes: Array
) -> Array:
    """(steps, lanes, components): exact steps from `starts`, beginning at these `times`."""
    origin = lax.stop_gradient(starts[0])
    flows = _flows_between(model, origin, times, durations, pieces)
    noisy = jnp.diagonal(flows.covariance, axis1=1, axis2=2)[..., None] > 0
    steps = jnp.eye(len(origin)) + flows.growth, flows.shift, jax.vmap(lower_root)(flows.covariance) * noisy
    return origin + _autoregression(seed, model, starts - origin, steps, lanes)


def linear_bridges(
    seed: Array, model: Model, interval: Intervals, elapsed: Array, fractions: Array, pieces: int, lanes: Array
) -> Array:
    """(inner points, lanes, components). The backward filter is exact here, so its feedback is the bridge's law."""
    times, size = interval.start_time + interval.duration * elapsed[:-1], len(interval.start)
    if len(fractions) == 1 < len(times):  # all steps are alike
        flows = flow_of(model, interval.start, times[0], interval.duration * fractions[0], pieces)
        flows = Flow(*(jnp.broadcast_to(x, (len(times), *x.shape)) for x in flows))
    else:
        flows = _flows_between(model, interval.start, times, interval.duration * fractions, pieces)

    def look_back(later: Array, flow: Flow) -> tuple[Array, tuple[Array, ...]]:
        transition, noise = jnp.eye(size) + flow.growth, lower_root(flow.covariance)
        earlier, law = stepped_back(later, flow.shift, transition, noise)
        shift = flow.shift + applied(noise, law.offset)
        return earlier, (transition + product(noise, law.gain), shift, product(noise, law.root))

    arrival = inverse_root(flows.covariance[-1])[1]
    last = product(arrival, jnp.column_stack([jnp.eye(size) + flows.growth[-1], flows.shift[-1] - interval.change]))
    steps = lax.scan(look_back, last, Flow(*(x[:-1] for x in flows)), reverse=True)[1]
    return interval.start + _autoregression(seed, model, jnp.zeros((len(lanes), size)), steps, lanes)
