"""Bridges written straight to disk, in a way that survives interruption.

Beside `NAME.npy` (or `NAME.zarr`) lies the folder `NAME.npy.meta`, with `job.json`, the status array
and, until the job is complete, one marker for each finished chunk. The paths keep the suffix
`.partial` until then.
"""

import dataclasses
import hashlib
import itertools
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental.multihost_utils import sync_global_devices
from jax.typing import ArrayLike

from .._bridges.sampling import with_times
from .._bridges.streaming import Chunk, Tiling
from .._numerics.display import progress_bar
from .._numerics.records import float_type
from .._version import __version__
from ..models._coefficients import Coefficients
from .array_files import ArrayFile, open_array
from .serialise import describe_model, from_plain, read_json, to_plain, write_json

_FORMAT, _VERSION = "jaxbridge bridges", 1


@dataclasses.dataclass(frozen=True)
class StoredBridges:
    """A complete store. Its arrays are read lazily, and shaped as in `Bridges`; in zarr the batch is flat.

    Attributes:
        metadata: The model, key, ends, settings and versions that made it.
    """

    paths: Any
    times: np.ndarray
    status: Any
    log_weights: Any
    metadata: dict[str, Any] = dataclasses.field(repr=False)


def _meta_folder(path: Path) -> Path:
    return path.with_name(path.name + ".meta")


def _array_paths(path: Path, weighted: bool) -> dict[str, Path]:
    sides = ["status", "log_weights"][: 1 + weighted]
    return {"paths": path} | {name: _meta_folder(path) / (name + path.suffix) for name in sides}


def _describe(tiling: Tiling) -> dict[str, Any]:
    """All that the paths depend on. Functions are known by a digest of their programs."""
    options, model = dict(tiling.options), tiling.model

    def digest(function: Any, *inputs: Any) -> str:
        program = jax.make_jaxpr(function)(*inputs)
        text = "".join(line for line in str(program).splitlines() if " at 0x" not in line)
        return hashlib.sha256(text.encode() + b"".join(np.asarray(x).tobytes() for x in program.consts)).hexdigest()

    if options.get("times") is not None:
        options["times"] = to_plain(np.asarray(options["times"]))
    if options.get("keep") is not None:
        row = np.zeros(tiling.request.times.shape[-1], float_type())
        options["keep"] = digest(with_times(options["keep"]), row, row)
    if options.pop("plan", None) is not None:
        raise ValueError("save_bridges plans each chunk by itself, and takes no plan.")
    return {
        "model": describe_model(model, model.params) | {"digest": digest(lambda x: (model.drift(x), model.diffusion(x)), 1.0)},
        "key": np.asarray(jax.random.key_data(tiling.key)).tolist(),
        "ends": {name: to_plain(value) for name, value in tiling.ends.items()},
        "batch": list(tiling.request.batch),
        "num_samples": tiling.samples,
        "chunk_size": tiling.chunk_size,
        "options": {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()},
        "dtype": str(float_type()),
        "software": {"jaxbridge": __version__, "jax": jax.__version__, "backend": jax.default_backend()},
    }


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _resumes(path: Path, job: dict[str, Any], overwrite: bool) -> bool:
    """Whether this very job lies unfinished at `path`. Raises if anything else is in the way."""
    record = _meta_folder(path) / "job.json"
    stored = read_json(record, _FORMAT, _VERSION) if record.exists() and not overwrite else None
    if overwrite:
        if path.is_dir() and not record.exists() and any(path.iterdir()):
            raise FileExistsError(f"{path} is a folder that jaxbridge did not write. Remove it yourself.")
        return False
    if stored is not None and not stored["complete"]:
        if differences := [name for name in job if stored["job"].get(name) != job[name]]:
            software = f" with {stored['job'].get('software')}" if "software" in differences else ""
            raise FileExistsError(
                f"{path} holds an unfinished job with another {' and '.join(differences)}. Repeat that job's "
                f"call{software} to resume it, choose another name, or ask to overwrite it."
            )
        return True
    if path.exists():
        raise FileExistsError(f"{path} exists. Choose another name, or ask to overwrite it.")
    return False


def save_bridges(
    path: str | os.PathLike,
    key: Array,
    model: Coefficients,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike | None = None,
    *,
    num_samples: int,
    chunk_size: int | None = None,
    overwrite: bool = False,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> StoredBridges:
    """Write the chunks of `stream_bridges` to a `.npy` file or a `.zarr` store.

    Repeating the call resumes an unfinished job, to the same bytes. Under `jax.distributed`, call it in
    every process with a path that they share: they divide the chunks, and the result is the same.
    """
    path = Path(path)
    if path.suffix not in (".npy", ".zarr"):
        raise ValueError(f"The path must end in .npy or .zarr, but is {path}.")
    tiling = Tiling(key, model, start, end, duration, num_samples, chunk_size, options)
    local = None if devices is None else [device for device in devices if device.process_index == jax.process_index()]
    job, folder = _describe(tiling), _meta_folder(path)
    resumes = _resumes(path, job, overwrite)
    # Drawing before anything is written or removed lets bad options fail harmlessly.
    ((_, first),) = tiling.chunks([0], local)
    files = _files(path, tiling, first)
    content = {"format": _FORMAT, "version": _VERSION, "job": job, "complete": False}
    if "times" in job["options"] and job["options"]["times"] is not None:
        content["times"] = job["options"]["times"]
    content["num_steps"] = len(tiling.request.shares)
    resumes = resumes and all(file.exists() for file in files.values())

    _together("checked")
    if jax.process_index() == 0 and not resumes:
        for old in (folder, path, path.with_name(path.name + ".partial")):
            _remove(old)
        (folder / "done").mkdir(parents=True)
        for file in files.values():
            file.create(tiling.shape)
        write_json(folder / "job.json", content)
    _together("created")
    _fill(tiling, first, files, folder / "done", local, progress)
    _together("filled")
    if jax.process_index() == 0:
        for file in reversed(files.values()):
            file.finish()
        write_json(folder / "job.json", content | {"complete": True})
        _remove(folder / "done")
    _together("finished")
    return load_bridges(path)


def _together(stage: str) -> None:
    if jax.process_count() > 1:
        sync_global_devices(f"jaxbridge store {stage}")


def _files(path: Path, tiling: Tiling, first: Chunk) -> dict[str, ArrayFile]:
    files, batch = {}, tiling.request.batch
    for name, place in _array_paths(path, first.bridges.log_weights is not None).items():
        example = getattr(first.bridges, name)
        shape = (*batch, tiling.samples, *example.shape[first.bridges.status.ndim :])
        files[name] = ArrayFile(place, shape, example.dtype, len(batch))
    return files


def _fill(tiling: Tiling, first: Chunk, files: dict[str, ArrayFile], done: Path, devices: Any, progress: bool) -> None:
    own = range(jax.process_index(), len(tiling), jax.process_count())
    todo = [index for index in own if not (done / str(index)).exists()]
    sizes = {index: int(np.prod([part.stop - part.start for part in tiling.ranges(index)])) for index in todo}
    chunks = itertools.chain([(0, first)] if 0 in sizes else [], tiling.chunks([i for i in todo if i], devices))
    with progress_bar(progress, "bridges", sum(sizes.values()), "") as bar:
        for index, chunk in chunks:
            try:
                for name, file in files.items():
                    file.write(chunk.intervals, chunk.samples, np.asarray(getattr(chunk.bridges, name)))
                (done / str(index)).touch()
            except OSError as error:
                advice = "Finished chunks are kept: make room, and repeat the call to resume."
                raise OSError(error.errno, f"{error.strerror}. {advice}", str(files["paths"].path)) from error
            bar.update(sizes[index])


def load_bridges(path: str | os.PathLike) -> StoredBridges:
    """Open what `save_bridges` wrote. An unfinished store raises ValueError."""
    path = Path(path)
    record = _meta_folder(path) / "job.json"
    if not record.exists():
        raise FileNotFoundError(f"{record} is missing. Check the path, and keep that folder beside the paths.")
    content = read_json(record, _FORMAT, _VERSION)
    if not content["complete"]:
        raise ValueError(f"{path} is incomplete: its job was interrupted. Repeat the same call or command to resume.")
    job = content["job"]
    arrays = {
        name: open_array(place) for name, place in _array_paths(path, bool(job["options"].get("weighted"))).items()
    }
    if "times" in content:
        times = from_plain(content["times"])
    else:
        times = np.multiply.outer(from_plain(job["ends"]["duration"]), np.linspace(0, 1, content["num_steps"] + 1))
    times = np.broadcast_to(times, (*job["batch"], times.shape[-1]))
    return StoredBridges(arrays["paths"], times, arrays["status"], arrays.get("log_weights"), content)
