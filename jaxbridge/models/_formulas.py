"""Closed forms of the catalogue's models."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import stats

from .._numerics import log_poisson_gamma_density, sample_poisson_gamma
from .._sde import ClosedForms

_Pair = tuple[Array, Array]


def _decay_time(rate: Array, duration: Array) -> Array:
    """The integral of exp(-rate t) up to `duration`."""
    decay = rate * duration
    # For a slow decay the quotient's derivative would be all cancellation.
    slow = jnp.abs(decay) < 100 * jnp.finfo(decay.dtype).eps ** 0.5
    small, safe = jnp.where(slow, decay, 0), jnp.where(slow, 1, rate)
    series = duration * (1 - small / 2 * (1 - small / 3 * (1 - small / 4 * (1 - small / 5))))
    return jnp.where(slow, series, -jnp.expm1(-decay) / safe)


def _brownian_bridge(normals: Array, steps: Array, start: Array, end: Array, sigma: Array) -> Array:
    motion = jnp.cumsum(sigma * jnp.sqrt(steps) * normals, axis=0)
    elapsed = jnp.cumsum(steps, axis=0)
    return start + (motion + elapsed / elapsed[-1] * (end - start - motion[-1]))


def _gaussian_transitions(moments: Callable[[Array, Array, Any], _Pair]) -> dict[str, Any]:
    """Forms for a model whose change over a duration is normal, with these moments."""

    def log_density(start: Array, end: Array, duration: Array, p: Any) -> Array:
        return stats.norm.logpdf(end - start, *moments(start, duration, p))

    def step(key: Array, x: Array, duration: Array, p: Any) -> Array:
        mean, deviation = moments(x, duration, p)
        return x + (mean + deviation * jax.random.normal(key, x.shape))

    return {"log_transition_density": log_density, "step": step}


_ADDITIVE: dict[str, Any] = {"lamperti": lambda x, p: x / p["sigma"], "inverse_lamperti": lambda y, p: y * p["sigma"]}
_MULTIPLICATIVE: dict[str, Any] = {
    "lamperti": lambda x, p: jnp.log(x) / p["sigma"],
    "inverse_lamperti": lambda y, p: jnp.exp(y * p["sigma"]),
}


def _gamma_law(shape_and_scale: Callable[[Any], _Pair]) -> dict[str, Any]:
    def log_density(x: Array, p: Any) -> Array:
        shape, scale = shape_and_scale(p)
        v = x / scale
        return log_poisson_gamma_density(v, jnp.zeros_like(v), shape, v - shape) - jnp.log(scale)

    def sample(key: Array, size: tuple[int, ...], p: Any) -> Array:
        shape, scale = shape_and_scale(p)
        return scale * jax.random.gamma(key, shape, size)

    return {"log_stationary_density": log_density, "sample_stationary": sample}


ADDITIVE = ClosedForms(**_ADDITIVE)

BROWNIAN = ClosedForms(
    **_ADDITIVE,
    **_gaussian_transitions(lambda x, t, p: (p["mu"] * t, p["sigma"] * jnp.sqrt(t))),
    bridge=lambda normals, steps, start, end, p: _brownian_bridge(normals, steps, start, end, p["sigma"]),
    potential_bounds=lambda p: ((p["mu"] / p["sigma"]) ** 2 / 2,) * 2,
)


def _log_moments(duration: Array, p: Any) -> _Pair:
    return (p["mu"] - p["sigma"] ** 2 / 2) * duration, p["sigma"] * jnp.sqrt(duration)


def _geometric_step(key: Array, x: Array, duration: Array, p: Any) -> Array:
    mean, deviation = _log_moments(duration, p)
    return x * jnp.exp(mean + deviation * jax.random.normal(key, x.shape))


GEOMETRIC_BROWNIAN = ClosedForms(
    **_MULTIPLICATIVE,
    log_transition_density=lambda a, b, t, p: stats.norm.logpdf(jnp.log(b / a), *_log_moments(t, p)) - jnp.log(b),
    step=_geometric_step,
    bridge=lambda normals, steps, start, end, p: (
        start * jnp.exp(_brownian_bridge(normals, steps, jnp.zeros(()), jnp.log(end / start), p["sigma"]))
    ),
    potential_bounds=lambda p: ((p["mu"] / p["sigma"] - p["sigma"] / 2) ** 2 / 2,) * 2,
)


def _ou_moments(x: Array, duration: Array, p: Any) -> _Pair:
    change = (x - p["mu"]) * jnp.expm1(-p["theta"] * duration)
    return change, p["sigma"] * jnp.sqrt(_decay_time(2 * p["theta"], duration))


def _ou_bridge(normals: Array, steps: Array, start: Array, end: Array, p: Any) -> Array:
    """Lemma 3.1, with the ratio of hyperbolic sines written so that it cannot overflow."""
    theta = p["theta"]

    def advance(offset: Array, inputs: _Pair) -> _Pair:
        mean, deviation = _ou_moments(offset, inputs[1], {**p, "mu": p["mu"] - start})
        offset += mean + deviation * inputs[0]
        return offset, offset

    last, free = lax.scan(advance, jnp.zeros_like(normals[0]), (normals, steps))
    elapsed = jnp.cumsum(steps, axis=0)
    remaining = lax.cumsum(steps, reverse=True) - steps
    weight = jnp.exp(-theta * remaining) * jnp.expm1(-2 * theta * elapsed) / jnp.expm1(-2 * theta * elapsed[-1])
    return start + (free + weight * (end - start - last))


def _ou_deviation(p: Any) -> Array:
    return p["sigma"] / jnp.sqrt(2 * p["theta"])


ORNSTEIN_UHLENBECK = ClosedForms(
    **_ADDITIVE,
    **_gaussian_transitions(_ou_moments),
    log_stationary_density=lambda x, p: stats.norm.logpdf(x, p["mu"], _ou_deviation(p)),
    sample_stationary=lambda key, shape, p: p["mu"] + _ou_deviation(p) * jax.random.normal(key, shape),
    bridge=_ou_bridge,
    spectral_gap=lambda p: p["theta"],
)


def _cir_law(p: Any) -> _Pair:
    scale = p["sigma"] ** 2 / (2 * p["theta"])
    return p["mu"] / scale, scale


def _cir_transition(x: Array, duration: Array, p: Any) -> tuple[Array, Array, Array]:
    """The next state is `scale` times Gamma(shape + K), K being Poisson with mean `count`."""
    scale = p["sigma"] ** 2 * _decay_time(p["theta"], duration) / 2
    return scale, _cir_law(p)[0], x * jnp.exp(-p["theta"] * duration) / scale


def _cir_log_density(start: Array, end: Array, duration: Array, p: Any) -> Array:
    scale, shape, count = _cir_transition(start, duration, p)
    surprise = end - start - _ou_moments(start, duration, p)[0]
    return log_poisson_gamma_density(end / scale, count, shape, surprise / scale) - jnp.log(scale)


def _cir_step(key: Array, x: Array, duration: Array, p: Any) -> Array:
    scale, shape, count = _cir_transition(x, duration, p)
    return scale * sample_poisson_gamma(key, count, shape)


SQUARE_ROOT = ClosedForms(
    **_gamma_law(_cir_law),
    lamperti=lambda x, p: 2 * jnp.sqrt(x) / p["sigma"],
    inverse_lamperti=lambda y, p: (p["sigma"] * y / 2) ** 2,
    log_transition_density=_cir_log_density,
    step=_cir_step,
    spectral_gap=lambda p: p["theta"],
)


def _reciprocal_cir(p: Any) -> dict[str, Array]:
    """The reciprocal of a 3/2 process is a CIR process with these parameters."""
    theta = p["theta"] * p["mu"]
    return {"theta": theta, "mu": (p["theta"] + p["sigma"] ** 2) / theta, "sigma": p["sigma"]}


_RECIPROCAL_LAW = _gamma_law(lambda p: _cir_law(_reciprocal_cir(p)))

THREE_HALVES = ClosedForms(
    lamperti=lambda x, p: -2 / (p["sigma"] * jnp.sqrt(x)),
    inverse_lamperti=lambda y, p: (2 / (p["sigma"] * y)) ** 2,
    log_stationary_density=lambda x, p: _RECIPROCAL_LAW["log_stationary_density"](1 / x, p) - 2 * jnp.log(x),
    sample_stationary=lambda key, shape, p: 1 / _RECIPROCAL_LAW["sample_stationary"](key, shape, p),
    log_transition_density=lambda a, b, t, p: _cir_log_density(1 / a, 1 / b, t, _reciprocal_cir(p)) - 2 * jnp.log(b),
    step=lambda key, x, t, p: 1 / _cir_step(key, 1 / x, t, _reciprocal_cir(p)),
    spectral_gap=lambda p: p["theta"] * p["mu"],
)


def _hyperbolic_bounds(p: Any) -> _Pair:
    return -p["theta"] / 2, (p["theta"] / p["sigma"]) ** 2 / 2


HYPERBOLIC = ClosedForms(**_ADDITIVE, potential_bounds=_hyperbolic_bounds)


def _power_lamperti(x: Array, p: Any) -> Array:
    power = 1 - p["gamma"]
    safe = jnp.where(power == 0, 1, power)
    log = jnp.log(x)
    return jnp.where(power == 0, log + power * log**2 / 2, jnp.expm1(safe * log) / safe) / p["sigma"]


def _inverse_power_lamperti(y: Array, p: Any) -> Array:
    power, z = 1 - p["gamma"], y * p["sigma"]
    safe = jnp.where(power == 0, 1, power)
    return jnp.exp(jnp.where(power == 0, z - power * z**2 / 2, jnp.log1p(power * z) / safe))


POWER = ClosedForms(lamperti=_power_lamperti, inverse_lamperti=_inverse_power_lamperti)


def _beta_shapes(p: Any) -> _Pair:
    total = 2 * p["theta"] / p["sigma"] ** 2
    return total * p["mu"], total * (1 - p["mu"])


JACOBI = ClosedForms(
    lamperti=lambda x, p: 2 * jnp.arcsin(jnp.sqrt(x)) / p["sigma"],
    inverse_lamperti=lambda y, p: jnp.sin(p["sigma"] * y / 2) ** 2,
    log_stationary_density=lambda x, p: stats.beta.logpdf(x, *_beta_shapes(p)),
    sample_stationary=lambda key, shape, p: jax.random.beta(key, *_beta_shapes(p), shape),
    spectral_gap=lambda p: p["theta"],
)


def _student_scale(p: Any) -> Array:
    return p["sigma"] * jnp.sqrt((p["nu"] - 1) / (2 * p["theta"] * p["nu"]))


def _student_rate(p: Any) -> Array:
    return jnp.sqrt(2 * p["theta"] / (p["nu"] - 1))


STUDENT = ClosedForms(
    lamperti=lambda x, p: jnp.arcsinh((x - p["mu"]) * _student_rate(p) / p["sigma"]) / _student_rate(p),
    inverse_lamperti=lambda y, p: p["mu"] + p["sigma"] * jnp.sinh(y * _student_rate(p)) / _student_rate(p),
    log_stationary_density=lambda x, p: stats.t.logpdf(x, p["nu"], p["mu"], _student_scale(p)),
    sample_stationary=lambda key, shape, p: p["mu"] + _student_scale(p) * jax.random.t(key, p["nu"], shape),
)


def _logistic_law(p: Any) -> _Pair:
    return 2 * p["rate"] / p["sigma"] ** 2 - 1, p["capacity"] * p["sigma"] ** 2 / (2 * p["rate"])


LOGISTIC = ClosedForms(**_MULTIPLICATIVE, **_gamma_law(_logistic_law))
