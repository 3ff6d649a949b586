"""Arrays on disk that are filled piece by piece, as .npy files or zarr arrays."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np


def _zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise ValueError("Zarr stores need zarr 3. Install it with: pip install zarr") from None
    return zarr


def write_through(path: Path, data: Any, offset: int | None = None) -> None:
    """Write a new file, or at an `offset` in an old one, and wait for the disk."""
    with path.open("wb" if offset is None else "r+b") as file:
        file.seek(offset or 0)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def draft_of(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


class ArrayFile:
    """An array of (*batch, samples, ...). A .npy file gets its header last, so a partial one cannot be read."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any, batch_axes: int) -> None:
        self.path, self.shape, self.dtype, self._batch = path, shape, np.dtype(dtype), shape[:batch_axes]
        self.is_zarr = path.suffix != ".npy"
        self._draft, self._row = draft_of(path), shape[batch_axes + 1 :]
        header = io.BytesIO()
        fields = {"descr": np.lib.format.dtype_to_descr(self.dtype), "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, fields)
        self._header = header.getvalue()

    def open(self, chunk: tuple[int, int]) -> None:
        """Make the draft ready for writing. What an earlier run left of the array is kept."""
        if self.path.exists() and not self._draft.exists():
            self.path.replace(self._draft)
        if not self.is_zarr:
            write_through(self._draft, bytes(len(self._header)), 0 if self._draft.exists() else None)
            return
        try:
            _zarr().open_array(str(self._draft), mode="r")
        except (OSError, ValueError):
            rows = (int(np.prod(self._batch)), *self.shape[len(self._batch) :])
            shape, chunks = (rows, (*chunk, *self._row)) if self._batch else (rows[1:], (chunk[1], *self._row))
            _zarr().create_array(
                str(self._draft), shape=shape, chunks=chunks, dtype=self.dtype, compressors=None, overwrite=True
            )

    def _offset(self, intervals: slice, samples: slice) -> int:
        row = intervals.start * self.shape[len(self._batch)] + samples.start
        return len(self._header) + row * int(np.prod(self._row)) * self.dtype.itemsize

    def write(self, intervals: slice, samples: slice, values: np.ndarray) -> None:
        """Write one chunk. Plain writes, unlike a memory map, keep memory flat."""
        if not self.is_zarr:
            write_through(self._draft, np.ascontiguousarray(values, self.dtype).data, self._offset(intervals, samples))
            return
        array, ranges = _zarr().open_array(str(self._draft), mode="r+"), (intervals, samples)[not self._batch :]
        place = [part.start // size for part, size in zip(ranges, array.chunks, strict=False)] + [0] * len(self._row)
        file = self._draft / array.metadata.encode_chunk_key(tuple(place))
        file.unlink(missing_ok=True)  # zarr would read a damaged chunk at the array's edge before it replaced it
        array[ranges] = values
        if file.exists():  # a chunk of zeros has no file
            write_through(file, b"", 0)

    def read(self, intervals: slice, samples: slice, part: Path | None = None) -> np.ndarray | None:
        """One chunk's values, from the array or from a file of their own. None if they cannot be read."""
        source = part or (self._draft if self._draft.exists() else self.path)
        count = (intervals.stop - intervals.start) * (samples.stop - samples.start) * int(np.prod(self._row))
        try:
            if self.is_zarr:
                values = _zarr().open_array(str(source), mode="r")[(intervals, samples)[not self._batch :]]
            else:
                values = np.fromfile(source, self.dtype, count, offset=0 if part else self._offset(intervals, samples))
        except (OSError, ValueError):
            return None
        return values if values.size == count else None

    def finish(self) -> None:
        if not self.is_zarr:
            write_through(self._draft, self._header, 0)
        self._draft.replace(self.path)


def open_array(path: Path) -> Any:
    """The array, read lazily."""
    if path.suffix == ".npy":
        return np.load(path, mmap_mode="r", allow_pickle=False)
    return _zarr().open_array(str(path), mode="r")
