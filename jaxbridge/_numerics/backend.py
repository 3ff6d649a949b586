"""Block shapes for each back end, and spreading work over cores and devices."""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from .precision import enable_x64, is_float32
from .records import from_chunks, in_chunks

T = TypeVar("T")
Devices = tuple[Any, ...]


class Tuning(NamedTuple):
    lanes: int  # pairs of paths stepped together
    walk_lanes: int  # paths stepped together, two points at a time
    stored_lanes: int  # accepted lanes copied out at a time
    unroll: int
    block_values: int  # path values that one compiled call returns
    chains: int  # the most chains for one interval in one block


# A CPU wants time-major blocks that stay in cache, with rows that are not a power of two apart, or their
# columns evict each other. An accelerator launches kernels at every step and waits for the host at every
# round, so it wants few, wide and unrolled ones.
_CPU = Tuning(lanes=256, walk_lanes=1040, stored_lanes=80, unroll=1, block_values=2**21, chains=32)
_ACCELERATOR = Tuning(lanes=2**15, walk_lanes=2**16, stored_lanes=2**16, unroll=5, block_values=2**26, chains=4096)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def tuning() -> Tuning:
    return _CPU if on_cpu() else _ACCELERATOR


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(calls: Sequence[Callable[[], T]], threads: int | None = None) -> list[T]:
    """Make the calls in `threads`, by default one for each CPU core and one to cover their waits.

    Compiled code releases Python's lock while it runs."""
    threads = threads or (core_count() + 1 if on_cpu() else 1)
    if len(calls) <= 1 or threads == 1:
        return [call() for call in calls]
    # JAX's contexts hold for one thread, so each worker enters those of the caller.
    wide, device = not is_float32(), jax.default_device.value

    def in_context(call: Callable[[], T]) -> T:
        with enable_x64(wide), jax.default_device(device):
            return call()

    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(in_context, calls))
    finally:
        pool.shutdown(cancel_futures=True)


def keep_freed_blocks() -> None:
    """Let the C library reuse a block's buffers instead of returning them and faulting them in again.

    glibc keeps freed memory up to the largest size that it has seen freed, to a limit of 32 MiB. These
    pages are never touched.
    """
    np.empty(2**25 - 2**16, np.uint8)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array aligned so that JAX on a CPU takes it over without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(shape)


def chosen_devices(devices: Sequence[Any] | None) -> Devices:
    """The devices asked for, or all of this process's."""
    chosen = tuple(jax.local_devices() if devices is None else devices)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(f"devices must be a non-empty list such as jax.devices(), not {devices!r}.")
    return chosen


def first_local(devices: Devices) -> Any:
    """The first of `devices` that this process has, or None."""
    return next((device for device in devices if device.process_index == jax.process_index()), None)


def on_first(devices: Devices) -> contextlib.AbstractContextManager:
    """A context in which work that is not shared runs on the first of `devices`, if any were chosen."""
    return contextlib.nullcontext() if (device := first_local(devices)) is None else jax.default_device(device)


def local(tree: T) -> T:
    """This process's copy of what `spread_map` returned."""
    return jax.tree.map(lambda leaf: leaf.addressable_data(0), tree)


def spread_map(function: Callable[[Any, Any], Any], shared: Any, items: Any, devices: Devices) -> Any:
    """`function(shared, item)` for each item along the leading axis, the devices sharing the items.

    Every device, and so every process, ends up with the whole result.
    """

    def run(shared: Any, items: Any) -> Any:
        return lax.map(lambda item: function(shared, item), items)

    if devices in ((), (jax.local_devices()[0],)):
        return run(shared, items)

    def run_share(shared: Any, items: Any) -> Any:
        return lax.all_gather(run(shared, jax.tree.map(lambda leaf: leaf[:, 0], items)), "devices", axis=1)

    sharded = jax.shard_map(
        run_share,
        mesh=Mesh(np.array(devices), ("devices",)),
        in_specs=(PartitionSpec(), PartitionSpec(None, "devices")),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    return from_chunks(sharded(shared, in_chunks(items, len(devices))), len(jax.tree.leaves(items)[0]))
