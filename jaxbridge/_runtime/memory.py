"""Allocating results, and refusing those that would not fit."""

import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np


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


def check_memory(num_bytes: float, remedy: str) -> None:
    """Refuse a result that would take most of the memory."""
    limit = _memory_limit()
    if num_bytes > 0.7 * limit:
        raise ValueError(
            f"The result needs {num_bytes / 2**30:,.1f} GiB of memory, too much for the "
            f"{limit / 2**30:,.1f} GiB available. {remedy}"
        )


def _memory_limit() -> float:
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)
