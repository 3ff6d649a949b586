"""What identifies the job behind a store, and how two jobs differ."""

from collections.abc import Sequence
from typing import Any

import jax
import jaxlib
import numpy as np

from .._bridges import Tiling, traced_keep, with_times
from .._general import local_at
from .._runtime import float_type
from .._sde import digest_of, is_general, state_shape
from .._version import __version__
from .serialise import describe_model, from_plain, to_plain

_PROBES = 9


def describe_job(tiling: Tiling, devices: Sequence[Any]) -> dict[str, Any]:
    """All that the paths depend on. Functions are known by a digest of their programs."""
    options, model = dict(tiling.options), tiling.model
    if options.get("times") is not None:
        options["times"] = to_plain(np.asarray(options["times"]))
    if options.get("keep") is not None:
        options["keep"] = traced_keep(tiling.request, options["keep"]).digest
    if options.pop("plan", None) is not None:
        raise ValueError("save_bridges plans each chunk by itself, and takes no plan.")
    return {
        "model": describe_model(model, model.params) | {"digest": digest_of(model)},
        "key": np.asarray(jax.random.key_data(tiling.key)).tolist(),
        "ends": {name: to_plain(value) for name, value in tiling.ends.items()},
        "batch": list(tiling.request.batch),
        "num_samples": tiling.samples,
        "chunk_size": tiling.chunk_size,
        "options": {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()},
        "dtype": str(float_type()),
        "software": {
            "jaxbridge": __version__,
            "jax": jax.__version__,
            "jaxlib": jaxlib.__version__,
            "backend": devices[0].platform,
            "device": ", ".join(sorted({device.device_kind for device in devices})),
        },
    }


def probe_functions(tiling: Tiling) -> dict[str, Any]:
    """Some values of the job's functions. Unlike a digest, they hold from one version of JAX to the next."""
    model, intervals = tiling.model, tiling.request.intervals
    ends = np.concatenate([intervals.start, intervals.end])
    probes: dict[str, Any]
    if is_general(model):
        shares = np.linspace(0, 1, _PROBES)
        states = intervals.start[0] + shares[:, None] * intervals.change[0]
        local = local_at(model, intervals.start_time[0] + shares * intervals.duration[0], states)
        probes = {"drift": local.drift, "diffusion": local.noise}
    else:
        reach = float(model.diffusion(ends[0]) * np.sqrt(intervals.duration[0]))
        states = np.linspace(ends.min() - 2 * reach, ends.max() + 2 * reach, _PROBES)
        states = np.where((states > model.domain[0]) & (states < model.domain[1]), states, ends[0])
        probes = {"drift": model.drift(states), "diffusion": model.diffusion(states)}
    if (keep := tiling.options.get("keep")) is not None:
        times = tiling.request.times.reshape(-1, tiling.request.times.shape[-1])[0]
        row = (
            jax.numpy.asarray(x, float_type()) for x in (times, np.resize(states, (len(times), *state_shape(model))))
        )
        probes["keep"] = np.ravel(with_times(keep)(*row))[:_PROBES]
    return {name: to_plain(values) for name, values in probes.items()}


def differences(stored: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The parts of the job in which two records differ."""
    old, job = stored["job"], new["job"]
    if old["software"] == job["software"]:
        return [name for name in job if old.get(name) != job[name]]

    def agree(*names: str) -> bool:
        pairs = [[from_plain(record["probes"].get(name, [])) for record in (stored, new)] for name in names]
        return all(
            a.shape == b.shape and np.allclose(a, b, 1e-4, 1e-4 * np.nanmax(np.abs(a), initial=0), equal_nan=True)
            for a, b in pairs
        )

    # Another JAX prints a program differently. Then probes stand in for the digests, if the store has them.
    same = {"model": old["model"]["digest"] == job["model"]["digest"] or job["model"]["catalogue"]}
    same["options"] = old["options"].get("keep") == job["options"].get("keep")
    if "probes" in stored:
        same = {"model": same["model"] or agree("drift", "diffusion"), "options": same["options"] or agree("keep")}
    elif old["software"]["jax"] != job["software"]["jax"]:
        same = {"model": True, "options": bool(old["options"].get("keep")) == bool(job["options"].get("keep"))}

    def plain(job: dict[str, Any]) -> dict[str, Any]:
        return job | {"model": job["model"] | {"digest": None}, "options": job["options"] | {"keep": None}}

    return [name for name in job if plain(old).get(name) != plain(job)[name] or not same.get(name, True)]
