"""The law of the time at which a path is absorbed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime import (
    Table,
    Tabular,
    as_numbers,
    constant,
    hybrid,
    is_traced,
    record,
    verb,
    warn,
    xp,
)
from .._scalar import check_states
from .._sde import Intervals, Model, absorbing_ends, check_scalar, valid_intervals
from .densities import log_densities
from .solving import Solution

_SHOWN_ROWS = 8


@record
class FirstPassage(Tabular):
    """The law of a first passage time at some times, as `first_passage` returns it.

    Every array has the shape that `start` and `times` broadcast to.

    Attributes:
        times: Since the start.
        log_density: Of the time. A time that is not positive has no density.
        log_cdf: Of the probability of passage by then. It need not reach one: a path may never be absorbed.
        lower: The same for the paths that end at the lower boundary, as a `FirstPassage`.
        upper: Likewise for the upper one. The two add up to this law.

    Example:
        >>> import jaxbridge as jb
        >>> law = jb.first_passage(jb.models.DriftDiffusion(mu=0.5), 0.0, [0.5, 100.0])
        >>> bool(abs(law.lower.cdf + law.upper.cdf - law.cdf).max() < 1e-4)
        True
    """

    times: Array
    log_density: Array
    log_cdf: Array
    lower: Any = None
    upper: Any = None

    @property
    def density(self) -> Array:
        """The density of the time of absorption."""
        return jnp.exp(self.log_density)

    @property
    def cdf(self) -> Array:
        """The probability of absorption by each time."""
        return jnp.exp(self.log_cdf)

    @property
    def survival(self) -> Array:
        """One minus `cdf`, whose absolute error it shares."""
        return -jnp.expm1(self.log_cdf)

    def _table(self) -> Table:
        columns = [np.ravel(x) for x in (self.times, self.density, self.cdf)]
        columns += [np.ravel(end.cdf) for end in (self.lower, self.upper) if end is not None]
        shown = np.unique(np.linspace(0, len(columns[0]) - 1, _SHOWN_ROWS).astype(int))
        header = ("time", "density", "cdf", "at the lower end", "at the upper end")[: len(columns)]
        return Table(
            f"First passage, times {self.times.shape}",
            header,
            [[float(column[i]) for column in columns] for i in shown],
            [],
        )


@verb
def first_passage(model: Model, start: ArrayLike, times: ArrayLike) -> FirstPassage:
    """The law of the time at which a path first meets an absorbing end of the domain.

    It is solved for, not simulated, and keeps its relative accuracy far into both tails of the density. `jax.grad`
    differentiates it in the parameters, the start and the times.

    Args:
        model: One with an absorbing end. For the passage of a level, make that level an end of the domain:
            `model.with_boundaries("absorbing", domain=(None, level))`.
        start: Inside the domain, or on an absorbing end. It broadcasts with `times`.
        times: Since the start, in any order.

    Returns:
        A `FirstPassage`, with `density`, `cdf` and `survival`, and the same for each end as `lower` and `upper`.

    Raises:
        ValueError: If no end absorbs, or `start` is outside the domain. Under `jit`, bad input and a value that is not
            resolved are NaN instead.

    Warns:
        AccuracyWarning: If no mesh resolves the law at some time.

    References:
        Weideman and Trefethen (2007), for the inversion of the Laplace transform.

    Example:
        >>> import jaxbridge as jb
        >>> law = jb.first_passage(jb.models.DriftDiffusion(mu=0.5), 0.0, [0.5, 100.0])
        >>> round(float(law.upper.cdf[1]), 3)  # the probability of the upper choice, 1 / (1 + exp(-1))
        0.731
    """
    check_scalar(model, "first_passage", any_boundaries=True)
    if not any(absorbs := absorbing_ends(model)):
        raise ValueError(
            "first_passage needs an absorbing end. Make the barrier an end of the domain, as in "
            'model.with_boundaries("absorbing", domain=(0, None)).'
        )
    start, times = as_numbers("start", start), as_numbers("times", times)
    try:
        shape = np.broadcast_shapes(start.shape, times.shape)
    except ValueError:
        raise ValueError(
            f"The shapes of start {start.shape} and times {times.shape} do not broadcast. Add axes: start[:, None]."
        ) from None
    if 0 in shape:
        raise ValueError("start and times broadcast to an empty batch. Give at least one of each.")
    check_states(constant(model), "start", fixed if is_traced(fixed := constant(start)) else np.asarray(fixed))
    ends = tuple(end for end, absorbing in zip(model.domain, absorbs, strict=True) if absorbing)
    intervals, cumulative = _arrivals(start, times, ends=ends)
    solution = log_densities(model, intervals, cumulative)
    doubtful, (steady, known) = constant(solution).doubtful, constant((model, intervals))
    if is_traced(doubtful):
        valid = valid_intervals(steady, dataclasses.replace(known, end=known.start)) & ~doubtful
        solution = solution._replace(log_density=solution.log_density * jnp.where(valid, 1, jnp.nan))
    elif doubtful.any():
        warn(
            f"The law of the passage time may be inaccurate at {len(np.unique(known.duration[doubtful]))} times, "
            f"first at {known.duration[doubtful][0]:g}: no mesh resolves it there. Check the parameters."
        )
    return jax.device_put(_law(solution, start, times, absorbs=absorbs))


@hybrid
def _arrivals(start: Array, times: Array, *, ends: tuple[float, ...] = ()) -> tuple[Intervals, Array]:
    """Flat, from the axes (density or cdf, end, *shape). Another time stands in for one that is not positive."""
    start, times = (x.ravel() for x in xp.broadcast_arrays(start, times))
    times = xp.where(times <= 0, xp.where(times.max() > 0, constant(times.max()), 1), times)
    start, times, end = (x.ravel() for x in xp.broadcast_arrays(start, times, xp.asarray([ends] * 2)[..., None]))
    return Intervals(start, end, end - start, times), xp.arange(len(end)) >= len(end) // 2


@hybrid
def _law(solution: Solution, start: Array, times: Array, *, absorbs: tuple[bool, ...] = ()) -> FirstPassage:
    times = xp.broadcast_arrays(start, times)[1]
    logs = solution.log_density.reshape(2, sum(absorbs), *times.shape)
    # Minus infinity would leave NaN in the derivative of a sum.
    logs = xp.where((times <= 0) | (logs == -np.inf), -1e30, logs)

    def law(logs: Array, *sides: FirstPassage) -> FirstPassage:
        log_density, log_cdf = xp.where(logs <= -1e29, -np.inf, logs)
        return FirstPassage(times, log_density, xp.where(log_cdf > 0, log_cdf - constant(log_cdf), log_cdf), *sides)

    sides = [
        logs[:, place] if ends else xp.full_like(logs[:, 0], -1e30)
        for ends, place in zip(absorbs, (0, -1), strict=True)
    ]
    return law(xp.logaddexp(*sides), *map(law, sides))
