"""What every public call that takes a model does first."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .progress import progress_bar

_F = TypeVar("_F", bound=Callable[..., Any])


def reads_model(function: _F) -> _F:
    """Trace anew the functions of any model among the arguments, since what they read may have changed."""

    @functools.wraps(function)
    def run(*inputs: Any, **options: Any) -> Any:
        for argument in (*inputs, *options.values()):
            if hasattr(type(argument), "_retrace"):
                argument._retrace()
        return function(*inputs, **options)

    return cast(_F, run)


def verb(function: _F) -> _F:
    """It `reads_model`, and is named on standard error while it lasts long, unless it is given `progress=False`."""

    @functools.wraps(function)
    def run(*inputs: Any, **options: Any) -> Any:
        with progress_bar(options.get("progress", True), function.__name__):
            return function(*inputs, **options)

    return reads_model(cast(_F, run))
