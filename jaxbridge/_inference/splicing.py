"""The paper's samplers as inference uses them, and which intervals they can serve.

"crossing" is the exact sampler of Section 2.3. "approximate" is that of Section 2.1: Euler steps, meetings on the
grid only, and no weights.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._bridges import Stationary, count_until_hit, crossing_status, needed_steps, spliced_paths
from .._numerics import derive, walks
from .._runtime import Array, check_choice, hybrid, log_sum_exp, power_of_two, record, static, warn, xp
from .._scalar import (
    Chart,
    Charted,
    UnitProcess,
    on_chart,
    quantile_table,
    sigma_at,
    stationary_window,
    tail_masses,
    typical_rate,
    walls,
)
from .._sde import Intervals, Model, Status
from .densities import allocate, allotted_estimate, closed_density

INFERENCE_METHODS = ("auto", "crossing", "approximate")
_APPROXIMATE_STEPS = 100  # the fewest, as in the paper. Missed meetings are an error of the order of a step's root.
_FEWEST_STEPS = 16
# An interval is served if a path costs at most so many pairs, and its weight so many stationary paths. Beyond
# that, the paths that carry most weight are too rare among the proposals.
_MOST_PAIRS, _MOST_HITS = 100, 50
_MOST_TRIES = 2**17  # fruitless in a row. Within those limits this is out of reach.
# The step suits this fraction of the intervals. The others may be somewhat coarser, or are handed over.
_SUITED, _COARSER = 0.95, 2
_ROUGH_SAMPLES, _ROUGH_CELLS = 64, 512


def check_inference_method(method: str) -> None:
    check_choice("method", method, INFERENCE_METHODS)


@record
class Splicer:
    """Spliced paths of the transformed process, as rows of positions on its chart."""

    stationary: Stationary
    exact: bool = static()

    def _paths(self, seed: Array, ends: Array, clock: walks.Clock, skipped: Array, samples: int) -> tuple[Array, Array]:
        process, steps = self.stationary.process, len(clock.fractions)
        step, parts = (process.heun_step, 1) if self.exact else (process.euler_step, -(-_APPROXIMATE_STEPS // steps))
        fine = walks.Clock(jnp.repeat(clock.fractions / parts, parts, axis=0), clock.durations)
        limits: Any = {"samples": samples, "max_tries": _MOST_TRIES}
        paths, _, met = spliced_paths(seed, step, ends, fine, skipped, between_points=self.exact, **limits)
        return walks.unpacked(paths, steps * parts)[:, ::parts], met & ~jnp.repeat(skipped, samples)

    def _counts(self, seed: Array, paths: Array, clock: walks.Clock, skipped: Array) -> tuple[Array, Array]:
        limits: Any = {"repeats": 1, "max_tries": _MOST_TRIES}
        counts, hit = count_until_hit(seed, self.stationary, walks.packed(paths), clock, skipped, **limits)
        return counts.reshape(len(skipped), -1).astype(paths.dtype), hit.reshape(len(skipped), -1)

    def weighted(
        self, seed: Array, ends: Array, clock: walks.Clock, skipped: Array, samples: int
    ) -> tuple[Array, Array]:
        """(intervals, samples) paths and the logs of their weights T. A path that was given up has no weight."""
        paths, met = self._paths(derive(seed, 0), ends, clock, skipped, samples)
        found, log_weights = met.reshape(-1, samples), jnp.zeros(())
        if self.exact:
            counts, hit = self._counts(derive(seed, 1), paths, clock, ~found.all(1))
            found, log_weights = found.all(1, keepdims=True) & hit, jnp.log(counts)
        return paths.reshape(*found.shape, -1), jnp.where(found, log_weights, -jnp.inf)

    def proposed(self, seed: Array, current: Array, clock: walks.Clock, skipped: Array) -> tuple[Array, Array]:
        """A proposal for each of the `current` bridges, and the log of T' / T in its Metropolis-Hastings ratio.

        The weight T of a current bridge cannot be carried over, because the parameters or the ends have moved.
        In the pseudo-marginal chain's target it is geometric biased by its size, which is the law of the sum
        of two geometric counts less one. So it is drawn anew from that.
        """
        paths, met = self._paths(derive(seed, 0), jnp.stack([current[:, 0], current[:, -1]]), clock, skipped, 1)
        if not self.exact:
            return paths, jnp.where(met, 0, -jnp.inf)
        three = jnp.stack([paths, current, current], axis=1).reshape(-1, paths.shape[-1])
        counts, hit = self._counts(derive(seed, 1), three, clock, ~met)
        return paths, jnp.where(met & hit.all(1), jnp.log(counts[:, 0] / (counts[:, 1] + counts[:, 2] - 1)), -jnp.inf)


def make_splicer(process: UnitProcess, method: str) -> Splicer:
    return Splicer(Stationary(process, quantile_table(process.chart)), method == "crossing")


@hybrid
def likely_hit(chart: Chart, ends: Array, duration: Array) -> tuple[Array, Array]:
    """About pi, as the stationary mass that a bridge passes within a deviation of, and whether that is enough."""
    reach = xp.sqrt(duration)
    hit = 1 - tail_masses(chart, ends.min(0) - reach)[0] - tail_masses(chart, ends.max(0) + reach)[1]
    return hit, hit * _MOST_HITS > 1


@hybrid
def _is_affordable(model: Model, part: Charted, intervals: Intervals, log_densities: Array) -> Array:
    """By the density identity, two paths meet with the probability pi p(start, end) / nu(end)."""
    chart, (hit, enough) = part.chart, likely_hit(part.chart, part.ends, part.duration)
    log_total = log_sum_exp(chart.log_speed) + xp.log(chart.spacing)
    log_stationary = chart.read(chart.log_speed, part.ends[1]) - log_total - xp.log(sigma_at(model, intervals.end))
    return enough & (hit * xp.exp(log_densities - log_stationary) * _MOST_PAIRS > 1)


def spliced_steps(part: Charted, step: float) -> np.ndarray:
    """The steps that each interval needs, if `step` is the longest in time scales for a thousand intervals.

    An estimate's bias, in standard errors, goes with the mean square of the step and the root of their count.
    Besides, no single step may be very wrong.
    """
    on_average = typical_rate(part.chart) * part.duration / (step * (1000 / len(part.duration)) ** 0.25)
    return np.nan_to_num(np.maximum(on_average, needed_steps(part)), nan=np.inf)


class Selection(NamedTuple):
    """The intervals of a series that crossing serves."""

    part: Charted  # all intervals, on a chart that holds stationary paths
    served: np.ndarray
    steps: int
    log_likelihood: float  # a rough one, from the default estimators


def select_intervals(
    seed: Array, model: Model, intervals: Intervals, step: float, most_steps: int, steps: int | None = None
) -> Selection | None:
    """Find them before any path is drawn; None if there are none. Unless given, `steps` follow `spliced_steps`."""
    count = len(intervals.duration)
    try:
        part = on_chart(model, intervals, np.arange(count), stationary_window(model, intervals, "Crossing", ""))
    except ValueError:  # there is no stationary law, or the model is not defined wherever that has mass
        return None
    served = walls.visit_probability(part.chart, part.ends, part.duration, walls.APPROACHED) < walls.NEGLIGIBLE
    if steps is None and served.any():
        needed = spliced_steps(part, step)
        steps = power_of_two(np.clip(np.quantile(needed[served], _SUITED, method="lower"), _FEWEST_STEPS, most_steps))
        served &= needed <= _COARSER * steps
    if steps is None or not (served := served & (crossing_status(part, 1 / steps) == Status.OK)).any():
        return None
    if model.closed_forms.log_transition_density is None:
        allotments = tuple(allocate(model, intervals, "auto", _ROUGH_CELLS))
        terms = np.asarray(allotted_estimate(seed, model, intervals, allotments, _ROUGH_SAMPLES).log_density)
    else:
        terms = np.asarray(closed_density(model, intervals).log_density)
    served &= _is_affordable(model, part, intervals, terms)
    return Selection(part, served, steps, float(terms.sum(dtype=np.float64))) if served.any() else None


def warn_if_unused(method: str, handed_over: int, total: int) -> None:
    if method != "auto" and handed_over >= total > 0:
        warn(
            f"method={method!r} could serve none of the {total} intervals, so the default method did all the work. "
            "It needs a stationary law, paths that keep clear of the boundaries, intervals that are neither very "
            "short nor very long against the model's time scale and, for integrals, noise that is not tiny.",
            UserWarning,
        )


def method_notes(method: str, handed_over: int) -> list[str]:
    """What a summary says of the sampler behind it."""
    if method == "auto":
        return []
    inexact = ["INEXACT. The approximate sampler biases the result."] if method == "approximate" else []
    return [f'Bridges by method="{method}"; intervals handed over to the default method: {handed_over}.', *inexact]
