"""Which chunks of a store are on the disk, as shown by their checksums.

A marker may outlive the data that it vouches for, as on a mounted cloud drive. So it holds their
checksum, and a chunk counts as finished only while its bytes agree with that.
"""

import contextlib
import re
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .array_files import ArrayFile, write_through

Ranges = Callable[[int], tuple[slice, slice]]


def checksum(arrays: Iterable[np.ndarray]) -> str:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return f"{total:08x}"


def clear_markers(folder: Path) -> None:
    """Remove a ledger's own files, and its folder if it holds nothing else."""
    for file in folder.iterdir() if folder.is_dir() else ():
        if re.fullmatch(r"\d+(\.(paths|status|log_weights))?", file.name):
            file.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()


class Ledger:
    """A marker for each finished chunk in `folder`, and beside it any chunk that waits to be copied in.

    Hosts that write neighbouring bytes of one file on NFS overwrite each other's pages. So one process
    alone writes a `.npy` file, and the others hand their chunks over in files of their own.
    """

    def __init__(self, folder: Path, files: dict[str, ArrayFile], ranges: Ranges, is_writer: bool) -> None:
        self.folder, self.files, self._ranges, self._is_writer = folder, files, ranges, is_writer

    def _part(self, index: int, name: str) -> Path:
        return self.folder / f"{index}.{name}"

    def recorded(self, index: int) -> str | None:
        """The chunk's checksum, if it has a marker."""
        marker = self.folder / str(index)
        return marker.read_text("ascii", "replace") if marker.exists() else None

    def mark(self, index: int, total: str) -> None:
        write_through(self.folder / str(index), total.encode("ascii"))

    def _read(self, index: int) -> list[np.ndarray] | None:
        arrays: list[Any] = []
        for name, file in self.files.items():
            part = self._part(index, name)
            arrays.append(file.read(*self._ranges(index), part if part.exists() else None))
        return None if any(array is None for array in arrays) else arrays

    def write(self, index: int, arrays: list[np.ndarray]) -> None:
        arrays = [np.asarray(array, file.dtype) for array, file in zip(arrays, self.files.values(), strict=True)]
        for (name, file), array in zip(self.files.items(), arrays, strict=True):
            if self._is_writer or file.is_zarr:
                file.write(*self._ranges(index), array)
                self._part(index, name).unlink(missing_ok=True)
            else:
                write_through(self._part(index, name), np.ascontiguousarray(array).data)
        self.mark(index, checksum(arrays))

    def holds(self, index: int) -> bool:
        """Whether the chunk is finished and whole. The writer copies it in, if it was handed over."""
        total = self.recorded(index)
        if not total or (arrays := self._read(index)) is None or checksum(arrays) != total:
            return False
        if self._is_writer and any(self._part(index, name).exists() for name in self.files):
            self.write(index, arrays)
        return True

    def adopt(self, count: int, rows_are_paths: bool) -> None:
        """Give checksums to the chunks of jaxbridge 0.2 or older, whose markers are empty.

        Lost data read as zeros, and no path is all zeros. A kept value may be, and dropping only the chunks
        that have such values would bias the store. So there one row of zeros drops every chunk.
        """
        totals = {}
        for index in (index for index in range(count) if self.recorded(index) == ""):
            if (arrays := self._read(index)) is None:
                continue
            rows = arrays[0].reshape(arrays[1].size, -1)
            if rows.any(1).all():
                totals[index] = checksum(arrays)
            elif not rows_are_paths:
                return
        for index, total in totals.items():
            self.mark(index, total)
