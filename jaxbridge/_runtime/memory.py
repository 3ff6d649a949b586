"""Allocating results, and refusing those that would not fit."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .devices import chosen_devices, is_present

# The rest is left to the system and the user's own arrays, or is lost between allocations.
_USABLE_ON_HOST, _USABLE_ON_DEVICE = 0.75, 0.9


@functools.cache
def keep_freed_blocks() -> None:
    """Let the C library reuse a block's buffers instead of returning them and faulting them in again.

    glibc keeps freed memory up to the largest size that it has seen freed, to a limit of 32 MiB. These
    pages are never touched, and once in a process is enough.
    """
    np.empty(2**25 - 2**16, np.uint8)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array aligned so that JAX on a CPU takes it over without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(shape)


def check_memory(num_bytes: float, remedy: str, devices: Sequence[Any] = ()) -> None:
    """Refuse a call that needs more than the devices have. Those not named are JAX's default."""
    limit = _memory_limit(devices)
    if num_bytes > limit:
        raise ValueError(
            f"This call needs {num_bytes / 2**30:,.1f} GiB of memory, too much for the "
            f"{limit / 2**30:,.1f} GiB available. {remedy}"
        )


def _memory_limit(devices: Sequence[Any]) -> float:
    devices = [device for device in devices or chosen_devices(None)[:1] if is_present(device)]
    stats = [stats for device in devices if "bytes_limit" in (stats := device.memory_stats() or {})]
    if stats:
        return _USABLE_ON_DEVICE * min(held["bytes_limit"] - held.get("bytes_in_use", 0) for held in stats)
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else np.inf
    return _USABLE_ON_HOST * min([machine, *_cgroup_limits()])


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control group and of all above it. Slurm sets one for the job, above its steps."""
    try:
        groups = [line.split(":", 2)[1:] for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = []
    for controllers, group in [*groups, ("", "/"), ("memory", "/")]:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")  # versions 1 and 2
        relative = Path(group.lstrip("/"))
        for folder in (relative, *relative.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())
