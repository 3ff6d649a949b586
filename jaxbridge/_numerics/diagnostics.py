"""Diagnostics of chains and importance weights. Chains have the shape (..., chain, draw)."""

import jax
import jax.numpy as jnp
from jax import Array

from .hybrid import xp


def _centred(chains: Array) -> Array:
    shifted = chains - chains[..., :1, :1]
    return shifted - shifted.mean((-2, -1), keepdims=True)


@jax.jit
def autocorrelation(chains: Array) -> Array:
    """The autocorrelation by lag, about the mean of all chains, so that chains apart count as slow."""
    draws = chains.shape[-1]
    centred = _centred(chains)
    centred /= jnp.maximum(jnp.abs(centred).max((-2, -1), keepdims=True), 1e-30)
    spectrum = jnp.fft.rfft(centred, 2 * draws)
    covariance = jnp.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(-2))[..., :draws]
    return covariance / jnp.maximum(covariance[..., :1], 1e-30)


@jax.jit
def effective_sample_size(chains: Array) -> Array:
    """The effective number of draws for the mean, by Geyer's initial positive sequence."""
    count, draws = chains.shape[-2:]
    if draws < 2:
        return jnp.full(chains.shape[:-2], count, chains.dtype)
    correlation = autocorrelation(chains)[..., : draws // 2 * 2]
    pairs = correlation[..., ::2] + correlation[..., 1::2]
    initial = jnp.cumsum(pairs <= 0, axis=-1) == 0
    return count * draws / jnp.maximum(2 * jnp.sum(pairs * initial, axis=-1) - 1, 1)


@jax.jit
def r_hat(chains: Array) -> Array:
    """Split R-hat. NaN for chains of fewer than four draws."""
    half = chains.shape[-1] // 2
    if half < 2:
        return jnp.full(chains.shape[:-2], jnp.nan, chains.dtype)
    centred = _centred(chains)
    halves = jnp.concatenate([centred[..., :half], centred[..., -half:]], axis=-2)
    within = halves.var(-1, ddof=1).mean(-1)
    between = halves.mean(-1).var(-1, ddof=1)
    return jnp.sqrt((half - 1) / half + between / within)


def weight_efficiency(log_weights: Array) -> Array:
    """Kish's effective sample size as a share of the draws along the last axis."""
    weights = xp.exp(log_weights - log_weights.max(-1, keepdims=True))
    return xp.nan_to_num(weights.mean(-1) ** 2 / (weights**2).mean(-1))


def log_mean_weight(log_weights: Array) -> tuple[Array, Array]:
    """The log of the mean of independent weights along the last axis, and its variance.

    The log of an unbiased mean is too low by half its variance. That is added back, because it
    would add up over thousands of intervals.
    """
    count = log_weights.shape[-1]
    peak = jax.lax.stop_gradient(log_weights.max(-1))
    weights = jnp.exp(log_weights - peak[..., None])
    mean = weights.mean(-1)
    variance = weights.var(-1) / (mean**2 * max(count - 1, 1))
    return peak + jnp.log(mean) + variance / 2, variance
