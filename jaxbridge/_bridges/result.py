"""What `sample_bridges` returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime import Table, Tabular, is_traced, record, static
from .._sde import Status
from .tasks import METHODS


@record
class BridgeInfo:
    """How each interval was drawn. Every array has the shape of the batch.

    Attributes:
        rejection_rate: The share of tries thrown away by a rejection sampler; 0 for other methods.
        acceptance_rate: The share of proposals that the chains accepted; 1 for independent draws.
        effective_sample_size: For the middle of the path, or of the weights if there are any.
        r_hat: Split R-hat at the middle; 1 for independent draws, NaN for chains under four draws.
        num_chains: Consecutive rows come from this many different chains.
    """

    _method_codes: Array
    rejection_rate: Array
    acceptance_rate: Array
    effective_sample_size: Array
    r_hat: Array
    num_chains: int = static()
    _block_draws: int = static()

    @property
    def method(self) -> Any:
        """The name of the method used: a string, or an array of them for a batch."""
        names = np.array(METHODS)[np.asarray(self._method_codes)]
        return str(names) if names.ndim == 0 else names

    def __repr__(self) -> str:
        fields = ("rejection_rate", "acceptance_rate", "effective_sample_size", "r_hat")
        if is_traced(self):
            return "BridgeInfo(<traced>)"
        with np.printoptions(precision=4, threshold=6):
            values = ", ".join(f"{name}={np.array2string(np.asarray(getattr(self, name)))}" for name in fields)
            return f"BridgeInfo(method={self.method!r}, {values})"


@record
class Bridges(Tabular):
    """A batch of bridges.

    Attributes:
        paths: (*batch, num_samples, points). With `keep`, its results stand in place of the last axis.
        times: (*batch, points), in float64 on the host.
        status: (*batch, num_samples), a `Status` for each bridge.
        log_weights: (*batch, num_samples), up to a constant, if weighted draws were asked for.
    """

    paths: Array
    times: Array
    status: Array
    info: BridgeInfo
    log_weights: Array | None = None

    @property
    def ok(self) -> Array:
        """Whether each bridge is neither missing nor doubtful."""
        return self.status == Status.OK

    @property
    def weights(self) -> Array:
        """Weights that add up to one over the samples; equal unless the draws are weighted."""
        if self.log_weights is None:
            return jnp.full(self.status.shape, 1 / self.status.shape[-1])
        return jax.nn.softmax(self.log_weights, axis=-1)

    def expectation(self, function: Callable[[Array], Array] = lambda path: path) -> Array:
        """The weighted mean of a `function` of one path, for each interval."""
        for _ in self.status.shape:
            function = jax.vmap(function)
        values = function(self.paths)
        weights = self.weights.reshape(*self.status.shape, *[1] * (values.ndim - self.status.ndim))
        return jnp.sum(weights * values, axis=self.status.ndim - 1)

    def by_chain(self) -> Array:
        """`paths` as (*batch, chain, draw, ...), without the last rows if they do not fill their chains."""
        axis, chains = self.status.ndim - 1, self.info.num_chains
        draws = min(self.info._block_draws, self.status.shape[-1] // chains)
        batch, rest = self.paths.shape[:axis], self.paths.shape[axis + 1 :]
        whole = self.status.shape[-1] // (chains * draws) * chains * draws
        blocks = jax.lax.slice_in_dim(self.paths, 0, whole, axis=axis).reshape(*batch, -1, draws, chains, *rest)
        return blocks.swapaxes(axis + 1, axis + 2).reshape(*batch, -1, draws, *rest)

    def _table(self) -> Table:
        info, status = self.info, np.asarray(self.status)
        methods = np.asarray(info.method)
        fields = (info.rejection_rate, info.acceptance_rate, info.effective_sample_size, info.r_hat)
        rows = [
            [name, int(np.sum(methods == name)), *(float(np.asarray(x)[methods == name].mean()) for x in fields)]
            for name in np.unique(methods)
        ]
        counts = zip(*np.unique(status[status != Status.OK], return_counts=True), strict=True)
        notes = [f"{count} of {status.size} {Status(code).name}: {Status(code).message}" for code, count in counts]
        header = ("method", "intervals", "rejection", "acceptance", "effective draws", "r_hat")
        return Table(f"Bridges, paths {self.paths.shape}", header, rows, notes)
