"""Bridges written straight to disk, in a way that survives interruption.

Beside `NAME.npy` (or `NAME.zarr`) lies the folder `NAME.npy.meta`, with `job.json`, the status array
and, until the job is complete, a ledger of the finished chunks. The paths keep the suffix
`.partial` until then.
"""

import contextlib
import dataclasses
import glob
import itertools
import os
import shutil
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental.multihost_utils import sync_global_devices
from jax.typing import ArrayLike

from .._bridges import Chunk, ChunkLayout, Tiling
from .._runtime import chosen_devices, default_platform, progress_bar, reads_model, warn
from .._sde import Model
from .array_files import ArrayFile, draft_of, open_array
from .ledger import Ledger, checksum, clear_markers
from .serialise import from_plain, read_json, write_json
from .store_jobs import describe_job, differences, probe_functions

_FORMAT, _VERSION = "jaxbridge bridges", 1
_VERIFIED_BYTES = 2**30  # that `load_bridges` reads unasked, in about a second
_FORCE = "force_resume=True (--force-resume)"


@dataclasses.dataclass(frozen=True)
class StoredBridges:
    """A complete store, as `save_bridges` and `load_bridges` return it.

    Its arrays are read lazily, and shaped as in `Bridges`; in zarr the batch is flat.

    Attributes:
        paths: A memory map or a zarr array.
        times: Those of the points.
        status: A `Status` for each bridge.
        log_weights: For weighted draws, and else None.
        metadata: The model, key, ends, settings and versions that made it.

    Example:
        >>> import tempfile, jax, jaxbridge as jb
        >>> path = f"{tempfile.mkdtemp()}/paths.npy"
        >>> stored = jb.save_bridges(path, jax.random.key(0), jb.models.Brownian(), 0, 0, 1, num_samples=30)
        >>> stored.paths[:5].shape, stored.metadata["job"]["model"]["name"]
        ((5, 101), 'Brownian')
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


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _set_aside(paths: Iterable[Path]) -> dict[Path, Path]:
    """Give those that exist other names, all or none. On Windows a file that is mapped into memory refuses."""
    moved = {}
    for path in filter(os.path.lexists, paths):
        try:
            moved[path] = path.replace(path.with_name(f".{path.name}.{uuid.uuid4().hex}.old"))
        except OSError as error:
            _put_back(moved)
            raise OSError(
                error.errno,
                "The old store is in use, and is left as it was. Delete any result that still reads it, as with "
                "`del stored`, or choose another name",
                str(path),
            ) from error
    return moved


def _put_back(moved: dict[Path, Path]) -> None:
    for path, aside in reversed(moved.items()):
        aside.replace(path)


def _earlier_run(path: Path, new: dict[str, Any], overwrite: bool, force: bool) -> dict[str, Any] | None:
    """The record of this very job, if it lies at `path` to be resumed. Raises if anything else is in the way."""
    folder = _meta_folder(path)
    record = folder / "job.json"
    if overwrite:
        if path.is_dir() and not record.exists() and any(path.iterdir()):
            raise FileExistsError(f"{path} is a folder that jaxbridge did not write. Remove it yourself.")
        return None
    stored = read_json(record, _FORMAT, _VERSION) if record.exists() else None
    if stored is None or (stored["complete"] and not (force and "checksums" in stored)):
        # A crash may leave nothing but the draft of a record.
        in_use = folder.is_file() or any(not file.name.startswith(".job.json.") for file in folder.glob("*"))
        for taken in filter(os.path.lexists, [path, draft_of(path), *[folder] * in_use]):
            raise FileExistsError(f"{taken} exists. Choose another name, or ask to overwrite it.")
        return None
    if path.exists() and draft_of(path).exists():
        raise FileExistsError(f"{path} is no part of the unfinished job there. Move it, or ask to overwrite it.")
    if others := [name for name in differences(stored, new) if name != "software"]:
        raise FileExistsError(
            f"{path} holds {'a' if stored['complete'] else 'an unfinished'} job with another {' and '.join(others)}. "
            "Repeat that job's call to resume it, choose another name, or ask to overwrite it."
        )
    if stored["job"]["software"] != new["job"]["software"] and not force:
        raise FileExistsError(
            f"{path} holds an unfinished job from other software or another device: {stored['job']['software']}. To "
            f"finish it here, keeping its chunks, pass {_FORCE}. The rest then have the same law, but other bytes."
        )
    return stored


@reads_model
def save_bridges(
    path: str | os.PathLike,
    key: Array,
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike | None = None,
    *,
    num_samples: int,
    chunk_size: int | None = None,
    overwrite: bool = False,
    force_resume: bool = False,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> StoredBridges:
    """Draw bridges straight to a `.npy` file or a `.zarr` store, in a way that survives interruption.

    Repeating the call resumes an unfinished job. Each chunk on the disk is verified by its checksum, and drawn again if
    it fails. On a CPU the result has the same bytes as an unbroken run; on a GPU, the same law. Under
    `jax.distributed`, call it in every process with a path that they share.

    Args:
        path: It ends in `.npy` or `.zarr`. A folder with the suffix `.meta` is made beside it.
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        start: The state at the start. If the model has a `dimension`, its last axis holds the components.
        end: The state at the end, likewise.
        duration: The time between the two. It broadcasts with them to a batch of intervals.
        num_samples: Bridges for each interval, in all.
        chunk_size: The most bridges that are held at once. By default a chunk has 64 MiB.
        overwrite: Replace the store at `path`. Other files in its folder stay.
        force_resume: Also finish a store that another release or kind of device began, or mend a complete one that has
            lost data. The job must be the same, and sound chunks are kept.
        devices: Draw a chunk on each of these at a time. By default all are used.
        progress: In a terminal or a notebook, show a bar once the work has taken three seconds.
        **options: Any others of `sample_bridges`, but for `plan`.

    Returns:
        The `StoredBridges`.

    Raises:
        FileExistsError: If anything but this very job, unfinished, lies at `path`.
        ValueError: If the suffix is wrong, or on the input that `sample_bridges` refuses. Nothing is written then.
        OSError: If the disk fails or fills up. Finished chunks are kept. On Windows also if the store to be replaced
            is still open; it is left whole.

    Example:
        >>> import tempfile, jax, jaxbridge as jb
        >>> path = f"{tempfile.mkdtemp()}/paths.npy"
        >>> jb.save_bridges(path, jax.random.key(0), jb.models.Brownian(), 0, 0, 1, num_samples=30).paths.shape
        (30, 101)
    """
    path = Path(path)
    if path.suffix not in (".npy", ".zarr"):
        raise ValueError(f"The path must end in .npy or .zarr, but is {path}.")
    if overwrite and force_resume:
        raise ValueError("overwrite discards a store, and force_resume keeps it. Ask for one of the two.")
    tiling = Tiling(key, model, start, end, duration, num_samples, chunk_size, options)
    shared = jax.devices(default_platform()) if devices is None else chosen_devices(devices)
    local = None if devices is None else [device for device in shared if device.process_index == jax.process_index()]
    job, leads = describe_job(tiling, shared), jax.process_index() == 0
    # Drawing before anything is written or removed lets bad options fail harmlessly.
    ((_, first),) = tiling.chunks([0], local)
    record = {"format": _FORMAT, "version": _VERSION, "job": job, "complete": False, "checksums": []}
    record |= {"num_steps": len(tiling.request.grid.fractions), "probes": probe_functions(tiling)}
    if job["options"].get("times") is not None:
        record["times"] = job["options"]["times"]
    earlier = _earlier_run(path, record, overwrite, force_resume)
    ledger = Ledger(_meta_folder(path) / "done", _files(path, tiling, first), tiling.layout.ranges, leads)

    every = range(tiling.layout.chunks)
    mine = every[jax.process_index() :: jax.process_count()]
    _together("checked")
    if leads:
        record = _begin(path, record, earlier, ledger, tiling.layout)
    _together("created")
    _fill(tiling, first, ledger, mine, local, progress)
    _together("filled")
    if leads:
        _fill(tiling, first, ledger, [index for index in every if index not in mine], local, progress)
        for file in reversed(ledger.files.values()):
            file.finish()
        checksums = [ledger.recorded(index) for index in every]
        write_json(_meta_folder(path) / "job.json", record | {"complete": True, "checksums": checksums})
        clear_markers(ledger.folder)
    _together("finished")
    return load_bridges(path, verify=False)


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


def _begin(
    path: Path, record: dict[str, Any], earlier: dict[str, Any] | None, ledger: Ledger, layout: ChunkLayout
) -> dict[str, Any]:
    """Make the store ready for chunks, and return its record. A crash at any point leaves it fit to resume."""
    folder, arrays = _meta_folder(path), _array_paths(path, True).values()
    if earlier is None:
        olds = (folder / "job.json", *arrays, *map(draft_of, arrays)) if folder.is_dir() else (path, draft_of(path))
        _set_aside(olds)
        for old in olds:
            for aside in old.parent.glob(f".{glob.escape(old.name)}.{'[0-9a-f]' * 32}.old"):
                # One that is still mapped goes when the store is next replaced.
                with contextlib.suppress(PermissionError):
                    _remove(aside)
        clear_markers(ledger.folder)
        folder.mkdir(parents=True, exist_ok=True)
    else:
        _put_back(_set_aside(arrays))  # Nothing is changed unless all of them can be.
        ledger.folder.mkdir(exist_ok=True)
        if "checksums" not in earlier:
            ledger.adopt(layout.chunks, not record["job"]["options"].get("keep") and record["num_steps"] > 1)
        for index, total in enumerate(earlier.get("checksums", ())):
            ledger.mark(index, total)
        used = [*earlier.get("earlier_software", []), earlier["job"]["software"]]
        if others := [software for software in used if software != record["job"]["software"]]:
            record = record | {"earlier_software": others}
    write_json(folder / "job.json", record)
    ledger.folder.mkdir(exist_ok=True)
    for file in ledger.files.values():
        file.open(layout.shape)
    return record


def _fill(tiling: Tiling, first: Chunk, ledger: Ledger, indices: Iterable[int], devices: Any, progress: bool) -> None:
    """Draw and write those of these chunks that are not whole on the disk."""
    try:
        todo = [index for index in indices if not ledger.holds(index)]
        sizes = {i: int(np.prod([part.stop - part.start for part in tiling.layout.ranges(i)])) for i in todo}
        chunks = itertools.chain([(0, first)] if 0 in sizes else [], tiling.chunks([i for i in todo if i], devices))
        with progress_bar(progress, "bridges", sum(sizes.values()), "") as bar:
            for index, chunk in chunks:
                ledger.write(index, [getattr(chunk.bridges, name) for name in ledger.files])
                bar.update(sizes[index])
    except OSError as error:
        advice = "Finished chunks are kept: make room, and repeat the call to resume."
        raise OSError(error.errno, f"{error.strerror}. {advice}", str(ledger.files["paths"].path)) from error


def load_bridges(path: str | os.PathLike, *, verify: bool | None = None) -> StoredBridges:
    """Open what `save_bridges` wrote, without holding the paths in memory.

    Args:
        path: The `.npy` file or the `.zarr` store, with its `.meta` folder beside it.
        verify: Read every chunk, and raise ValueError if one fails its checksum. By default a store of up to 1 GiB is
            read, and a failure is a warning.

    Returns:
        The `StoredBridges`.

    Raises:
        FileNotFoundError: If the store or its `.meta` folder is missing.
        ValueError: If it is unfinished, cannot be read, or is from a newer format.

    Example:
        >>> import tempfile, jax, jaxbridge as jb
        >>> path = f"{tempfile.mkdtemp()}/paths.npy"
        >>> _ = jb.save_bridges(path, jax.random.key(0), jb.models.Brownian(), 0, 0, 1, num_samples=30)
        >>> jb.load_bridges(path, verify=True).paths.shape
        (30, 101)
    """
    path = Path(path)
    record = _meta_folder(path) / "job.json"
    if not record.exists():
        raise FileNotFoundError(f"{record} is missing. Check the path, and keep that folder beside the paths.")
    content = read_json(record, _FORMAT, _VERSION)
    if not content["complete"]:
        raise ValueError(f"{path} is incomplete: its job was interrupted. Repeat the same call or command to resume.")
    job, mend = content["job"], f"Repeat the call that made it with {_FORCE} to draw what is lost again."
    places = _array_paths(path, bool(job["options"].get("weighted")))
    try:
        arrays = {name: open_array(place) for name, place in places.items()}
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} cannot be read ({error}). If it is damaged: {mend}") from None
    if verify and "checksums" not in content:
        raise ValueError(f"{path} was written before stores had checksums, so it cannot be verified.")
    small = arrays["paths"].nbytes <= _VERIFIED_BYTES
    if (small if verify is None else verify) and (lost := _damaged_chunks(content, places, arrays)):
        message = f"{path} is damaged: {len(lost)} chunks fail their checksums, the first being chunk {lost[0]}. {mend}"
        if verify:
            raise ValueError(message)
        warn(message)
    if "times" in content:
        times = from_plain(content["times"])
    else:
        times = np.multiply.outer(from_plain(job["ends"]["duration"]), np.linspace(0, 1, content["num_steps"] + 1))
        times = from_plain(job["ends"]["at"]) if "at" in job["ends"] else times
        times = times + np.asarray(from_plain(job["ends"].get("start_time", 0.0)))[..., None]
    times = np.broadcast_to(times, (*job["batch"], times.shape[-1]))
    return StoredBridges(arrays["paths"], times, arrays["status"], arrays.get("log_weights"), content)


def _damaged_chunks(content: dict[str, Any], places: dict[str, Path], arrays: dict[str, Any]) -> list[int]:
    job = content["job"]
    layout = ChunkLayout(int(np.prod(job["batch"])), job["num_samples"], job["chunk_size"])
    batch_axes = arrays["status"].ndim - 1
    files = [ArrayFile(places[name], array.shape, array.dtype, batch_axes) for name, array in arrays.items()]

    def is_whole(index: int, total: str) -> bool:
        parts: list[Any] = [file.read(*layout.ranges(index)) for file in files]
        return all(part is not None for part in parts) and checksum(parts) == total

    return [index for index, total in enumerate(content.get("checksums", ())) if not is_whole(index, total)]
