"""The law of the volatility, carried from each price to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc

from ..._numerics import law_maps, law_scan, matmul, per_law, slope_maps
from ..._observations import Hidden
from ..._runtime import Array, compiled_for, constant, power_of_two, select_rows
from ..filtering import normal_law
from .coefficients import domain_of_volatility, place_of_volatility
from .kernels import HEADROOM, NodeValues, ReturnLaws, around, mixtures, node_values, scalings, slopes_along_nodes
from .mesh import PARTS, VolatilityMesh
from .returns import Returns

_AT_EDGE = 1e-4  # the probability that may lie at an edge of the mesh, or of the band
_WIDEST_CELL = 1.3  # in the deviations of the base step, and of a step given its return
_MIXTURE_ERROR = 0.03  # of a term, over the square of how far from normal its return is
_SHORTEST_CHUNK, _CHUNKS_VALUES = 16, 2**25


class Prices(NamedTuple):
    changes: Array  # in their unit, taken before the prices were rounded
    firsts: Array  # of each series


class Strains(NamedTuple):
    """Each is 1 at what is tolerated."""

    low: Array
    high: Array
    band: Array
    spacing: Array


class FilterSummary(NamedTuple):
    value: Array  # the log-likelihood of the changes in their unit
    variance: Array  # of the mixtures' error
    strains: Strains


def _densities(tables: ReturnLaws, kind: Array, change: Array) -> tuple[Array, Array, Array]:
    """The change's score and its density in each normal; and for each pair of nodes, the sum of those."""
    table = select_rows(tables, kind)
    densities = jnp.exp(table.log_peak - (scores := (change - table.mean) * table.sharpness) ** 2)
    # A sum would draw the exponentials into a kernel that is not vectorised.
    total = matmul(np.ones(len(densities), densities.dtype), densities.reshape(len(densities), -1))
    return scores, densities, total.reshape(densities.shape[1:])


def _before(firsts: Array, law: Array, series: Array) -> Array:
    return jnp.where(series < 0, law, firsts[series])


def _matrix(tables: ReturnLaws, kind: Array, change: Array) -> Array:
    """The density of the change, with a move from each node to each."""
    mixture = _densities(tables, kind, change)[2]
    nodes = np.arange(mixture.shape[1])
    places = nodes[:, None] - nodes + len(mixture) // 2
    return jnp.where((places >= 0) & (places < len(mixture)), mixture[places.clip(0, len(mixture) - 1), nodes], 0)


def _chunk_length(tables: ReturnLaws, count: int) -> int:
    """Of the returns that an accelerator takes in turn. Each chunk has a matrix, and sums as large as the tables."""
    return max(power_of_two(count * (tables.mean.size + tables.mean.shape[-1] ** 2) / _CHUNKS_VALUES), _SHORTEST_CHUNK)


def _forward(tables: ReturnLaws, firsts: Array, changes: Array, steps: tuple[Array, ...]) -> tuple[Array, Any]:
    """The log-likelihood; and for each return the law after it, its density, and the share at the band's edges."""

    def advance(law: Array, step: tuple[Array, ...]) -> tuple[Array, Any]:
        mixture = _densities(tables, step[1], step[0])[2]
        joint = around(_before(firsts, law, step[2]), len(mixture) // 2) * mixture
        total = jnp.sum(after := joint.sum(0))
        return after / total, (after / total, total, jnp.sum(joint[0] + joint[-1]) / total)

    def matrix_of(step: tuple[Array, ...]) -> Array:
        matrix = _matrix(tables, step[1], step[0])
        return jnp.where(step[2] < 0, matrix, jnp.sum(firsts[step[2]][:, None] * matrix, 0))

    inputs, length = (changes, *steps[:2]), _chunk_length(tables, len(changes))
    laws, totals, strays = law_scan(advance, firsts[0], inputs, law_maps(matrix_of), length)[1]
    return jnp.sum(jnp.where(steps[2], jnp.log(totals) - HEADROOM, 0)), (laws, totals, strays)


def _backward(kept: tuple[Any, ...], slopes: tuple[Any, ...]) -> tuple[Any, ...]:
    """Automatic differentiation would keep every return's densities, and add up whole tables for each."""
    tables, firsts, changes, steps, (laws, totals, _) = kept

    def look_back(state: tuple[Array, list[Array]], step: tuple[Array, ...]) -> tuple[Any, tuple[Array, Array]]:
        (later, sums), (law, total, change, kind, series, live) = state, step
        (scores, densities, mixture), later = _densities(tables, kind, change), jnp.where(live, later / total, 0)
        before, pullback = jax.vjp(lambda law: around(law, len(mixture) // 2), _before(firsts, law, series))
        earlier = jnp.minimum(pullback(mixture * later)[0], 1e20)  # at nodes that the filter has all but ruled out
        shares = densities * (before * later)
        sums = [lax.dynamic_update_index_in_dim(x, x[kind] + shares * scores**n, kind, 0) for n, x in enumerate(sums)]
        return (jnp.where(series < 0, earlier, 1), sums), (
            -2 * jnp.sum(shares * scores * tables.sharpness[kind]),
            earlier,
        )

    def reversal_of(step: tuple[Array, ...]) -> tuple[Array, ...]:
        law, _, change, kind, series, _ = step
        joint = law[:, None] * _matrix(tables, kind, change)
        return jnp.where(series < 0, per_law(joint, joint.sum(0)), 0), jnp.where(series < 0, 0, law), law

    state, inputs = (
        (jnp.ones_like(firsts[0]), [*map(jnp.zeros_like, tables)]),
        (jnp.roll(laws, 1, 0), totals, changes, *steps),
    )
    of_slope = slope_maps(reversal_of, laws[-1])
    maps = of_slope._replace(applied=lambda state, run: (of_slope.applied(state[0], run), state[1]))
    ends, (of_changes, of_laws) = law_scan(look_back, state, inputs, maps, _chunk_length(tables, len(laws)), True)
    sums = [chunks.sum(0) for chunks in ends[1]]
    of_tables = ReturnLaws(sums[0], 2 * sums[1] * tables.sharpness, -2 * sums[2] / tables.sharpness)
    of_firsts = jax.ops.segment_sum(of_laws, steps[1], len(firsts))
    return *jax.tree.map(lambda x: x * slopes[0], (of_tables, of_firsts, of_changes)), None


_passed = jax.custom_vjp(_forward)
_passed.defvjp(lambda *inputs: ((result := _forward(*inputs)), (*inputs, result[1])), _backward)


def _first_laws(hidden: Hidden, mesh: VolatilityMesh, values: NodeValues, prices: Array) -> Array:
    if hidden.initial.is_stationary:
        return jnp.tile(jax.nn.softmax(values.log_mass), (len(prices), 1))

    def given(price: Array) -> Array:
        mean, covariance = hidden.opening(hidden.first_state(), price[None], jnp.ones(1, bool))
        return normal_law(mesh.states[::PARTS], mean[own], covariance[own, own], domain_of_volatility(hidden))

    own = place_of_volatility(hidden)
    return jax.vmap(given)(prices)


def _filtered(hidden: Hidden, mesh: VolatilityMesh, returns: Returns, prices: Prices) -> tuple[FilterSummary, Any]:
    values = node_values(hidden, mesh, returns.unit)
    tables, oddness = jax.vmap(lambda duration: mixtures(values, mesh, duration))(returns.durations)
    firsts = _first_laws(hidden, mesh, values, prices.firsts)
    value, (laws, _, strays) = _passed(tables, firsts, prices.changes, (returns.kind, returns.series, returns.live))

    values, laws, strays, firsts = constant((values, jnp.where(returns.live[:, None], laws, 0), strays, firsts))
    every, rim = jnp.vstack([laws, firsts]), max(mesh.band // 4, 2)
    low, high = (
        jnp.where(wall, 0, x.sum(1).max())
        for wall, x in zip(mesh.walls, (every[:, :rim], every[:, -rim:]), strict=True)
    )
    widths, leans = slopes_along_nodes(jnp.stack([values.y, values.lean])) ** 2
    cells = jnp.maximum(widths * 2**mesh.doublings, widths + leans / values.variance)
    spacing = jnp.sqrt(jnp.sum(laws * cells, 1).max() / returns.durations[0]) / _WIDEST_CELL
    strains = Strains(low / _AT_EDGE, high / _AT_EDGE, jnp.where(returns.live, strays, 0).max() / _AT_EDGE, spacing)
    errors = _MIXTURE_ERROR * jnp.sum(laws * jnp.minimum(oddness[returns.kind], 1) ** 2, 1)
    return FilterSummary(value, jnp.sum(errors**2), strains), (values, tables, firsts, laws)


@compiled_for(effort="least")
def summary(hidden: Hidden, mesh: VolatilityMesh, returns: Returns, prices: Prices) -> FilterSummary:
    return _filtered(hidden, mesh, returns, prices)[0]


@compiled_for(effort="least")
def score(hidden: Hidden, mesh: VolatilityMesh, returns: Returns, prices: Prices) -> tuple[Any, FilterSummary]:
    def value(params: Any) -> tuple[Array, FilterSummary]:
        return (result := _filtered(hidden.at(params), mesh, returns, prices)[0]).value, result

    return jax.grad(value, has_aux=True)(hidden.model.params)


@compiled_for(effort="least")
def laws_of(hidden: Hidden, mesh: VolatilityMesh, returns: Returns, prices: Prices) -> tuple[Any, ...]:
    """The nodes' values, the mixtures, the first laws, the law after each return, and Girsanov's potential."""
    found, step = _filtered(hidden, mesh, returns, prices)[1], returns.durations[0] / 2**mesh.doublings
    return *found, -2 * jnp.log(scalings(found[0], mesh.band, step)) / step


@compiled_for(effort="least")
def tails_of(tables: ReturnLaws, befores: Array, kinds: Array, changes: Array) -> Array:
    """(returns, 2): the chances of a smaller change and of a greater one."""

    def of_return(step: tuple[Array, ...]) -> Array:
        table = select_rows(tables, step[1])
        masses = around(step[0], len(table.mean[0]) // 2) * chances[step[1]]
        scores = (step[2] - table.mean) * table.sharpness
        beyond = erfc(jnp.abs(scores)) / 2
        return jnp.stack([jnp.sum(masses * jnp.where(sign * scores < 0, beyond, 1 - beyond)) for sign in (1, -1)])

    chances = jnp.exp(tables.log_peak - HEADROOM) / tables.sharpness
    return (both := lax.map(of_return, (befores, kinds, changes))) / both.sum(1, keepdims=True)
