"""Measured inputs, as functions of time."""

import contextlib
import contextvars
import hashlib
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from .._runtime import FLOAT64_REMEDY, as_numbers, as_times, check_choice, float_type, is_traced
from .dates import first_year, in_years, years_between

# While a coefficient runs: the year from whose 1 January its t counts, if the model was given dated data.
_EPOCH: contextvars.ContextVar[int | None] = contextvars.ContextVar("epoch", default=None)
# Where a list is set here, every covariate that is called enters the range that it covers.
CALLED: contextvars.ContextVar[list[tuple[float, float]] | None] = contextvars.ContextVar("called", default=None)
# The name, in a traced program, of a covariate's value that varies between its times.
COVARIATE_VALUE = "covariate value"


class CovariateArgument(str):
    """The name of a covariate's argument in a traced program. Its text is a digest of all the data."""

    covariate: "Covariate"


@contextlib.contextmanager
def counting_from(epoch: int | None) -> Iterator[None]:
    token = _EPOCH.set(epoch)
    try:
        yield
    finally:
        _EPOCH.reset(token)


def on_clock(times: np.ndarray, year: int | None, epoch: int | None) -> np.ndarray:
    """Times that count from 1 January of a `year`, counted from that of the `epoch`."""
    return times if epoch is None or year is None else times + years_between(epoch, year)


class Covariate:
    """A measured input, such as rainfall, for use inside a time-dependent coefficient: `rain(t)`.

    It is never extrapolated. A time outside its range raises ValueError, or gives NaN under `jit`. The times at which
    it jumps or bends are among the model's breaks.

    Args:
        times: Increasing numbers, or dates. A pandas Series or DataFrame may stand for both arguments. Dates count as
            years since 1 January of the first observation's year where the model meets dated data, and otherwise of
            their own first year.
        values: A number, or a row of them, for each time.
        interpolation: "linear", or "previous" to hold each value until the next time.

    Raises:
        ValueError: If the times do not increase, or the values are not finite or not one for each time.

    Example:
        >>> import jaxbridge as jb
        >>> rain = jb.Covariate([0, 1, 2], [0.0, 4.0, 2.0])
        >>> float(rain(1.5))
        3.0
        >>> level = jb.Diffusion(lambda t, x, p: rain(t) - x, lambda t, x, p: 0.2, time_dependent=True)
        >>> float(level.drift(1.0, t=0.5))
        1.0
    """

    def __init__(self, times: Any, values: Any = None, *, interpolation: str = "linear") -> None:
        check_choice("interpolation", interpolation, ("linear", "previous"))
        if values is None:
            if not isinstance(times, pd.Series | pd.DataFrame):
                raise ValueError("Give a covariate times and values, or a pandas Series whose index holds the times.")
            times, values = times.index, times
        if is_traced(times, values):
            raise ValueError("A covariate holds measured data. Make it outside jit, and put unknowns in params.")
        self._year, self._holds = first_year(times), interpolation == "previous"
        self._times = as_times("The covariate's times", in_years(times, self._year)).copy()
        self._values = as_numbers("The covariate's values", values).copy()
        if self._values.shape[:1] != self._times.shape:
            raise ValueError(
                f"The covariate has {len(self._times)} times, but values of the shape {self._values.shape}. "
                "Give one value, or one row, for each time."
            )
        contents = (repr((self._year, self._holds)).encode(), self._times.tobytes(), self._values.tobytes())
        self._name = f"covariate {hashlib.sha256(b''.join(contents)).hexdigest()}"

    def _breaks(self, epoch: int | None) -> np.ndarray:
        changes = np.diff(self._values.reshape(len(self._times), -1), axis=0)
        bends = changes if self._holds else np.diff(changes / np.diff(self._times)[:, None], axis=0)
        return on_clock(self._times[1 : len(bends) + 1][bends.any(1)], self._year, epoch)

    def __repr__(self) -> str:
        return f"Covariate({len(self._times)} values from t = {self._times[0]:g} to {self._times[-1]:g})"

    def __call__(self, t: ArrayLike) -> Array:
        """The input at each `t`."""
        times, name = on_clock(self._times, self._year, _EPOCH.get()), CovariateArgument(self._name)
        name.covariate = self
        if (called := CALLED.get()) is not None:
            called.append((times[0], times[-1]))
        # A time that was summed in float32 may miss the last knot by some roundings.
        slack = 4 * np.finfo(np.float32).eps * np.abs(times[[0, -1]]).max()
        slack = min(slack, np.diff(times).min() / 2)
        first, last = times[0] - slack, times[-1] + slack
        if not is_traced(t) and not np.all((first <= np.asarray(t)) & (np.asarray(t) <= last)):
            raise ValueError(f"{self!r} does not cover t = {t}. Extend it over all the times that you use.")
        t = jnp.asarray(checkpoint_name(jnp.asarray(t, float_type()), name))
        if np.any(np.diff(times.astype(float_type())) <= 0):
            raise ValueError(
                f"float32 cannot tell the times of {self!r} apart. Count time from a later origin, or {FLOAT64_REMEDY}."
            )
        knots, values = jnp.asarray(times.astype(float_type())), jnp.asarray(self._values.astype(float_type()))
        place = jnp.clip(jnp.searchsorted(knots, t, side="right", method="scan_unrolled") - 1, 0, len(knots) - 2)
        fraction = jnp.clip((t - knots[place]) / (knots[place + 1] - knots[place]), 0, 1)
        fraction = jnp.where((t >= first) & (t <= last), jnp.floor(fraction) if self._holds else fraction, jnp.nan)
        fraction = fraction.reshape(t.shape + (1,) * (values.ndim - 1))
        value = values[place] + fraction * (values[place + 1] - values[place])
        return value if self._holds else checkpoint_name(value, COVARIATE_VALUE)
