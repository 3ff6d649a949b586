"""What independent islands of particles say together, from their terms of the log-likelihood at each node.

Each island's product of mean weights is unbiased for the likelihood, so the islands are averaged before the logarithm.
Over a long series they drift too far apart for that. The series is then cut into stretches, which are averaged apart.
"""

from ..._runtime import Array, array_module, constant

_PILOT_WORTH = 4  # islands


def _by_stretch(terms: Array, stretches: int) -> Array:
    """(stretches, islands): the sums over equal parts of the nodes in use, less their means."""
    numbers = array_module(terms)
    live = (terms != 0).any(0)
    owner = (numbers.cumsum(live) - 1) * stretches // numbers.maximum(live.sum(), 1)
    apart = terms - terms.mean(0)
    return numbers.stack([numbers.sum(apart * (owner == k), 1) for k in range(stretches)])


def island_variance(terms: Array) -> Array:
    """Of one island's log-likelihood. A few islands show it better stretch by stretch.

    An island that falls far short has lost the path. It costs no more than its share, so only the upper half counts.
    """
    numbers = array_module(terms)
    sums = _by_stretch(terms, max(16 // len(terms), 1))
    above = numbers.maximum(sums - numbers.median(sums, axis=1, keepdims=True), 0)
    return 2 * numbers.sum(above**2) / (len(terms) - 1)


def combined(terms: Array, expected: Array, stretches: int = 1) -> tuple[Array, Array]:
    """The log of the islands' mean likelihood, less its bias, and its variance. One island's is `expected`.

    A long series is taken in `stretches`, within each of which the islands still agree.
    """
    numbers = array_module(terms)
    sums, count = _by_stretch(terms, stretches), len(terms)
    peaks = constant(sums.max(1, keepdims=True))
    weights = numbers.exp(sums - peaks)
    means = weights.mean(1, keepdims=True)
    squares = constant(numbers.sum((weights / means - 1) ** 2))
    variance = (squares + _PILOT_WORTH * expected) / (count - 1 + _PILOT_WORTH) / count
    value = terms.mean(0).sum() + numbers.sum(peaks + numbers.log(means))
    return value + numbers.minimum(variance, stretches) / 2, variance
