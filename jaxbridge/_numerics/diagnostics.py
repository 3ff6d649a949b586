"""Diagnostics of chains and importance weights. Chains have the shape (..., chain, draw)."""

import math
from collections.abc import Sequence

from .._runtime import Array, hybrid, xp


def _centred(chains: Array) -> Array:
    shifted = chains - chains[..., :1, :1]
    return shifted - shifted.mean((-2, -1), keepdims=True)


@hybrid
def autocorrelation_by_lag(chains: Array) -> Array:
    """The autocorrelation by lag, about the mean of all chains, so that chains apart count as slow."""
    draws = chains.shape[-1]
    centred = _centred(chains)
    centred /= xp.maximum(xp.abs(centred).max((-2, -1), keepdims=True), 1e-30)
    spectrum = xp.fft.rfft(centred, 2 * draws)
    covariance = xp.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(-2))[..., :draws]
    return covariance / xp.maximum(covariance[..., :1], 1e-30)


@hybrid
def effective_sample_size(chains: Array) -> Array:
    """The effective number of draws for the mean, by Geyer's initial positive sequence."""
    count, draws = chains.shape[-2:]
    if draws < 2:
        return xp.full(chains.shape[:-2], count, chains.dtype)
    correlation = autocorrelation_by_lag(chains)[..., : draws // 2 * 2]
    pairs = correlation[..., ::2] + correlation[..., 1::2]
    initial = xp.cumsum(pairs <= 0, axis=-1) == 0
    return count * draws / xp.maximum(2 * xp.sum(pairs * initial, axis=-1) - 1, 1)


@hybrid
def r_hat(chains: Array) -> Array:
    """Split R-hat. NaN for chains of fewer than four draws."""
    half = chains.shape[-1] // 2
    if half < 2:
        return xp.full(chains.shape[:-2], xp.nan, chains.dtype)
    centred = _centred(chains)
    halves = xp.concatenate([centred[..., :half], centred[..., -half:]], axis=-2)
    within = halves.var(-1, ddof=1).mean(-1)
    between = halves.mean(-1).var(-1, ddof=1)
    return xp.sqrt((half - 1) / half + between / within)


@hybrid
def weight_efficiency(log_weights: Array) -> Array:
    """Kish's effective sample size as a fraction of the draws along the last axis."""
    weights = xp.exp(log_weights - xp.maximum(log_weights.max(-1, keepdims=True), -1e30))
    return weights.mean(-1) ** 2 / xp.maximum((weights**2).mean(-1), 1e-30)


def log_mean_weight(log_sums: Sequence[Array], count: int) -> tuple[Array, Array]:
    """The log of the mean of `count` independent weights and its variance, from the log sums of them and their squares.

    The log of an unbiased mean is too low by half its variance. That is added back, because it
    would add up over thousands of intervals.
    """
    log_sum, log_square_sum = log_sums
    variance = (count * math.e ** (log_square_sum - 2 * log_sum) - 1) / max(count - 1, 1)
    return log_sum - math.log(count) + variance / 2, variance
