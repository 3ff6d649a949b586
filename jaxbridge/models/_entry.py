"""What the entries of the catalogue share."""

import inspect
from typing import Any, Self

import numpy as np
from jax import Array

from .._runtime import check_choice
from ._diffusion import Diffusion

POSITIVE = (0, np.inf)
Domain = tuple[float | None, float | None] | None
Boundaries = str | tuple[str, str]


def positive(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, POSITIVE)


def constant_noise(x: Array, p: Any) -> Array:
    return p["sigma"]


class Entry(Diffusion):
    """Answers a misspelt argument as `with_params` does."""

    def __new__(cls, *args: Any, **named: Any) -> Self:
        for name in named:
            check_choice("parameter", name, list(inspect.signature(cls.__init__).parameters)[1:])
        return super().__new__(cls)
