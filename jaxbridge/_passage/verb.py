"""`first_passage`: check the arguments, ask the solver that suits the model, and report."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime import (
    Deferred,
    Table,
    Tabular,
    array_module,
    as_numbers,
    constant,
    hybrid,
    is_traced,
    lazy_record,
    record,
    select_rows,
    verb,
    warn,
    xp,
)
from .._sde import Model, absorbing_ends
from .answers import blind_mesh, inverted_logs, logs_at_last, solved_logs
from .formulas import NEVER
from .guards import is_within_means, warn_of_rounding
from .laws import check_absorbs, check_conditions, has_formula
from .sharing import Conditions, broadcast_conditions

_SHOWN_ROWS = 8
_PLAIN_SURVIVAL = 0.1  # above which one minus the cdf is accurate


@lazy_record
class FirstPassage(Tabular):
    """The law of a first passage time at some times, as `first_passage` returns it.

    Every array has the shape that `start`, `times` and the `known` values broadcast to.

    Attributes:
        times: Since the start.
        log_density: Of the time. A time that is not positive has no density.
        log_cdf: Of the probability of passage by then. It need not reach one: a path may never be absorbed.
        lower: The same for the paths that end at the lower boundary, as a `FirstPassage`.
        upper: Likewise for the upper one. The two add up to this law.
        log_survival: Of the probability that a path has met no end by then. It is None for `lower` and `upper`.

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
    log_survival: Any = None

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
        """One minus `cdf`. That of the whole law keeps its relative accuracy far into the tail."""
        return -jnp.expm1(self.log_cdf) if self.log_survival is None else jnp.exp(self.log_survival)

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
def first_passage(
    model: Model, start: ArrayLike | str, times: ArrayLike, *, known: Any = None, start_time: ArrayLike = 0.0
) -> FirstPassage:
    """The law of the time at which a path first meets an absorbing end of the domain.

    It is solved for, not simulated, and keeps its relative accuracy far into both tails. Constant coefficients between
    ends that stand still have closed forms. `jax.grad` differentiates it in the parameters, those of the ends among
    them, and in the start, the times and the known values.

    Args:
        model: One with an absorbing end, which may move. For the passage of a level, make that level an end of the
            domain: `model.with_boundaries("absorbing", domain=(None, level))`.
        start: Inside the domain, or on an absorbing end; or the name of a parameter. It broadcasts with `times`.
        times: Since the start, in any order. At an infinite one, `cdf` is the probability of ever ending.
        known: Values of some parameters, as a dict of arrays or a DataFrame, such as a stimulus for each trial. They
            broadcast too.
        start_time: The time on the model's clock at which the paths start. It broadcasts too.

    Returns:
        A `FirstPassage`, with `density`, `cdf` and `survival`, and the same for each end as `lower` and `upper`.

    Raises:
        ValueError: If no end absorbs, `start` is outside the domain, the ends cross or jump before the last finite
            time, or the shapes do not broadcast. Under `jit`, bad input and a value that is not resolved are NaN.

    Warns:
        AccuracyWarning: If no mesh resolves the law at some time.

    References:
        Navarro and Fuss (2009) for the closed forms; Weideman and Trefethen (2007) for models without time.

    Example:
        >>> import numpy as np, jaxbridge as jb
        >>> law = jb.first_passage(jb.models.DriftDiffusion(), 0.0, np.inf, known={"mu": [0.0, 0.5]})
        >>> [round(float(x), 3) for x in law.upper.cdf]  # the probability of the upper choice, 1 / (1 + exp(-2 mu))
        [0.5, 0.731]
    """
    check_absorbs(model, "first_passage")
    times, is_ever = _as_times(times)
    shape, conditions, keys = broadcast_conditions(model, start, start_time, known, times=times.shape)
    shaped, is_ever = array_module(times).broadcast_to(times, shape), np.broadcast_to(is_ever, shape).ravel()
    times = array_module(times).where(is_ever, 0, shaped.ravel()) if is_ever.any() else shaped.ravel()
    check_conditions(model, conditions, array_module(at := constant(times)).maximum(at, 0))
    factor = _guarded(model, conditions, at.max())
    if has_formula(model):
        times, is_ever = shaped.ravel(), np.zeros(len(times), bool)
    is_inverted = not (has_formula(model) or model.time_dependent or conditions.known or is_ever.any())
    if is_inverted:
        starts = conditions.starts(conditions.params(model.params))
        logs = _judged(*inverted_logs(model, starts, times), times) * factor
        survival: Any = _TailSurvival(model, conditions, keys, times, logs[1], shaped)
        survival = survival.value if is_traced(constant((model, conditions, times))) else survival
    else:
        *logs, survival = _solved(model, conditions, keys, times, is_ever) * factor
        survival = _presented(survival[0], shaped, is_probability=True)
    lower, upper, whole = jax.device_put(_laws(logs[0], logs[1], shaped, absorbs=absorbing_ends(model)))
    survival = survival if isinstance(survival, Deferred) else jax.device_put(survival)
    return dataclasses.replace(
        FirstPassage(*whole), lower=FirstPassage(*lower), upper=FirstPassage(*upper), log_survival=survival
    )


def _as_times(times: Any) -> tuple[Any, Any]:
    """And which are known to be infinite."""
    if is_traced(times):
        return as_numbers("times", times), np.False_ if is_traced(at := constant(times)) else np.asarray(at) == np.inf
    is_ever = np.asarray(times, object) == np.inf if isinstance(times, list | tuple) else np.asarray(times) == np.inf
    finite = as_numbers("times", np.where(is_ever, 1, times) if np.any(is_ever) else times)
    return np.where(is_ever, np.inf, finite), np.asarray(is_ever, bool)


def _guarded(model: Model, conditions: Conditions, horizon: Any) -> Any:
    """A factor on the logs. Where it cannot warn of what no mesh would show, it is NaN."""
    model, conditions, horizon = constant((model, conditions, horizon))
    if not is_traced(model, conditions, horizon):
        warn_of_rounding(model, conditions, horizon if horizon > 0 else np.inf)
        return 1
    return jnp.where(
        is_within_means(model, conditions, horizon, blind_mesh(model, conditions, horizon).steps), 1, jnp.nan
    )


def _solved(model: Model, conditions: Conditions, keys: Conditions, times: Any, is_ever: np.ndarray) -> Any:
    parts, rows = [], [np.flatnonzero(~is_ever), np.flatnonzero(is_ever)]
    if len(rows[0]):
        parts.append(solved_logs(model, *select_rows((conditions, keys, times), rows[0]), slice(None)))
    if len(rows[1]):
        parts.append(logs_at_last(model, *select_rows((conditions, keys), rows[1])))
    order = np.argsort(np.concatenate(rows))
    logs = jax.tree.map(lambda *leaves: array_module(leaves).concatenate(leaves, 1)[:, order], *parts)
    values, doubtful = zip(*((one.value, constant(one._replace(value=None)).doubtful) for one in logs), strict=True)
    values, doubtful = (array_module(x).stack(x) for x in (values, doubtful))
    return _judged(values, doubtful, array_module(times).where(is_ever, np.inf, times))


def _judged(logs: Any, doubtful: Any, times: Any) -> Any:
    """The last axis is for the times. What is doubtful gives a warning, or else is NaN, in its gradient too."""
    if is_traced(doubtful):
        return logs * jnp.where(doubtful, jnp.nan, 1)
    if np.any(doubtful):
        at = np.asarray(constant(times))[np.reshape(doubtful, (-1, len(times))).any(0)]
        warn(
            f"The law of the passage time may be inaccurate at {len(np.unique(at))} times, first at {at[0]:g}: no mesh "
            "resolves it there. Check the parameters."
        )
    return logs


@record
class _TailSurvival(Deferred):
    """The Laplace transform gives none, so where it is small it takes a solve of its own, once it is asked for."""

    model: Model
    conditions: Conditions
    keys: Conditions
    times: Any
    log_cdfs: Any
    shaped: Any

    @functools.cached_property
    def value(self) -> Array:
        numbers = array_module(self.log_cdfs)
        plain = 1 - numbers.exp(self.log_cdfs).sum(0)
        logs, is_small = numbers.log(numbers.maximum(plain, _PLAIN_SURVIVAL)), constant(plain) < _PLAIN_SURVIVAL
        if is_traced(is_small) or is_small.any():
            keys = jax.tree.map(lambda x: np.arange(len(x)) if is_traced(x) else np.asarray(x), self.keys)
            tail = solved_logs(self.model, self.conditions, keys, self.times, slice(2, 3)).survival
            doubtful = constant(tail._replace(value=None)).doubtful[0] & is_small
            logs = array_module(logs, tail).where(is_small, _judged(tail.value[0], doubtful, self.times), logs)
        return jax.device_put(_presented(logs, self.shaped, is_probability=True))


@hybrid
def _presented(logs: Array, times: Array, *, is_probability: bool = False) -> Array:
    logs = xp.where(logs <= NEVER / 10, -np.inf, logs).reshape(times.shape)
    return xp.where(logs > 0, logs - constant(logs), logs) if is_probability else logs


@hybrid
def _laws(densities: Array, cdfs: Array, times: Array, *, absorbs: tuple[bool, ...] = ()) -> list[tuple[Array, ...]]:
    """The times, the log density and the log cdf: at the lower end, at the upper, and in all."""
    logs = xp.stack([densities, cdfs], 1)
    sides = [logs[end] if there else xp.full_like(logs[0], NEVER) for there, end in zip(absorbs, (0, -1), strict=True)]
    return [
        (times, _presented(density, times), _presented(cdf, times, is_probability=True))
        for density, cdf in (*sides, xp.logaddexp(*sides))
    ]
