"""The sizes of compiled blocks, for each kind of device."""

from typing import NamedTuple

import jax
import numpy as np

from .records import power_of_two

SINGLE_DRAW_CHAINS = 64  # up to this many samples, each has a chain of its own
_MANY_BLOCKS = 8  # with so many, the waste in the last one does not matter


class Tuning(NamedTuple):
    lanes: int  # pairs of paths stepped together
    walk_lanes: int  # paths stepped together, two points at a time
    stored_lanes: int  # accepted lanes copied out at a time
    unroll: int
    block_values: int  # path values that one compiled call returns
    chains: int  # the most chains for one interval in one block


# A CPU wants time-major blocks that stay in cache, with rows that are not a power of two apart, or their
# columns evict each other. An accelerator launches kernels at every step and waits for the host at every
# round, so it wants few, wide and unrolled ones.
_CPU = Tuning(lanes=256, walk_lanes=1040, stored_lanes=80, unroll=1, block_values=2**21, chains=32)
_ACCELERATOR = Tuning(lanes=2**15, walk_lanes=2**16, stored_lanes=2**16, unroll=5, block_values=2**26, chains=4096)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def tuning() -> Tuning:
    return _CPU if on_cpu() else _ACCELERATOR


class BlockShape(NamedTuple):
    """One compiled block. Its sample `d * chains + c` is draw d of chain c."""

    intervals: int
    chains: int
    draws: int

    @property
    def samples(self) -> int:
        return self.chains * self.draws


def chain_layout(samples: int, points: int) -> tuple[int, int]:
    """The chains and draws of a block. They depend on no machine, so neither do the paths."""
    room = max(tuning().block_values // points, 1)
    chains = samples if samples <= SINGLE_DRAW_CHAINS else int(np.clip(power_of_two(samples / 16), 16, tuning().chains))
    chains = min(chains, room)
    most = power_of_two(room // chains + 1) // 2
    wanted = -(-samples // chains)
    if wanted >= _MANY_BLOCKS * most:
        return chains, most
    blocks = -(-wanted // most)
    if wanted * 8 >= most and wanted >= 128:  # enough work to share between two cores
        blocks += blocks % 2
    draws = -(-wanted // blocks)
    grain = max(power_of_two(draws) // 16, 1)
    return chains, -(-draws // grain) * grain
