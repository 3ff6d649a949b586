"""Trials: each is a passage, seen after a delay, or else a lapse. Their law, and how they are drawn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._marching import Fineness, LogEstimate
from .._runtime import Array, as_numbers, constant, either, record, static
from .._sde import Model, absorbing_ends
from .formulas import NEVER
from .laws import passage_logs
from .sharing import Conditions, Sharing, check_parameter_name


class Passage:
    """Trials that end when a path first meets an absorbing end, such as decisions or failures.

    It is the `observation` behind `fit_passage`, for `log_likelihood`, `plan_likelihood`, `fit` and `sample_posterior`.
    Their `times` are then those of the trials. Their `values` are true or 1 for a trial that ended at the upper end,
    false or 0 for the lower, and NaN for one that had not ended by its time. `known` has a value for each trial.

    Args:
        start: The state at which each path starts, at t = 0: a number, one for each trial, or a parameter's name.
        delay: What is added to the time of each passage: a number, or a parameter's name.
        lapse: (share, span). That share of the trials is uniform over the absorbing ends, and over the times from 0 to
            `span`. The share may be a parameter's name.

    Raises:
        ValueError: If the delay is negative, or `lapse` is no share from 0 to 1 with a positive span.

    Example:
        >>> import jax, jaxbridge as jb
        >>> model, trials = jb.models.DriftDiffusion(mu=0.5), jb.observe.Passage(0.0, delay=0.3)
        >>> round(float(jb.log_likelihood(jax.random.key(0), model, [0.8, 1.4], [True, False], observation=trials)), 2)
        -2.68
    """

    def __init__(self, start: Any, *, delay: Any = 0.0, lapse: Any = None) -> None:
        if lapse is not None and not (isinstance(lapse, tuple | list | np.ndarray) and len(lapse) == 2):
            raise ValueError(f"lapse must be a pair (share, span), such as (0.02, 2.0), not {lapse!r}.")
        self.start, self.delay = start, _as_setting("delay", 0.0 if delay is None else delay, 0, np.inf)
        self.lapse = None
        if lapse is not None:
            if isinstance(lapse[1], str):
                raise ValueError(f"The span of lapses must be a number, not {lapse[1]!r}: the likelihood jumps in it.")
            self.lapse = (
                _as_setting("The share of lapses", lapse[0], 0, 1),
                _as_setting("The span of lapses", lapse[1], 1e-300, np.inf),
            )

    def __repr__(self) -> str:
        start = repr(self.start) if np.isscalar(self.start) else "<one for each trial>"
        return f"Passage({start}, delay={self.delay!r}, lapse={self.lapse!r})"


def _as_setting(name: str, value: Any, least: float, limit: float) -> Any:
    if isinstance(value, str):
        return value
    if (number := as_numbers(name, value)).ndim:
        raise ValueError(f"{name} must be one number or a parameter's name. For one in each trial, name it in known=.")
    if isinstance(number, np.ndarray) and not least <= number < limit:
        raise ValueError(f"{name} must be {'positive' if least else f'at least 0 and below {limit:g}'}, not {value}.")
    return float(number) if isinstance(number, np.ndarray) else number


@record
class TrialSettings:
    """A `Passage` apart from its start. Where a name is given, that parameter stands in place of the number."""

    delay: Array
    share: Array
    span: Array
    delay_name: str | None = static()
    share_name: str | None = static()
    has_lapses: bool = static()

    @classmethod
    def of(cls, model: Model, passage: Passage) -> "TrialSettings":
        given = passage.delay, *(passage.lapse or (0.0, 1.0))
        names = [x if isinstance(x, str) else None for x in given]
        for kind, name in zip(("delay", "lapse"), names, strict=False):
            if name is not None:
                check_parameter_name(model, kind, name)
        numbers = [as_numbers("delay", 0.0 if isinstance(x, str) else x) for x in given]
        return cls(*numbers, *names[:2], passage.lapse is not None)  # type: ignore[call-arg]

    def delay_and_share(self, params: Any, conditions: Conditions) -> tuple[Array, Array]:
        """For each trial."""
        rows, pairs = conditions.params(params), ((self.delay, self.delay_name), (self.share, self.share_name))
        delay, share = (number + 0 * conditions.start if name is None else rows[name] for number, name in pairs)
        return delay, share


class TrialCases(NamedTuple):
    """Every array has an axis for the cases, and then one for the trials or the solves."""

    sharing: Sharing
    times: Array
    outcomes: Array  # 1 for the upper end, 0 for the lower, and NaN for neither
    counts: Array  # False for a trial that only fills the shape


def trial_logs(
    model: Model, params: Any, settings: TrialSettings, cases: TrialCases, fineness: Fineness, is_rough: bool = False
) -> LogEstimate:
    """Of each trial, for each case's `params`. Where those allow no such trial, it is `NEVER` or less."""
    delay, share = jax.vmap(settings.delay_and_share)(params, cases.sharing.questions)
    absorbs, has_ended = absorbing_ends(model), ~jnp.isnan(cases.outcomes)
    upper = cases.outcomes == 1 if all(absorbs) else jnp.full(has_ended.shape, absorbs[1])
    logs = passage_logs(model, params, cases.sharing, cases.times - delay, upper, fineness, is_rough)
    passed = either(has_ended, logs.density, logs.survival)
    is_possible = ~jnp.isnan(passed.value) & (share >= 0) & (share < 1)
    passed = passed._replace(value=jnp.where(is_possible, passed.value, NEVER))
    if settings.has_lapses:
        lapsed = jnp.where(has_ended, (cases.times <= settings.span) / sum(absorbs), settings.span - cases.times)
        lapsed = share * lapsed / settings.span
        lapsed = jnp.where(lapsed > 0, jnp.log(jnp.where(lapsed > 0, lapsed, 1)), NEVER)
        value = jnp.logaddexp(decided := passed.value + jnp.log1p(-jnp.where(is_possible, share, 0)), lapsed)
        # However wrong a passage's tiny density is, the lapses outweigh it.
        worst = jnp.logaddexp(decided + jnp.minimum(passed.error, 1 + jnp.maximum(passed.depth, 0) / 3), lapsed)
        error = jnp.where(worst - value > 0.5, passed.error, worst - value)
        passed = LogEstimate(jnp.where(is_possible, value, NEVER), *constant((error, passed.depth + decided - value)))
    return either(cases.counts, passed, LogEstimate(0.0, 0.0, 0.0))
