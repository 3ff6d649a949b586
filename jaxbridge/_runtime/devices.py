"""Spreading work over cores and devices."""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from .precision import enable_x64, is_float32
from .records import from_chunks, in_chunks
from .shapes import on_cpu

_T = TypeVar("_T")
Devices = tuple[Any, ...]


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(calls: Sequence[Callable[[], _T]], threads: int | None = None) -> list[_T]:
    """Make the calls in `threads`, by default one for each CPU core and one to cover their waits.

    Compiled code releases Python's lock while it runs."""
    threads = threads or (core_count() + 1 if on_cpu() else 1)
    if len(calls) <= 1 or threads == 1:
        return [call() for call in calls]
    # JAX's contexts hold for one thread, so each worker enters those of the caller.
    wide, device = not is_float32(), jax.default_device.value

    def in_context(call: Callable[[], _T]) -> _T:
        with enable_x64(wide), jax.default_device(device):
            return call()

    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(in_context, calls))
    finally:
        pool.shutdown(cancel_futures=True)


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


def local(tree: _T) -> _T:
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

    mesh, whole, split = Mesh(np.array(devices), ("devices",)), PartitionSpec(), PartitionSpec(None, "devices")
    sharded = jax.shard_map(run_share, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False)
    return from_chunks(sharded(shared, in_chunks(items, len(devices))), len(jax.tree.leaves(items)[0]))
