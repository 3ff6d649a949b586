"""Fits as versioned JSON."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._inference import Fit, History
from .._observations import Series
from .._runtime import check_result
from .._sde import Model, given_params
from .._version import __version__
from .serialise import describe_model, from_plain, read_json, restore_model, to_plain, write_json

_FORMAT, _VERSION = "jaxbridge fit", 1
_NUMBERS = ("params", "standard_errors", "covariance", "log_likelihood", "log_likelihood_error", "data")
_LABELS = ("names", "num_observations", "observed", "converged", "message")
_OPTIONAL = ("method", "num_handed_over", "filter")


def save_fit(fit: Fit, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write a whole fit, data included, as versioned JSON. The model's functions are not stored.

    Args:
        fit: A `Fit`.
        path: The file. It is never left half written.
        overwrite: Replace a file that is there.

    Returns:
        None.

    Raises:
        FileExistsError: If the file exists, and is not to be overwritten.
        ValueError: If `fit` is something else.

    Example:
        >>> import tempfile, jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> jb.save_fit(jb.fit(key, model, times, values), f"{tempfile.mkdtemp()}/fit.json")
    """
    check_result("fit", fit, Fit, "fit or fit_integrated")
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or ask to overwrite it.")
    content: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "jaxbridge": __version__}
    content["model"] = None if fit.model is None else describe_model(fit.model, given_params(fit.model))
    if fit.filter and fit.model is not None:  # the observation may have added parameters to a catalogue's model
        content["model"]["constraints"] = to_plain(
            {name: np.array(bounds) for name, bounds in fit.model.constraints.items()}
        )
    content |= {name: getattr(fit, name) for name in (*_LABELS, "warnings", *_OPTIONAL)}
    content |= {name: to_plain(getattr(fit, name)) for name in _NUMBERS}
    content["history"] = {
        field.name: to_plain(getattr(fit.history, field.name)) for field in dataclasses.fields(History)
    }
    write_json(Path(path), content)


def load_fit(path: str | os.PathLike, model: Model | None = None) -> Fit:
    """Read what `save_fit` wrote, in this release or an earlier one.

    Args:
        path: The file.
        model: The one that was fitted, at any parameters. A model of the catalogue is rebuilt without it.

    Returns:
        The `Fit`. Its `model` is None if that was your own, and you did not pass it.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If it is damaged, is no fit, is from a newer format, or does not suit `model`.

    Example:
        >>> import tempfile, jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> result, path = jb.fit(key, model, times, values), f"{tempfile.mkdtemp()}/fit.json"
        >>> jb.save_fit(result, path)
        >>> jb.load_fit(path).params == result.params
        True
    """
    content = read_json(Path(path), _FORMAT, _VERSION)
    try:
        fields = {name: from_plain(content[name]) for name in _NUMBERS} | {name: content[name] for name in _LABELS}
        history = {name: from_plain(column) for name, column in content["history"].items()}
        history["num_samples"] = np.asarray(history["num_samples"], int)
        fields |= {"names": tuple(fields["names"]), "data": tuple(Series(*pair) for pair in fields["data"])}
        fields["warnings"] = tuple(content.get("warnings", ()))
        fields |= {name: content[name] for name in _OPTIONAL if name in content}
        restored = model if content["model"] is None else restore_model(content["model"], model)
        return Fit(model=restored, history=History(**history), **fields)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or malformed ({error}).") from None
