"""What `sample_bridges` returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import weight_efficiency
from .._runtime import (
    Deferred,
    Table,
    Tabular,
    chain_layout,
    compiled,
    constant,
    hybrid,
    is_traced,
    lazy_record,
    precise_products,
    record,
    static,
    underivable,
    warn,
    with_rows,
    xp,
)
from .._sde import SKIPPED, Status, explained, flagged
from .methods import METHODS, Draws, Job
from .request import Request

_ONLY_EXPECTATIONS = (
    "These bridges involve a discrete choice, of a winding or among weighted proposals, so the derivative of their "
    "paths alone would be biased. Differentiate bridges.expectation(function)."
)


@record
class BridgeInfo:
    """How each interval was drawn: the `info` of `Bridges`. Every array has the shape of the batch.

    Attributes:
        rejection_rate: The fraction of tries thrown away by a rejection sampler; 0 for other methods. For "particles",
            of the proposals that became no row.
        acceptance_rate: The fraction of proposals that the chains accepted; 1 for independent draws.
        effective_sample_size: For the middle of the path, or of the weights if there are any.
        r_hat: Split R-hat at the middle; 1 for independent draws, NaN for chains under four draws.
        num_chains: Consecutive rows come from this many different chains.

    Example:
        >>> import jax, jaxbridge as jb
        >>> bridges = jb.sample_bridges(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0)
        >>> bridges.info.method, float(bridges.info.effective_sample_size)
        ('analytic', 1000.0)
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
        """The name of the method used, or an array of names for a batch."""
        names = np.array(list(METHODS))[np.asarray(self._method_codes)]
        return str(names) if names.ndim == 0 else names

    def __repr__(self) -> str:
        fields = ("rejection_rate", "acceptance_rate", "effective_sample_size", "r_hat")
        if is_traced(self):
            return "BridgeInfo(<traced>)"
        with np.printoptions(precision=4, threshold=6):
            values = ", ".join(f"{name}={np.array2string(np.asarray(getattr(self, name)))}" for name in fields)
            return f"BridgeInfo(method={self.method!r}, {values})"


@record
class _ScoredPaths(Deferred):
    """Paths that were resampled, or whose winding was drawn. A derivative must count how likely that choice was."""

    paths: Array
    scores: Array  # zeros, with the derivative of the choice's log probability

    @property
    def value(self) -> Array:
        return underivable(self.paths, _ONLY_EXPECTATIONS)


@lazy_record
class Bridges(Tabular):
    """A batch of bridges, as `sample_bridges` returns it. It is a pytree, and shows as a table.

    Attributes:
        paths: `(*batch, num_samples, points)`, and then the components if the model has a `dimension`. With `keep`, its
            results stand in place of each path.
        times: `(*batch, points)`, in float64 on the host.
        status: `(*batch, num_samples)`, a `Status` for each bridge.
        info: A `BridgeInfo`, with the method and the diagnostics of each interval.
        log_weights: `(*batch, num_samples)`, up to a constant, if weighted draws were asked for.
        names: Of the components.

    Example:
        >>> import jax, jaxbridge as jb
        >>> bridges = jb.sample_bridges(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0)
        >>> bridges.paths.shape, bridges.times.shape, bool(bridges.ok.all())
        ((1000, 101), (101,), True)
    """

    paths: Array
    times: Array
    status: Array
    info: BridgeInfo
    log_weights: Array | None = None
    names: tuple[str, ...] = static(default=("state",))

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
        """The mean of a function of the path, for each interval. It uses the weights if there are any.

        `jax.grad` differentiates it in the parameters, the ends and the times, if the function is continuous.

        Args:
            function: Of one path, written with `jax.numpy`. By default the path itself.

        Returns:
            An array with the shape of the batch, followed by that of the function's result.

        Raises:
            TypeError: From JAX, if it cannot trace the function, as when that calls NumPy.

        Example:
            >>> import jax, jaxbridge as jb
            >>> bridges = jb.sample_bridges(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0)
            >>> round(float(bridges.expectation(lambda path: path[50] > 0.443)), 1)  # 0.443 is the median there
            0.5
        """
        for _ in self.status.shape:
            function = jax.vmap(function)
        held, axis, count = vars(self)["paths"], self.status.ndim - 1, self.status.shape[-1]
        with precise_products():
            values = function(held.paths if isinstance(held, _ScoredPaths) else held)
        shape = *self.status.shape, *[1] * (values.ndim - self.status.ndim)
        if isinstance(held, _ScoredPaths):
            # The mean of the other rows is a baseline that adds no bias.
            values = values * 1.0
            others = (values.sum(axis, keepdims=True) - values) / max(count - 1, 1)
            values += held.scores.reshape(shape) * constant(jnp.nan_to_num(values - others))
        return jnp.sum(self.weights.reshape(shape) * values, axis=axis)

    def by_chain(self) -> Array:
        """The paths, arranged by the Markov chain that drew them.

        Returns:
            `paths` as `(*batch, chain, draw, ...)`, without the last rows if they do not fill their chains.

        Example:
            >>> import jax, jaxbridge as jb
            >>> bridges = jb.sample_bridges(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0)
            >>> chains, draws, points = bridges.by_chain().shape
            >>> chains * draws <= 1000, points
            (True, 101)
        """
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
        general = bool(METHODS[methods.flat[0]].general_models)
        notes = [f"{count} of {status.size} {Status(code).name}: {explained(code, general)}" for code, count in counts]
        header = ("method", "intervals", "rejection", "acceptance", "effective draws", "r_hat")
        return Table(f"Bridges, paths {self.paths.shape}", header, rows, notes)


def report(status: np.ndarray, batch: tuple[int, ...], general: bool = False) -> None:
    """Warn of missing and doubtful bridges, or raise if none was drawn."""
    if not status.any():
        return
    lines = []
    for code in map(Status, np.unique(status[status != Status.OK])[::-1]):
        hit = status == code
        index = np.unravel_index(np.argmax(hit.any(1)), batch)
        place = f", first in interval {[int(i) for i in index]}" if batch else ""
        kind = "missing (NaN)" if code.is_missing else "doubtful"
        lines.append(f"{hit.sum()} of {status.size} bridges are {kind}{place}: {code.name}. {explained(code, general)}")
    if (status >= Status.NO_MEETING).all():
        raise ValueError("\n".join(lines))
    warn("\n".join(lines))


def method_codes(jobs: list[Job], size: int) -> Array:
    """For each interval, the place in `METHODS` of the last job's method that drew it."""
    owners = [(list(METHODS).index(job.method.name), job.rows, job.status) for job in jobs]
    return _codes(np.zeros(size, np.int8), owners)


@hybrid
def _codes(codes: Any, owners: list[tuple[int, Array, Array]]) -> Array:
    for code, rows, status in owners:
        if len(rows) == len(codes):
            codes = xp.where(status == SKIPPED, codes, code).astype(xp.int8)
        else:
            codes = with_rows(codes, rows, xp.where(status == SKIPPED, codes[rows], code))
    return codes


def _summary(draws: Draws) -> tuple[Array, ...]:
    """The diagnostics of `BridgeInfo`."""
    drawn, weights = (draws.status < Status.NO_MEETING).sum(1), draws.log_weights
    fraction = draws.effective_fraction if weights is None else weight_efficiency(weights)
    rejection = 1 - draws.successes / xp.maximum(draws.tries, 1e-30)
    return rejection, draws.acceptance_rate, xp.where(drawn > 0, fraction * drawn, 0), draws.r_hat


_hybrid_summary, _device_summary = hybrid(_summary), compiled(_summary)


def as_bridges(draws: Draws, codes: Array, request: Request, rounded: Array, device: Any = None) -> Bridges:
    """The result of a call. `rounded` marks the intervals whose paths the working precision cannot hold."""
    if is_traced(rounded) or rounded.any():
        draws = draws._replace(status=flagged(draws.status, rounded[:, None], Status.UNRESOLVED))
    weighed = draws._replace(paths=None, log_weights=None if request.options.scored else draws.log_weights)
    summarise = _device_summary if isinstance(draws.status, jax.Array) else _hybrid_summary
    arrays = draws.status, draws.log_weights, codes, *summarise(weighed)
    arrays = jax.tree.map(lambda x: x.reshape((*request.batch, *x.shape[1:])), arrays)
    paths, status, log_weights, *summary = jax.device_put((draws.paths, *arrays), device)
    if request.options.scored:
        paths, log_weights = _ScoredPaths(paths, jnp.where(status < Status.NO_MEETING, log_weights, 0)), None
    if not isinstance(times := request.clock, Deferred):
        times = times.__array_namespace__().broadcast_to(times, (*request.batch, times.shape[-1]))
    info = BridgeInfo(*summary, *chain_layout(request.samples, request.steps + 1))  # type: ignore[call-arg]
    return Bridges(paths, times, status, info, log_weights, request.model.names)
