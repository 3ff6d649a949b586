"""Which models have a volatility that moves by itself, their coefficients, and a rough filter for the search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._general import drift_of, noise_matrix
from ..._observations import Hidden, reads_component
from ..._runtime import Array, float_type
from ..._sde import is_linear
from ..filtering import Nodes, over_blocks

_POINTS = 9  # of the rough filter's quadrature


class PairCoefficients(NamedTuple):
    """For each unit of time."""

    drift: Array  # of the volatility
    variance: Array
    price_drift: Array
    price_variance: Array
    covariance: Array


def is_volatility_model(hidden: Hidden) -> bool:
    model = hidden.model
    if hidden.size != 2 or len(hidden.exact_places) != 1 or model.time_dependent or is_linear(model):
        return False
    (price,) = hidden.exact_places
    return not np.isfinite(model.domain[price]).any() and not reads_component(model, price)


def place_of_volatility(hidden: Hidden) -> int:
    return 1 - hidden.exact_places[0]


def domain_of_volatility(hidden: Hidden) -> tuple[float, float]:
    return hidden.model.domain[place_of_volatility(hidden)]


def pair_coefficients(hidden: Hidden, states: Array) -> PairCoefficients:
    own, model = place_of_volatility(hidden), hidden.model

    def at(state: Array) -> PairCoefficients:
        drift, noise = (function(model, 0.0, jnp.stack([state, state])) for function in (drift_of, noise_matrix))
        variances = jnp.sum(noise**2, 1)
        return PairCoefficients(
            drift[own], variances[own], drift[1 - own], variances[1 - own], jnp.sum(noise[0] * noise[1])
        )

    return jax.vmap(at)(states)


def _points(hidden: Hidden, mean: Array, variance: Array, normals: np.ndarray) -> Array:
    """With about these moments. Beside a bound they are log-normal."""
    (lower, upper), deviation = domain_of_volatility(hidden), jnp.sqrt(variance)
    if np.isinf([lower, upper]).all():
        return mean + deviation * normals
    bound, inward = (jnp.where(mean - lower < upper - mean, *x) for x in ((lower, upper), (1, -1)))
    distance = jnp.maximum(inward * (mean - bound), deviation / 3 + 1e-30)
    spread = jnp.log1p(variance / distance**2)
    return bound + inward * jnp.minimum(
        distance * jnp.exp(jnp.sqrt(spread) * normals - spread / 2), 0.999 * (upper - lower)
    )


def stand_in_terms(hidden: Hidden, nodes: Nodes) -> Array:
    """For a node at each row. It keeps only the volatility's mean and variance, and takes one step between prices."""
    normals, weights = (np.asarray(x, float_type()) for x in np.polynomial.hermite_e.hermegauss(_POINTS))
    weights, first, own = weights / weights.sum(), hidden.first_state(), place_of_volatility(hidden)

    def advance(state: Array, node: Nodes) -> tuple[Array, Array]:
        (mean, variance, price, elapsed), seen = state, node.values[0]
        at, step = pair_coefficients(hidden, x := _points(hidden, mean, variance, normals)), elapsed + node.step
        surprise, spread = seen - price - at.price_drift * step, at.price_variance * step
        logs = np.log(weights) - (surprise**2 / spread + jnp.log(2 * np.pi * spread)) / 2
        shares, term = jax.nn.softmax(logs), jax.nn.logsumexp(logs)
        # An implicit step, so that a fast reversion stays stable.
        centred, gain = x - jnp.sum(weights * x), at.covariance / at.price_variance
        rate = -jnp.sum(weights * centred * at.drift) / (jnp.sum(weights * centred**2) + 1e-300 + 1e-12 * mean**2)
        damping = 1 / (1 + jnp.maximum(rate, 0) * step / 2)
        mean = jnp.sum(shares * (x := x + (at.drift * step + gain * surprise) * damping))
        variance = jnp.sum(shares * ((x - mean) ** 2 + (at.variance - gain * at.covariance) * step * damping**2))
        state = jnp.where(node.closes, jnp.stack([mean, variance, seen, 0]), state.at[3].set(step))
        state = jnp.where(node.opens, jnp.stack([first.mean[own], first.covariance[own, own], seen, 0]), state)
        return state, jnp.where(node.closes & ~node.opens, term, 0)

    def run(state: Array, block: Nodes) -> Any:
        return lax.scan(advance, state, block)

    return over_blocks(run, jnp.ones(4, float_type()), nodes, nodes.live)
