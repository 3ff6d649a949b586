"""Models and trees of numbers as plain JSON, and JSON files that are never half written."""

import inspect
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import models
from .._sde import Model, epoch_of, is_general, moving_ends, reflects, with_epoch


def to_plain(tree: Any) -> Any:
    """Arrays become lists, tuples and other pytrees become tagged objects, and NaN becomes null."""
    if isinstance(tree, dict):
        return {
            "dict": [
                [name if isinstance(name, str | int) else str(name), to_plain(value)] for name, value in tree.items()
            ]
        }
    if isinstance(tree, list | tuple) or not jax.tree_util.all_leaves([tree]):
        children = tree if isinstance(tree, list | tuple) else jax.tree.leaves(tree)
        return {"tuple" if isinstance(tree, tuple) else "list": [to_plain(child) for child in children]}
    array = np.asarray(tree, np.float64)
    plain = array.astype(object)
    plain[np.isnan(array)], plain[array == np.inf], plain[array == -np.inf] = None, "inf", "-inf"
    return plain.tolist()


def from_plain(plain: Any) -> Any:
    if not isinstance(plain, dict):
        array = np.array(plain, np.float64)
        return float(array) if array.ndim == 0 else array
    ((kind, children),) = plain.items()
    if kind == "dict":
        return {name: from_plain(value) for name, value in children}
    return (tuple if kind == "tuple" else list)(map(from_plain, children))


def describe_model(model: Model, params: Any) -> dict[str, Any]:
    """Functions are not stored: a catalogue model is known by its name, and any other by the user's code."""
    name = type(model).__name__
    listed = getattr(models, name, None) is type(model) and not isinstance(model, models.Langevin)
    listed = listed and not any(moving_ends(model))
    described = {
        "name": name,
        "catalogue": listed,
        "params": to_plain(params),
        "domain": to_plain(np.array(model.domain)),
    }
    if not reflects(model) or (listed and _has_other_ends(model)):
        # A reader that knows no boundaries must not rebuild the catalogue's model without them.
        described |= {"catalogue": False, "boundaries": list(model.boundaries), "catalogue_with_boundaries": listed}
    return described | ({} if epoch_of(model) is None else {"epoch": epoch_of(model)})


def _has_other_ends(model: Any) -> bool:
    """Than its entry in the catalogue has by default."""
    if is_general(model) or isinstance(model, models.Pearson):
        return False
    return (model.domain, model.boundaries) != ((usual := type(model)()).domain, usual.boundaries)


def restore_model(described: dict[str, Any], model: Model | None) -> Any:
    """The user's `model` or the catalogue's at the stored parameters; None if there is neither."""
    params, boundaries = from_plain(described["params"]), tuple(described.get("boundaries", ["reflecting"] * 2))
    if model is None:
        if (
            not described.get("catalogue_with_boundaries", described["catalogue"])
            or described["name"] not in models.__all__
        ):
            return None
        extra = {"boundaries": boundaries} if "boundaries" in described else {}
        extra |= {"domain": tuple(from_plain(described["domain"]))} if extra or described["name"] == "Pearson" else {}
        kind, constraints = getattr(models, described["name"]), from_plain(described.get("constraints", {"dict": []}))
        added = {name: params.pop(name) for name in list(params) if name not in inspect.signature(kind).parameters}
        model = kind(**params, **extra).with_added_params(added, {k: constraints[k] for k in added if k in constraints})
        return with_epoch(model, described.get("epoch"))
    if model.boundaries != boundaries:
        raise ValueError(
            f"The stored boundaries are {boundaries}, but yours are {model.boundaries}. Pass the fitted model."
        )
    stored, wanted = ([np.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (params, model.params))
    if stored != wanted or (isinstance(params, dict) and set(params) != set(model.params)):
        raise ValueError(f"The stored parameters {params} do not fit {model!r}. Pass the model that was fitted.")
    model = with_epoch(model, described.get("epoch"))
    return model.with_params(jax.tree.unflatten(jax.tree.structure(model.params), jax.tree.leaves(params)))


def write_json(path: Path, content: dict[str, Any]) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        with draft.open("w", encoding="utf-8") as file:
            json.dump(content, file, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_json(path: Path, kind: str, newest_version: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not a {kind} file: it is damaged, or not JSON ({error}).") from None
    if not isinstance(content, dict) or content.get("format") != kind or not isinstance(content.get("version"), int):
        raise ValueError(f"{path} is not a {kind} file.")
    if content["version"] > newest_version:
        raise ValueError(
            f"{path} has format version {content['version']}, which is newer than this jaxbridge. Upgrade it."
        )
    return content
