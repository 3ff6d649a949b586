"""All series one after another: as rows of data, and as the nodes that a filter steps through."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._general import FEWEST_CELLS, breaks_within, has_breaks, rounding_at
from ..._observations import Series
from ..._runtime import Array, array_module, capacity, float_type, from_chunks, in_chunks, on_cpu, record, select_rows
from ..._sde import Model, breaks_of, is_linear

BLOCK = 64  # nodes
_LEAST_ROOM = 1024
_BLOCK_VALUES = 2**25


@record
class Rows:
    """On the host they are in float64."""

    time: Array
    duration: Array  # since the row before; where a series opens, one that is typical
    opens: Array
    values: Array  # (rows, columns). A missing one is replaced by one that was seen, which any law can take.
    seen: Array

    @property
    def shown(self) -> Array:
        """The values without their error bars, which follow them as further columns."""
        return self.values[:, : self.seen.shape[1]]

    def __len__(self) -> int:
        return len(self.time)

    def name_of(self, row: Any) -> str:
        """Such as values[2][7]."""
        starts = np.flatnonzero(self.opens[: row + 1])
        return f"values{f'[{len(starts) - 1}]' * bool(self.opens.sum() > 1)}[{row - starts[-1]}]"

    @property
    def thousands(self) -> float:
        """Tolerances and budgets are stated for 1,000 rows, and grow by this factor."""
        return max(len(self) / 1000, 1)


def rows_of(series: list[Series], error_bars: list[Array] | None = None) -> Rows:
    numbers = array_module(series, error_bars)
    opens = np.concatenate([np.arange(len(times)) == 0 for times, _ in series])
    time = numbers.concatenate([times for times, _ in series])
    # Differences are taken before anything is rounded to the working precision.
    steps = numbers.concatenate([numbers.append(1, times[1:] - times[:-1]) for times, _ in series])
    duration = numbers.where(opens, numbers.median(steps[~opens]) if not opens.all() else 1, steps)
    values = numbers.concatenate([values.reshape(len(values), -1) for _, values in series])
    seen = ~numbers.isnan(values)
    stand_in = numbers.nan_to_num(values[numbers.argmax(seen, 0), np.arange(values.shape[1])], nan=1.0)
    bars = (
        [numbers.where(seen, numbers.concatenate([x.reshape(len(x), -1) for x in error_bars]), 1)] if error_bars else []
    )
    return Rows(time, duration, opens, numbers.hstack([numbers.where(seen, values, stand_in), *bars]), seen)


@record
class Layout:
    """Each interval in even steps, cut again at any breaks. Nodes beyond `count` only fill a program's room."""

    row: Array  # that the step to this node heads for
    left: Array  # the steps that remain until that row
    substeps: Array  # the steps of its interval
    even: Array  # those before any were cut
    share: Array  # of the interval, that the step takes
    ahead: Array  # likewise, that remains after it
    count: Array

    @property
    def arrivals(self) -> np.ndarray:
        """The node of each row."""
        return np.flatnonzero(self.left[: int(self.count)] == 0)

    @property
    def counts(self) -> np.ndarray:
        """The even steps to each row."""
        return self.even[self.arrivals]

    @property
    def clock(self) -> np.ndarray:
        """Each node's place, in rows."""
        return (self.row - self.ahead)[: int(self.count)]

    def parts_in(self, finer: "Layout") -> np.ndarray:
        """(nodes, 2): the first and the last of the steps of a `finer` layout that make up each of its own."""
        between = (finer.clock[:-1] + finer.clock[1:]) / 2
        last = np.maximum(np.searchsorted(between, self.clock), np.arange(int(self.count)))
        parts = np.column_stack([np.append(0, last[:-1] + 1), last]).astype(np.int32)
        return np.pad(parts, [(0, len(self.row) - len(parts)), (0, 0)], "edge")

    def tightened(self) -> "Layout":
        room = _room_for(int(self.count), 1, True)
        return jax.tree.map(lambda leaf: leaf[:room] if leaf.ndim else leaf, self)


def _room_for(nodes: int, spare: int, tight: bool) -> int:
    """A CPU skips what is not used, so few sizes serve all series, with room for `spare` times the nodes."""
    if tight or not on_cpu():
        return BLOCK * (capacity(nodes, close=True) // BLOCK + 1)
    return _LEAST_ROOM * 4 ** int(np.ceil(np.log2(max(spare * nodes / _LEAST_ROOM, 1)) / 2))


def layout_of(
    model: Model | None, rows: Rows, counts: Any, room: int = 0, spare: int = 1, tight: bool = False
) -> Layout:
    """With so many steps to each row, in this `room` if they fit. A linear model's own steps allow for its breaks."""
    counts = np.where(rows.opens, 1, counts).astype(np.int32)
    row = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    ahead = (np.cumsum(counts)[row] - 1 - np.arange(len(row))) / counts[row]
    if model is not None and has_breaks(model) and not is_linear(model):
        row, ahead = (np.concatenate(pair) for pair in zip((row, ahead), _cuts(model, rows, counts), strict=True))
        row, ahead = select_rows((row, ahead), np.lexsort((-ahead, row)))
    substeps = np.bincount(row).astype(np.int32)
    left = (np.cumsum(substeps)[row] - 1 - np.arange(len(row))).astype(np.int32)
    share = np.where(left == substeps[row] - 1, 1, np.roll(ahead, 1)) - ahead
    padding = (room if on_cpu() and room >= len(row) else _room_for(len(row), spare, tight)) - len(row)
    columns = (np.pad(x, (0, padding), "edge") for x in (row, left, substeps[row], counts[row], share, ahead))
    return Layout(*columns, np.int32(len(row)))  # type: ignore[call-arg]


def _cuts(model: Model, rows: Rows, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the share ahead of each break, but for those on an even step's end or too many for their steps."""
    first, number = breaks_within(model, rows.time - rows.duration, rows.duration)
    number = number * (~rows.opens & (number < np.maximum(counts, FEWEST_CELLS)))
    row = np.repeat(np.arange(len(rows), dtype=np.int32), number)
    breaks = breaks_of(model)[first[row] + np.arange(len(row)) - (np.cumsum(number) - number)[row]]
    ahead, step = (rows.time[row] - breaks) / rows.duration[row], rows.duration[row] / counts[row]
    is_apart = np.abs(ahead * counts[row] - np.round(ahead * counts[row])) * step > rounding_at(breaks, step) / 3
    return row[is_apart], ahead[is_apart]


@record
class Nodes:
    time: Array  # at which the step to this node begins
    step: Array
    duration: Array  # of its interval
    substeps: Array
    left: Array
    opens: Array  # there is no step: a series begins here
    closes: Array  # something is observed here
    live: Array
    values: Array
    seen: Array


def nodes_of(rows: Rows, layout: Layout) -> Nodes:
    numbers = array_module(rows, layout)
    time, duration, opens, values, seen = (numbers.asarray(x)[layout.row] for x in jax.tree.leaves(rows))
    live, step = np.arange(len(layout.row)) < layout.count, duration * layout.share
    seen = seen & (live & (layout.left == 0))[:, None]
    begins = numbers.where(opens, time, time - duration * (layout.ahead + layout.share))
    columns = (x.astype(float_type()) for x in (begins, step, duration, layout.substeps, layout.left))
    return Nodes(*columns, opens | ~live, seen.any(1), live, values.astype(float_type()), seen)  # type: ignore[call-arg]


def over_blocks(
    run: Callable[[Any, Any], Any], carry: Any, inputs: Any, live: Array, reverse: bool = False, most: int = BLOCK
) -> Any:
    """`run(carry, block of inputs)` gives the next carry and an output for each node. Returns all the outputs.

    A derivative keeps one carry for each block, and works the rest out again. A block has at `most` so many nodes.
    """
    if len(live) <= most and most > BLOCK:
        return run(carry, inputs)[1]

    def advance(carry: Any, block: tuple[Any, Array]) -> tuple[Any, Any]:
        if not on_cpu():
            return once(carry, block[0])
        shapes = jax.eval_shape(once, carry, block[0])[1]
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return lax.cond(block[1][0], once, lambda carry, _: (carry, blank), carry, block[0])

    once = jax.jit(run)  # so that it is traced once
    blocks = in_chunks((inputs, live), min(most, len(live)))
    return from_chunks(
        lax.scan(jax.checkpoint(advance, prevent_cse=False), carry, blocks, reverse=reverse)[1], len(live)
    )


def nodes_within(values: int) -> int:
    """The size of an accelerator's blocks, for so many values a node."""
    return max(_BLOCK_VALUES // values // BLOCK, 1) * BLOCK
