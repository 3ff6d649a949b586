"""The sizes of compiled blocks, for the kind of device that a call runs on."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .records import power_of_two

SINGLE_DRAW_CHAINS = 64  # up to this many samples, each has a chain of its own
_FEW_CHAINS, _SHORT_CHAIN = 16, 16  # beyond that, chains and draws of each, before there are more chains
_MANY_INTERVALS = 1024  # with so many, the unused room in their blocks would cost more than a compilation
_MANY_BLOCKS = 8  # with so many, the waste in the last one does not matter


class Tuning(NamedTuple):
    lanes: int  # pairs of paths stepped together
    walk_lanes: int  # paths stepped together, two points at a time
    stored_lanes: int  # accepted lanes copied out at a time
    unroll: int
    block_values: int  # path values that one compiled call returns
    block_rows: int
    chains: int  # the most chains for one interval in one block
    tile_rows: int  # rows that go through all stages together
    planning_points: int  # states at which one call evaluates the coefficients for the host
    pilot_intervals: int  # intervals whose pilot paths a compiled assessment holds at once


# A CPU wants time-major blocks that stay in cache, with rows that are not a power of two apart, or their
# columns evict each other. An accelerator launches kernels at every step and waits for the host at every
# round, so it wants few, wide and unrolled ones.
_CPU = Tuning(256, 1040, 80, 1, 2**21, 2**14, 32, 528, 4096, 2048)
_ACCELERATOR = Tuning(2**15, 2**19, 2**19, 10, 2**27, 2**22, 4096, 2**30, 2**15, 2**15)

# JAX keys its caches on this context, so a function is traced anew for another platform.
_PLATFORM = jax.make_user_context(default_value=None)
shaped_for = _PLATFORM


def platform() -> str:
    """The kind of device that programs are shaped for: the one asked for, or else JAX's default."""
    return _PLATFORM.value or default_platform()


def default_platform() -> str:
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def shaped_for_devices(devices: Sequence[Any]) -> contextlib.AbstractContextManager:
    """A context in which shapes and costs follow these devices, if any were chosen."""
    if not devices or _PLATFORM.value or devices[0].platform == platform():
        return contextlib.nullcontext()
    return shaped_for(devices[0].platform)


def asked_platform() -> str | None:
    return _PLATFORM.value


def on_cpu() -> bool:
    return platform() == "cpu"


def tuning() -> Tuning:
    return _CPU if on_cpu() else _ACCELERATOR


class BlockShape(NamedTuple):
    """One compiled block: some *slots*, each for one interval. Sample `d * chains + c` is draw d of chain c.

    An interval with more samples than a slot holds takes several slots. Given `room`, the block is compiled for
    that many draws of each chain, and so serves any number up to it.
    """

    slots: int
    chains: int = 1
    draws: int = 1
    room: int = 0

    @property
    def samples(self) -> int:
        return self.chains * self.draws


def block_rows(values_a_row: int) -> int:
    """The rows of a block whose shape depends on no count, so that one compiled program serves all calls."""
    room = min(max(tuning().block_values // values_a_row, 1), tuning().block_rows)
    return room // tuning().tile_rows * tuning().tile_rows or room


def whole_tiles(rows: int) -> int:
    """The least count from `rows` on that tiles divide."""
    return rows if rows <= tuning().tile_rows else rows + -rows % tuning().tile_rows


def _most_draws(chains: int, points: int) -> int:
    return power_of_two(max(tuning().block_values // points, 1) // chains + 1) // 2


def chain_block(intervals: int, samples: int, points: int, lanes: int) -> BlockShape:
    """The block for `chain_layout`, with at most so many chains in all. On a CPU, three shapes serve most calls."""
    chains, draws = chain_layout(samples, points)
    if samples <= SINGLE_DRAW_CHAINS:
        intervals, chains, draws, room = intervals * samples, 1, 1, 1
    elif not on_cpu() or intervals >= _MANY_INTERVALS:
        room = power_of_two(draws)
    else:
        room = _most_draws(chains, points)
        room = min(room, _SHORT_CHAIN) if samples <= _FEW_CHAINS * _SHORT_CHAIN else room
    slots = min(_most_draws(chains * room, points), max(lanes // chains, 1))
    return BlockShape(slots if on_cpu() else min(slots, power_of_two(intervals)), chains, draws, room)


def chain_layout(samples: int, points: int) -> tuple[int, int]:
    """The chains and draws of a block. They depend on no machine, so neither do the paths."""
    chains = int(np.clip(power_of_two(samples / _SHORT_CHAIN), _FEW_CHAINS, tuning().chains))
    chains = min(samples if samples <= SINGLE_DRAW_CHAINS else chains, max(tuning().block_values // points, 1))
    most = _most_draws(chains, points)
    wanted = -(-samples // chains)
    if wanted >= _MANY_BLOCKS * most:
        return chains, most
    blocks = -(-wanted // most)
    if wanted * 8 >= most and wanted >= 128:  # enough work to share between two cores
        blocks += blocks % 2
    draws = -(-wanted // blocks)
    grain = max(power_of_two(draws) // 16, 1)
    return chains, -(-draws // grain) * grain
