"""Jobs too large for memory, drawn chunk by chunk."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import as_key
from .._runtime import as_numbers, check_count, chosen_devices, in_threads, reads_model
from .._sde import Model
from .request import as_request
from .result import Bridges
from .sampling import sample_bridges

_CHUNK_VALUES = 2**24


class Chunk(NamedTuple):
    """One piece of a large job, as `stream_bridges` yields it.

    Attributes:
        intervals: The slice of the flattened batch that it holds.
        samples: The slice of the samples that it holds.
        bridges: Those `Bridges`. Their `paths` are (intervals, samples, points), or (samples, points) if there is no
            batch, and then any components.

    Example:
        >>> import jax, jaxbridge as jb
        >>> chunks = jb.stream_bridges(jax.random.key(0), jb.models.Brownian(), 0, 0, 1, num_samples=30, chunk_size=20)
        >>> [chunk.samples for chunk in chunks]
        [slice(0, 15, None), slice(15, 30, None)]
    """

    intervals: slice
    samples: slice
    bridges: Bridges


class ChunkLayout(NamedTuple):
    """Chunks hold whole intervals while those fit, so that each is one stretch of the output."""

    intervals: int
    samples: int
    chunk_size: int

    @property
    def _across(self) -> int:
        return -(-self.samples // self.chunk_size)

    @property
    def shape(self) -> tuple[int, int]:
        return min(max(self.chunk_size // self.samples, 1), self.intervals), -(-self.samples // self._across)

    @property
    def chunks(self) -> int:
        return -(-self.intervals // self.shape[0]) * self._across

    def ranges(self, index: int) -> tuple[slice, slice]:
        places = zip(divmod(index, self._across), self.shape, (self.intervals, self.samples), strict=True)
        intervals, samples = (slice(place * size, min((place + 1) * size, total)) for place, size, total in places)
        return intervals, samples


class Tiling:
    """A job cut into chunks. Each has a key of its own, so any device or process draws it alike."""

    def __init__(
        self,
        key: Array,
        model: Model,
        start: ArrayLike,
        end: ArrayLike,
        duration: ArrayLike | None,
        num_samples: int,
        chunk_size: int | None,
        options: dict[str, Any],
    ) -> None:
        self.key, self.model = as_key(key), model
        self.options = {name: value for name, value in options.items() if name not in ("start_time", "at")}
        grid = (options.get(name) for name in ("num_steps", "times", "start_time", "at"))
        self.request = as_request(model, start, end, duration, *grid)
        self.samples = check_count("num_samples", num_samples)
        default = max(_CHUNK_VALUES // self.request.values, 1)
        self.chunk_size = check_count("chunk_size", default if chunk_size is None else chunk_size)
        self.layout = ChunkLayout(self.request.size, self.samples, self.chunk_size)
        given = {"start": start, "end": end, "duration": duration}
        given |= {name: options.get(name) for name in ("start_time", "at")}
        self.ends = {name: as_numbers(name, value) for name, value in given.items() if value is not None}

    def draw(self, index: int, device: Any = None) -> Chunk:
        intervals, samples = self.layout.ranges(index)
        batch = self.request.batch
        ends: dict[str, Any] = dict(self.ends)
        for name, value in self.ends.items() if batch else ():
            if name in ("start", "end") or value.ndim or self.options.get("times") is None:
                last = self.request.grid.state_shape if name in ("start", "end") else ()
                last = value.shape[-1:] if name == "at" else last
                places = np.unravel_index(np.arange(intervals.start, intervals.stop), batch)
                ends[name] = np.broadcast_to(value, batch + last)[places]
        options = {**self.options, "num_samples": samples.stop - samples.start, "progress": False}
        options["devices"] = None if device is None or device.platform == "cpu" else [device]
        with jax.default_device(device):
            bridges = sample_bridges(jax.random.fold_in(self.key, index), self.model, **ends, **options)
        return Chunk(intervals, samples, bridges)

    def chunks(self, indices: Sequence[int], devices: Sequence[Any] | None) -> Iterator[tuple[int, Chunk]]:
        """Draw these chunks in order, one on each device at a time."""
        shared = chosen_devices(devices)
        for first in range(0, len(indices), len(shared)):
            turn = indices[first : first + len(shared)]
            calls = [functools.partial(self.draw, *pair) for pair in zip(turn, shared, strict=False)]
            yield from zip(turn, in_threads(calls, len(calls)), strict=True)


@reads_model
def stream_bridges(
    key: Array,
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike | None = None,
    *,
    num_samples: int,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> Iterator[Chunk]:
    """Draw more bridges than memory holds, one chunk at a time.

    The paths depend on the key and the chunk size, not on the number of devices.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        start: The state at the start. If the model has a `dimension`, its last axis holds the components.
        end: The state at the end, likewise.
        duration: The time between the two. It broadcasts with them to a batch of intervals.
        num_samples: Bridges for each interval, in all.
        chunk_size: The most bridges in a chunk. By default it holds 64 MiB.
        devices: Draw a chunk on each of these at a time. By default all local ones.
        **options: Any others of `sample_bridges`.

    Returns:
        An iterator of `Chunk`, which draws each when it is asked for.

    Raises:
        ValueError: On the input that `sample_bridges` refuses. A bad option is found with the first chunk.

    Example:
        >>> import jax, jaxbridge as jb
        >>> chunks = jb.stream_bridges(jax.random.key(0), jb.models.Brownian(), 0, 0, 1, num_samples=30, chunk_size=10)
        >>> [chunk.bridges.paths.shape for chunk in chunks]
        [(10, 101), (10, 101), (10, 101)]
    """
    tiling = Tiling(key, model, start, end, duration, num_samples, chunk_size, options)
    return (chunk for _, chunk in tiling.chunks(range(tiling.layout.chunks), devices))
