"""All series one after another: as rows of data, and as the nodes that a filter steps through."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._observations import Series
from ..._runtime import Array, array_module, capacity, float_type, on_cpu, record

BLOCK = 64  # nodes
_LEAST_ROOM = 1024


@record
class Rows:
    """On the host they are in float64."""

    time: Array
    duration: Array  # since the row before; where a series opens, one that is typical
    opens: Array
    values: Array  # (rows, columns). A missing one is replaced by one that was seen, which any law can take.
    seen: Array

    def __len__(self) -> int:
        return len(self.time)

    @property
    def thousands(self) -> float:
        """Tolerances and budgets are stated for 1,000 rows, and grow by this factor."""
        return max(len(self) / 1000, 1)


def rows_of(series: list[Series]) -> Rows:
    numbers = array_module(series)
    opens = np.concatenate([np.arange(len(times)) == 0 for times, _ in series])
    time = numbers.concatenate([times for times, _ in series])
    # Differences are taken before anything is rounded to the working precision.
    steps = numbers.concatenate([numbers.append(1, times[1:] - times[:-1]) for times, _ in series])
    duration = numbers.where(opens, numbers.median(steps[~opens]) if not opens.all() else 1, steps)
    values = numbers.concatenate([values.reshape(len(values), -1) for _, values in series])
    seen = ~numbers.isnan(values)
    stand_in = numbers.nan_to_num(values[numbers.argmax(seen, 0), np.arange(values.shape[1])], nan=1.0)
    return Rows(time, duration, opens, numbers.where(seen, values, stand_in), seen)


@record
class Layout:
    """Each interval in even steps. Nodes beyond `count` only fill the room that compiled programs share."""

    row: Array  # that the step to this node heads for
    left: Array  # the steps that remain until that row
    substeps: Array  # the steps of its interval
    count: Array

    @property
    def arrivals(self) -> np.ndarray:
        """The node of each row."""
        return np.flatnonzero(self.left[: int(self.count)] == 0)

    @property
    def counts(self) -> np.ndarray:
        return self.substeps[self.arrivals]

    @property
    def clock(self) -> np.ndarray:
        """Each node's place, in rows."""
        return (self.row - self.left / self.substeps)[: int(self.count)]


def _room_for(nodes: int, spare: int, tight: bool) -> int:
    """A CPU skips what is not used, so few sizes serve all series, with room for `spare` times the nodes."""
    if tight or not on_cpu():
        return BLOCK * (capacity(nodes, close=True) // BLOCK + 1)
    return _LEAST_ROOM * 4 ** int(np.ceil(np.log2(max(spare * nodes / _LEAST_ROOM, 1)) / 2))


def layout_of(opens: np.ndarray, counts: Any, room: int = 0, spare: int = 1, tight: bool = False) -> Layout:
    """With so many steps to each row, in this `room` if they fit."""
    counts = np.where(opens, 1, counts).astype(np.int32)
    row = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    left = (np.cumsum(counts)[row] - 1 - np.arange(len(row))).astype(np.int32)
    padding = (room if on_cpu() and room >= len(row) else _room_for(len(row), spare, tight)) - len(row)
    row, left, substeps = (np.pad(own, (0, padding), "edge") for own in (row, left, counts[row]))
    return Layout(row, left, substeps, np.int32(counts.sum()))


@record
class Nodes:
    time: Array  # at which the step to this node begins
    step: Array
    substeps: Array
    left: Array
    opens: Array  # there is no step: a series begins here
    closes: Array  # something is observed here
    live: Array
    values: Array
    seen: Array


def nodes_of(rows: Rows, layout: Layout) -> Nodes:
    numbers = array_module(rows, layout)
    time, duration, opens, values, seen = (numbers.asarray(own)[layout.row] for own in jax.tree.leaves(rows))
    live, step = np.arange(len(layout.row)) < layout.count, duration / layout.substeps
    seen = seen & (live & (layout.left == 0))[:, None]
    begins = numbers.where(opens, time, time - (layout.left + 1) * step)
    begins, step, substeps, left = (own.astype(float_type()) for own in (begins, step, layout.substeps, layout.left))
    return Nodes(begins, step, substeps, left, opens | ~live, seen.any(1), live, values.astype(float_type()), seen)


def over_blocks(run: Callable[[Any, Any], Any], carry: Any, inputs: Any, live: Array, reverse: bool = False) -> Any:
    """`run(carry, block of inputs)` gives the next carry and an output for each node. Returns all the outputs.

    A derivative keeps one carry for each block, and works the rest out again.
    """

    def advance(carry: Any, block: tuple[Any, Array]) -> tuple[Any, Any]:
        if not on_cpu():
            return once(carry, block[0])
        shapes = jax.eval_shape(once, carry, block[0])[1]
        blank = jax.tree.map(lambda own: jnp.zeros(own.shape, own.dtype), shapes)
        return lax.cond(block[1][0], once, lambda carry, _: (carry, blank), carry, block[0])

    once = jax.jit(run)  # so that it is traced once
    blocks = jax.tree.map(lambda own: jnp.reshape(own, (-1, BLOCK, *own.shape[1:])), (inputs, live))
    outputs = lax.scan(jax.checkpoint(advance, prevent_cse=False), carry, blocks, reverse=reverse)[1]
    return jax.tree.map(lambda own: own.reshape(-1, *own.shape[2:]), outputs)
