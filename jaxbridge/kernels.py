"""Pure kernels that compose with `jit`, `vmap` and `shard_map` (with `check_vma=False`).

Once traced they raise nothing: a failed path is NaN, and a status says why.

Example:
    >>> import jax, jaxbridge as jb
    >>> chain = guided_chain(jb.models.DoubleWell(), -1.0, 1.0, 0.5, num_steps=10)
    >>> keys = jax.random.split(jax.random.key(0), (2, 8))
    >>> states, info = jax.jit(jax.vmap(lambda a, b: chain.step(b, chain.init(a))))(*keys)
    >>> states.path.shape, info.accepted.shape
    ((8, 11), (8,))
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
