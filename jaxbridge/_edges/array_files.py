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


class ArrayFile:
    """An array of (*batch, samples, ...). A .npy file gets its header last, so a partial one cannot be read."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any, batch_axes: int) -> None:
        self.path, self.shape, self.dtype, self._batch = path, shape, np.dtype(dtype), shape[:batch_axes]
        self._is_zarr = path.suffix != ".npy"
        self._draft = path.with_name(path.name + ".partial")
        header = io.BytesIO()
        fields = {"descr": np.lib.format.dtype_to_descr(self.dtype), "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, fields)
        self._header = header.getvalue()

    def exists(self) -> bool:
        return self._draft.exists() or self.path.exists()

    def create(self, chunk: tuple[int, int]) -> None:
        if not self._is_zarr:
            self._draft.write_bytes(bytes(len(self._header)))
            return
        rows = (int(np.prod(self._batch)), *self.shape[len(self._batch) :])
        shape, chunks = (rows, (*chunk, *rows[2:])) if self._batch else (rows[1:], (chunk[1], *rows[2:]))
        _zarr().create_array(
            str(self._draft), shape=shape, chunks=chunks, dtype=self.dtype, compressors=None, overwrite=True
        )

    def write(self, intervals: slice, samples: slice, values: np.ndarray) -> None:
        """Write one chunk through to the disk. Plain writes, unlike a memory map, keep memory flat."""
        if self._is_zarr:
            _zarr().open_array(str(self._draft), mode="r+")[(intervals, samples) if self._batch else samples] = values
            return
        per_interval, *rest = self.shape[len(self._batch) :]
        row_bytes = int(np.prod(rest)) * self.dtype.itemsize
        with self._draft.open("r+b") as file:
            file.seek(len(self._header) + (intervals.start * per_interval + samples.start) * row_bytes)
            file.write(np.ascontiguousarray(values, self.dtype).data)
            file.flush()
            os.fsync(file.fileno())

    def finish(self) -> None:
        if not self._draft.exists():  # an earlier run got this far
            return
        if not self._is_zarr:
            with self._draft.open("r+b") as file:
                file.write(self._header)
                file.flush()
                os.fsync(file.fileno())
        self._draft.replace(self.path)


def open_array(path: Path) -> Any:
    """The array, read lazily."""
    if path.suffix == ".npy":
        return np.load(path, mmap_mode="r", allow_pickle=False)
    return _zarr().open_array(str(path), mode="r")
