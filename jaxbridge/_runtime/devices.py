"""Spreading work over cores and devices."""

import contextlib
import contextvars
import functools
import itertools
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from .precision import enable_x64, is_float32
from .records import Array, capacity, from_chunks, in_chunks, padded_rows, to_host
from .shapes import asked_platform, default_platform, on_cpu, shaped_for, shaped_for_devices

_T = TypeVar("_T")
Devices = tuple[Any, ...]
_TAKING_TURNS = contextvars.ContextVar[Devices]("taking_turns", default=())
_LARGE_MODEL = 2**12  # parameters


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(calls: Sequence[Callable[[], _T]], threads: int | None = None) -> list[_T]:
    """Make the calls in `threads`, by default one for each CPU core and one to cover their waits.

    Compiled code releases Python's lock while it runs."""
    devices = _TAKING_TURNS.get() if threads is None else ()
    threads = threads or max(core_count() + 1 if on_cpu() else 1, len(devices))
    if len(calls) <= 1 or threads == 1:
        return [call() for call in calls]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(operator.call, map(_in_this_context, calls, itertools.cycle(devices or [None]))))
    finally:
        pool.shutdown(cancel_futures=True)


def _in_this_context(call: Callable[[], _T], device: Any = None) -> Callable[[], _T]:
    """JAX's contexts hold for one thread, so a worker must enter those of the caller."""
    wide, device, asked = not is_float32(), device or jax.default_device.value, asked_platform()
    products = jax.default_matmul_precision.value

    def run() -> _T:
        with enable_x64(wide), jax.default_device(device), shaped_for(asked), jax.default_matmul_precision(products):
            return call()

    return run


def chosen_devices(devices: Sequence[Any] | None) -> Devices:
    """The devices asked for, or the one set by `jax.default_device`, or all of this process's."""
    if devices is None:
        default = jax.default_device.value
        devices = [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)
    chosen = tuple(devices)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(f"devices must be a non-empty list such as jax.devices(), not {devices!r}.")
    return chosen


def first_local(devices: Devices) -> Any:
    """The first of `devices` that this process has, or None."""
    return next((device for device in devices if device.process_index == jax.process_index()), None)


@contextlib.contextmanager
def running_on(devices: Devices) -> Iterator[None]:
    """A context in which shapes follow the `devices` chosen, and work that they do not share runs on the first."""
    first = first_local(devices)
    usable = first is not None and is_present(first)
    with shaped_for_devices(devices), jax.default_device(first) if usable else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def where_faster(is_small: bool, model: Any, *inputs: Any) -> Iterator[None]:
    """A context in which work that `is_small` runs on the CPU, which compiles sooner and pays for no launch or copy.

    A large model stays on the accelerator. So does all that the user has placed, by a default or by its arrays.
    """
    is_free = default_platform() != "cpu" and jax.default_device.value is None
    if is_free and is_small and sum(map(np.size, jax.tree.leaves(model))) <= _LARGE_MODEL:
        arrays = (leaf for leaf in jax.tree.leaves((model, inputs)) if not isinstance(leaf, jax.core.Tracer))
        if not any(getattr(array, "committed", False) for array in arrays) and (cpu := _cpu()) is not None:
            with jax.default_device(cpu), shaped_for(None):
                yield
            return
    yield


def _cpu() -> Any:
    """None if JAX was told to start the accelerator alone."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@contextlib.contextmanager
def taking_turns(devices: Devices) -> Iterator[None]:
    """A context in which the calls of `in_threads` go in turn to those of the `devices` that this process has."""
    token = _TAKING_TURNS.set(tuple(filter(is_present, devices)))
    try:
        yield
    finally:
        _TAKING_TURNS.reset(token)


def is_present(device: Any) -> bool:
    """Whether this process can run programs on the device. Others can only be compiled for."""
    try:
        return device in jax.local_devices(backend=device.platform)
    except RuntimeError:
        return False


def is_shared(devices: Devices) -> bool:
    """Whether work on these devices needs collectives."""
    return len(devices) > 1 or (bool(devices) and first_local(devices) is None)


def placed(function: Callable[..., _T], devices: Devices) -> Callable[..., _T]:
    """`function` on the one device chosen, even inside a program for another. Several share work by themselves."""
    if len(devices) != 1 or is_shared(devices) or devices[0] == jax.local_devices()[0]:
        return function
    mesh, whole = Mesh(np.array(devices), ("devices",)), PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def local(tree: _T) -> _T:
    """This process's copy of what `spread_map` returned."""
    return jax.tree.map(lambda leaf: leaf.addressable_data(0), tree)


def spread_map(function: Callable[[Any, Any], Any], shared: Any, items: Any, devices: Devices) -> Any:
    """`function(shared, item)` for each item along the leading axis, the devices sharing the items.

    Every device, and so every process, ends up with the whole result.
    """

    def run(shared: Any, items: Any) -> Any:
        return lax.map(lambda item: function(shared, item), items)

    if not is_shared(devices):
        return run(shared, items)

    def run_share(shared: Any, items: Any) -> Any:
        return lax.all_gather(run(shared, jax.tree.map(lambda leaf: leaf[:, 0], items)), "devices", axis=1)

    mesh, whole, split = Mesh(np.array(devices), ("devices",)), PartitionSpec(), PartitionSpec(None, "devices")
    sharded = jax.shard_map(run_share, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False)
    return from_chunks(sharded(shared, in_chunks(items, len(devices))), len(jax.tree.leaves(items)[0]))


def spread_fold(
    function: Callable[[Any, Array], Any],
    combine: Callable[[Any, _T, Array, Any], _T],
    shared: Any,
    total: _T,
    count: Array,
    devices: Devices,
) -> _T:
    """`total = combine(shared, total, index, function(shared, index))` for each index below `count`, and a few more.

    The devices share the calls of `function`, and each ends up with the total. Unlike with `spread_map`, the
    results never stand beside it all at once.
    """

    def run(shared: Any, total: _T, count: Array) -> _T:
        return lax.fori_loop(0, count, lambda i, total: combine(shared, total, i, function(shared, i)), total)

    if not is_shared(devices):
        return run(shared, total, count)

    def run_share(shared: Any, total: _T, count: Array) -> _T:
        def add_round(number: Array, total: _T) -> _T:
            first = number * len(devices)
            results = lax.all_gather(function(shared, first + lax.axis_index("devices")), "devices")

            def add(i: Array, total: _T) -> _T:
                return combine(shared, total, first + i, jax.tree.map(lambda leaf: leaf[i], results))

            return lax.fori_loop(0, len(devices), add, total)

        return lax.fori_loop(0, -(-count // len(devices)), add_round, total)

    mesh, whole = Mesh(np.array(devices), ("devices",)), PartitionSpec()
    return jax.shard_map(run_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(shared, total, count)


def agreed(tree: _T, devices: Devices) -> _T:
    """The first device's process's copy of a host's `tree`, on all processes.

    Sums on a GPU may differ in their last bits. Processes that branched on their own would wait for each other in
    different collectives, for ever.
    """
    if len({device.process_index for device in devices}) < 2:
        return tree
    leaves, structure = jax.tree.flatten(to_host(tree))
    words = np.concatenate([leaf.ravel() for leaf in leaves], dtype=np.float64).view(np.uint32)
    first = np.asarray(local(_from_first(padded_rows(words, capacity(len(words))), devices)))[: len(words)]
    parts = np.split(first.view(np.float64), np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        structure, (part.astype(leaf.dtype).reshape(leaf.shape)[()] for part, leaf in zip(parts, leaves, strict=True))
    )


@functools.partial(jax.jit, static_argnames="devices")
def _from_first(words: Array, devices: Devices) -> Array:
    return spread_map(lambda given, _: given, words, np.arange(len(devices)), devices)[0]


def in_background(call: Callable[[], Any]) -> Callable[[], None]:
    """Begin a call that only fills caches, such as a compilation, and return a function that waits for it."""
    wrapped = _in_this_context(call)

    def run() -> None:
        with contextlib.suppress(Exception):  # the real call will meet it again
            wrapped()

    (thread := threading.Thread(target=run)).start()
    return thread.join
