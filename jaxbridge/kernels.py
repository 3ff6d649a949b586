"""Pure kernels that compose with `jit`, `vmap` and `shard_map` (with `check_vma=False`).

Once traced they raise nothing: a failed path is NaN, and a status says why.
"""

from ._bridges.kernels import (
    Chain,
    ChainInfo,
    ChainState,
    Splice,
    crossing_chain,
    draw,
    guided_chain,
    mcwm_chain,
    splice,
    step,
)

__all__ = [
    "Chain",
    "ChainInfo",
    "ChainState",
    "Splice",
    "crossing_chain",
    "draw",
    "guided_chain",
    "mcwm_chain",
    "splice",
    "step",
]
