"""Checks of plain arguments, and the library's warning."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from .arrays import float_type, is_traced

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_MOST_EFFORT = 10**8


class AccuracyWarning(UserWarning):
    """A result is incomplete or doubtful. The message names the cause and the remedy.

    Nothing warns under `jit`: there a failed result is NaN, and `status` says why.

    Example:
        >>> import warnings, jax, jaxbridge as jb
        >>> with warnings.catch_warnings(action="error", category=jb.AccuracyWarning):
        ...     try:
        ...         jb.simulate(jax.random.key(0), jb.models.Brownian(), 1e17, [0, 1])
        ...     except jb.AccuracyWarning as doubt:
        ...         print("cannot hold these paths" in str(doubt))
        True
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's line, however deep in the library the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int. Whole floats such as 1e6 count."""
    if not is_traced(value) and getattr(value, "shape", None) == ():
        value = value.item()
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    if not whole or value < least:
        hint = " It fixes a shape, so under jit it must be static." if is_traced(value) else ""
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.{hint}")
    return int(value)


def check_effort(name: str, value: Any, least: int = 1) -> int:
    """`check_count` for draws or steps that take no memory, and so only this check keeps from running for ever."""
    if (count := check_count(name, value, least)) > _MOST_EFFORT:
        raise ValueError(f"{name} = {count:,} is too many: the call would not end. Give at most {_MOST_EFFORT:,}.")
    return count


def check_concrete(name: str, *inputs: Any) -> None:
    if is_traced(inputs):
        raise ValueError(f"{name} plans on the host, and cannot run under jit, grad or vmap. log_likelihood can.")


def check_choice(kind: str, value: Any, choices: Iterable[str]) -> None:
    names = [str(choice) for choice in choices]
    if value not in names:
        close = difflib.get_close_matches(str(value), names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"Unknown {kind} {value!r}.{hint} The choices are: {', '.join(names) or 'none'}.")


def check_result(name: str, value: Any, kind: type, source: str) -> None:
    """`value` must be the `kind` of result that `source` gives."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be the {kind.__name__} that {source} returns, not a {type(value).__name__}.")


def first_entry(name: str, values: np.ndarray, bad: np.ndarray) -> str:
    """Name the first bad entry, such as 'end[2] = -1'."""
    index = np.unravel_index(np.argmax(bad), np.shape(bad))
    place = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{name}{place} = {values[index]:.10g}"


def as_numbers(name: str, value: Any, allow_nan: bool = False) -> Any:
    """`value` as a finite float64 NumPy array, or as a JAX array if it is traced."""
    if is_traced(value):
        return jnp.asarray(value, float_type())
    try:
        if value is None or np.asarray(value).dtype.kind in "cmMSU":
            raise TypeError
        array = np.ma.filled(np.ma.asarray(value, np.float64), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a real number or an array of them, not {value!r}.") from None
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        raise ValueError(f"{first_entry(name, array, bad)} is not finite: NaN and infinity are not allowed.")
    return array


def as_times(name: str, value: Any, least: int = 2) -> Any:
    """`value` as one strictly increasing row of at least `least` times."""
    times = as_numbers(name, value)
    if times.ndim != 1 or len(times) < least:
        raise ValueError(f"{name} must be one row of at least {least} times, but has the shape {times.shape}.")
    if is_traced(times):
        return times
    steps = np.diff(times, prepend=-np.inf)
    if (bad := steps <= 0).any():
        if steps[bad][0] == 0:
            cause = "repeats the one before. Remove the repeat, or pass float64 if float32 merged close times"
        else:
            cause = "is earlier than the one before. Sort them"
        raise ValueError(f"{name} must increase strictly, but {first_entry(name, times, bad)} {cause}.")
    return times
