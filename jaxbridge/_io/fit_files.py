"""Fits as versioned JSON."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._inference import Fit, Fits, History, spread_constraints
from .._observations import Series
from .._runtime import check_result
from .._sde import Model, given_params
from .._version import __version__
from .serialise import describe_model, from_plain, read_json, restore_model, to_plain, write_json

_FORMAT, _VERSION = "jaxbridge fit", 2
_NUMBERS = ("params", "standard_errors", "covariance", "log_likelihood", "log_likelihood_error", "data")
_LABELS = ("names", "num_observations", "observed", "converged", "message")
_OPTIONAL = ("method", "num_handed_over", "filter")


def save_fit(fit: Fit | Fits, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write a whole fit, data included, as versioned JSON. The model's functions are not stored.

    Args:
        fit: A `Fit`, or the `Fits` of `fit_each`.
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
    check_result("fit", fit, Fits if isinstance(fit, Fits) else Fit, "fit, fit_each or fit_integrated")
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or ask to overwrite it.")
    # A fit that the first format holds is written in it, so that earlier releases can read it.
    is_plain = isinstance(fit, Fit) and not fit.labels
    content = {"format": _FORMAT, "version": 1 if is_plain else _VERSION, "jaxbridge": __version__}
    if isinstance(fit, Fit):
        write_json(
            Path(path), content | {"model": _described(fit.model, not is_plain or bool(fit.filter))} | _plain(fit)
        )
    else:
        each = {"labels": fit.labels, "each": [_plain(one) for one in fit._fits]}
        write_json(Path(path), content | {"model": _described(fit.model, True)} | each)


def _described(model: Model | None, with_constraints: bool) -> dict[str, Any] | None:
    """An observation or random effects may have added parameters to a catalogue's model."""
    if model is None:
        return None
    constraints = {"constraints": to_plain({name: np.array(bounds) for name, bounds in model.constraints.items()})}
    return describe_model(model, given_params(model)) | (constraints if with_constraints else {})


def _plain(fit: Fit) -> dict[str, Any]:
    content = {name: getattr(fit, name) for name in (*_LABELS, "warnings", *_OPTIONAL)}
    content |= {name: to_plain(getattr(fit, name)) for name in _NUMBERS}
    content["history"] = {
        field.name: to_plain(getattr(fit.history, field.name)) for field in dataclasses.fields(History)
    }
    panel = {"known": to_plain(fit.known or {}), "effects": to_plain(fit._effects or {})}
    content |= {"passage": fit._passage} if fit._passage else {}
    return content | (panel | {"random": fit.random, "labels": fit.labels} if fit.labels else {})


def _restored(content: dict[str, Any], model: Model | None) -> Fit:
    fields = {name: from_plain(content[name]) for name in _NUMBERS} | {name: content[name] for name in _LABELS}
    history = {name: from_plain(column) for name, column in content["history"].items()}
    history["num_samples"] = np.asarray(history["num_samples"], int)
    fields |= {"names": tuple(fields["names"]), "data": tuple(Series(*pair) for pair in fields["data"])}
    fields["warnings"] = tuple(content.get("warnings", ()))
    fields |= {name: content[name] for name in _OPTIONAL if name in content}
    if "labels" in content:
        fields |= {"known": from_plain(content["known"]) or None, "_effects": from_plain(content["effects"]) or None}
        fields |= {"random": tuple(map(tuple, content["random"])), "labels": tuple(content["labels"])}
    return Fit(model=model, _passage=content.get("passage"), history=History(**history), **fields)


def load_fit(path: str | os.PathLike, model: Model | None = None) -> Any:
    """Read what `save_fit` wrote, in this release or an earlier one.

    Args:
        path: The file.
        model: The one that was fitted, at any parameters. A model of the catalogue is rebuilt without it.

    Returns:
        The `Fit` or `Fits`. Its `model` is None if that was your own, and you did not pass it.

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
        if model is not None and content.get("random") and isinstance(model.params, dict):
            spreads = spread_constraints(tuple(map(tuple, content["random"])))
            model = model.with_added_params({name: 0.0 for name in spreads if name not in model.params})
        model = model if content["model"] is None else restore_model(content["model"], model)
        if "each" in content:
            return Fits(model, tuple(_restored(one, None) for one in content["each"]), tuple(content["labels"]))
        return _restored(content, model)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or malformed ({error}).") from None
