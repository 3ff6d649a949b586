"""The host's side of the hidden path: its grid, its reference, and batches of draws."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import derive
from ..._observations import Integrals, Integrated, rough_states
from ..._paths import simulate
from ..._runtime import (
    Array,
    capacity,
    check_memory,
    compiled,
    compiled_for,
    float_type,
    hybrid,
    in_threads,
    on_cpu,
    power_of_two,
    to_host,
    warn,
)
from ..._scalar import Chart, Window, check_window, coefficients_at, fastest_rate, find_window, make_chart, walls
from ..._sde import Model
from ..problem import IntegralProblem
from ..results import PathSample, fine_times
from .block_sampler import HiddenDraws, complete_terms, draw_paths, filtered_terms, recentred
from .crossing import CROSSING_STEP, MOST_INFORMATION, CrossingBlocks, information, plan_blocks
from .energy import CELLS, PathTarget, ReferencePath, joined, make_target, states_at

_FEWEST_STEPS, _MOST_STEPS, _STEP_IN_TIME_SCALES = 4, 32, 0.5
_FIRST_BLOCK_LENGTH, _SWEEPS = 11.0, 30
_RENEWALS = 8  # accepted updates that even a slow stretch of the path is to have
_POOR_ACCEPTANCE = 0.1
REVERT = "Use a model that reverts."


def chain_batch() -> int:
    return 8 if on_cpu() else 64


class Setting(NamedTuple):
    """What an E-step holds fixed."""

    window: Window
    data: Integrals
    reference: ReferencePath


@compiled_for(effort="least")
def _recentred(model: Model, noise_variance: Array, setting: Setting) -> tuple[PathTarget, ReferencePath]:
    target = recentred(make_target(model, noise_variance, *setting))
    return target, ReferencePath(states_at(target.chart, joined(target.centre))[0], target.spread)


def prepare(
    model: Model, noise_variance: Any, data: Integrals, steps: int | None, method: str, before: Setting | None = None
) -> tuple[Setting, PathTarget]:
    """The window, the grid and the reference for these parameters. A grid is never coarser than `before`."""
    states = rough_states(model, data) if before is None else before.reference.states
    durations = np.array([data.duration.min(), 1e30])
    window = find_window(model, np.concatenate([states, rough_states(model, data)]), durations, free=True)
    check_window(window)
    count = len(data.duration)
    if steps is None:
        needed = _steps_wanted(make_chart(model, window, cells=CELLS), data)
        sigma = coefficients_at(model, np.median(states)).sigma
        if method != "auto" and np.median(information(data, sigma, noise_variance)) <= MOST_INFORMATION:
            needed *= _STEP_IN_TIME_SCALES / CROSSING_STEP  # Heun's steps are of lower order than the energy
        steps = max(int(np.clip(power_of_two(needed), _FEWEST_STEPS, _MOST_STEPS)), (len(states) - 1) // count)
    states = np.interp(np.linspace(0, 1, count * steps + 1), np.linspace(0, 1, len(states)), states)
    spread = np.sqrt(data.duration)[:, None] / 2 if before is None else before.reference.spread
    setting = Setting(window, data, ReferencePath(states.astype(float_type()), spread))
    target, reference = _recentred(model, noise_variance, setting)
    return setting._replace(reference=to_host(reference)), target


@hybrid
def _steps_wanted(chart: Chart, data: Integrals) -> Array:
    mode = chart.spacing * np.argmax(chart.log_speed)
    return fastest_rate(chart, chart.drift, mode[None])[0] * np.quantile(data.duration, 0.98) / _STEP_IN_TIME_SCALES


def steps_for(model: Model, setting: Setting) -> float:
    """The steps that an interval of this setting needs at the model's parameters."""
    return float(_steps_wanted(make_chart(model, setting.window, cells=CELLS), setting.data))


_draw_paths = compiled(draw_paths, ("chains",))


def _draw_batches(
    seed: Array,
    target: PathTarget,
    samples: int,
    block_length: float | None,
    sweeps: int | None,
    crossing: CrossingBlocks | None,
) -> list[HiddenDraws]:
    """Enough batches of independent paths. Poor acceptance in the first makes all run longer."""
    block_length = block_length if crossing is None else crossing.mean_length

    def draw(index: int, sweeps: int, length: Any) -> HiddenDraws:
        options = np.int32(sweeps), np.asarray(length, float_type()), np.bool_(block_length is None), crossing
        return to_host(_draw_paths(derive(seed, index), target, chain_batch(), *options))

    first = draw(0, sweeps or _SWEEPS, block_length or _FIRST_BLOCK_LENGTH)
    slowest = np.quantile(first.acceptance[np.asarray(target.data.linked) > 0], 0.02)
    enough = sweeps or int(np.clip(_RENEWALS / (slowest + 1e-3), _SWEEPS, 10 * _SWEEPS))
    kept = [first] if enough <= (sweeps or 1.3 * _SWEEPS) else []
    rest = range(len(kept), -(-samples // chain_batch()))
    return kept + in_threads([functools.partial(draw, index, enough, first.mean_length) for index in rest])


def drawn(
    seed: Array, problem: IntegralProblem, samples: int, before: Setting | None = None
) -> tuple[Setting, PathTarget, list[HiddenDraws], int]:
    """Paths at the problem's parameters, and the intervals that its method handed over to the default."""
    model, data, method, length = problem.model, problem.table, problem.method, problem.block_length
    setting, target = prepare(model, problem.noise_variance, data, problem.steps, method, before)
    check_memory(16.0 * samples * len(setting.reference.states), "Ask for fewer samples.")
    crossing = plan_blocks(model, target, method, length)
    handed_over = 0 if method == "auto" else int(np.sum(data.linked > 0) - (crossing.served.sum() if crossing else 0))
    return setting, target, _draw_batches(seed, target, samples, length, problem.sweeps, crossing), handed_over


def check_draws(target: PathTarget, batches: list[HiddenDraws]) -> None:
    """Warn of what makes the draws doubtful."""
    chart, data = to_host(target[:2])
    steps = target.centre.shape[-1] - 1
    if (rate := np.mean([batch.acceptance[data.linked > 0] for batch in batches])) < _POOR_ACCEPTANCE:
        warn(f"Only {rate:.1%} of the block updates were accepted. Shorten block_length, or raise num_sweeps.")
    if (needed := float(_steps_wanted(chart, data))) > 2 * steps:
        warn(f"The model needs about {needed:.0f} steps in an interval, but has {steps}. Raise num_steps.")
    if chart.has_jump:
        warn("A coefficient jumps, which the hidden path's steps ignore. Smooth it, with jnp.tanh for instance.")
    reach = np.sqrt(np.median(data.duration) / steps)
    positions = batches[0].positions[:, 1:][:, np.repeat(data.linked > 0, steps)]
    near = np.array([np.mean(positions < reach), np.mean(positions > chart.span - reach)])
    if np.any(walls.below(chart, walls.GRAZED) & (near > walls.NOTICEABLE)):
        warn("The hidden path grazes a boundary of the domain, where its steps are inaccurate. Raise num_steps.")


@compiled_for(effort="least")
def _terms_and_gradient(model: Model, noise_variance: Array, setting: Setting, noise: Array, factors: Array) -> Any:
    terms, pullback = jax.vjp(
        lambda there, variance: complete_terms(make_target(there, variance, *setting), noise), model, noise_variance
    )
    slopes = pullback(jnp.broadcast_to(factors[:, None], terms.shape))
    return terms, {**slopes[0].params, "noise_variance": slopes[1]}


def complete_likelihood(
    problem: IntegralProblem, setting: Setting, batches: list[HiddenDraws]
) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    """Each path's complete log-likelihood, and the gradient of any weighted sum of them."""

    def run(factors: np.ndarray) -> tuple[np.ndarray, Any]:
        def one(batch: HiddenDraws, shares: np.ndarray) -> Any:
            return to_host(_terms_and_gradient(problem.model, problem.noise_variance, setting, batch.normals, shares))

        rows = factors.reshape(len(batches), -1).astype(float_type())
        calls = [functools.partial(one, *pair) for pair in zip(batches, rows, strict=True)]
        terms, gradients = zip(*in_threads(calls), strict=True)
        return np.concatenate(terms).sum(1, dtype=np.float64), jax.tree.map(lambda *x: np.sum(x, axis=0), *gradients)

    count = len(batches) * chain_batch()
    values, mean_gradient = run(equal := np.full(count, 1 / count))
    return (values, lambda factors: mean_gradient if np.allclose(factors.ravel(), equal, 1e-9, 0) else run(factors)[1])


_filtered_terms = compiled(filtered_terms)


def filtered_likelihood(seed: Array, target: PathTarget) -> tuple[float, float]:
    """The log-likelihood and its standard error."""
    terms = np.asarray(_filtered_terms(seed, target), np.float64)
    variance = terms.var(0, ddof=1).sum()
    return float(terms.sum(1).mean() + variance / 2), float(np.sqrt(variance / len(terms)))


def simulated_integrals(
    key: Array, model: Any, law: Integrated, edges: np.ndarray, noise_variance: float, steps: int
) -> tuple[np.ndarray, PathSample]:
    """Of a stationary path, by the trapezoid rule on so many steps in each interval; and that path."""
    keys, times = jax.random.split(key, 3), fine_times(edges, steps)
    path = np.asarray(simulate(keys[0], model, model.sample_stationary(keys[1]), times), np.float64)
    means = law.of_path(edges, path[0])
    noise = np.sqrt(noise_variance) * np.asarray(jax.random.normal(keys[2], (capacity(len(means)),)))[: len(means)]
    return means + noise, PathSample(times, path)
