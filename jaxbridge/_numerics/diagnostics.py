"""Diagnostics of chains and importance weights. Chains have the shape (..., chain, draw).

Where a `length` is given, only so many draws count, and the rest may hold anything.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from .._runtime import Array, hybrid, xp


def _centred(chains: Array, length: Array) -> Array:
    shifted, used = chains - chains[..., :1, :1], xp.arange(chains.shape[-1]) < length
    return xp.where(used, shifted - xp.mean(shifted, (-2, -1), keepdims=True, where=used), 0)


@hybrid
def autocorrelation_by_lag(chains: Array, length: Array = None) -> Array:
    """The autocorrelation by lag, about the mean of all chains, so that chains apart count as slow."""
    draws = chains.shape[-1]
    centred = _centred(chains, draws if length is None else length)
    centred /= xp.maximum(xp.abs(centred).max((-2, -1), keepdims=True), 1e-30)
    spectrum = xp.fft.rfft(centred, 2 * draws)
    covariance = xp.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(-2))[..., :draws]
    return covariance / xp.maximum(covariance[..., :1], 1e-30)


@hybrid
def effective_sample_size(chains: Array, length: Array = None) -> Array:
    """The effective number of draws for the mean, by Geyer's initial positive sequence."""
    count, draws = chains.shape[-2:]
    if draws < 2:
        return xp.full(chains.shape[:-2], count, chains.dtype)
    length = draws if length is None else length
    correlation = autocorrelation_by_lag(chains, length)[..., : draws // 2 * 2]
    pairs = correlation[..., ::2] + correlation[..., 1::2]
    initial = xp.cumsum(pairs <= 0, axis=-1) == 0
    initial &= xp.arange(draws // 2) < length // 2
    return count * length / xp.maximum(2 * xp.sum(pairs * initial, axis=-1) - 1, 1)


@hybrid
def r_hat(chains: Array, length: Array = None) -> Array:
    """Split R-hat. NaN for chains of fewer than four draws."""
    if (draws := chains.shape[-1]) < 4:
        return xp.full(chains.shape[:-2], xp.nan, chains.dtype)
    length = draws if length is None else length
    centred, half, places = _centred(chains, length), length // 2, xp.arange(draws // 2)
    halves = xp.concatenate([centred[..., : draws // 2], centred[..., places + (length - half)]], axis=-2)
    within = xp.var(halves, -1, ddof=1, where=places < half).mean(-1)
    between = xp.mean(halves, -1, where=places < half).var(-1, ddof=1)
    return xp.where(half < 2, xp.nan, xp.sqrt((half - 1) / half + between / within))


def chain_diagnostics(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R-hat, and the effective sizes for the bulk and the tails, of Vehtari and others (2021). They need no moments."""
    if (half := chains.shape[-1] // 2) < 2:
        count = np.full(chains.shape[:-2], float(chains.shape[-2]))
        return count * np.nan, count, count
    split, axes = np.concatenate([chains[..., :half], chains[..., -half:]], -2), (-2, -1)
    draws = np.stack([split, np.abs(split - np.median(split, axes, keepdims=True))])
    ranks = stats.rankdata(draws.reshape(*draws.shape[:-2], -1), axis=-1)
    scores = stats.norm.ppf((ranks - 3 / 8) / (ranks.shape[-1] + 1 / 4)).reshape(draws.shape)
    series = np.concatenate([scores, split <= np.quantile(chains, [0.05, 0.95], axes, keepdims=True)])
    spectra = np.abs(np.fft.rfft(series - series.mean(-1, keepdims=True), 2 * half)) ** 2
    covariances = np.fft.irfft(spectra.mean(-2))[..., : half // 2 * 2] / half
    within, total = covariances[..., 0] * half / (half - 1), covariances[..., 0] + series.mean(-1).var(-1, ddof=1)
    with np.errstate(all="ignore"):
        correlations = np.where(np.arange(half // 2 * 2), 1 - (within[..., None] - covariances) / total[..., None], 1)
        agreement = np.sqrt(total / within)
    pairs = np.minimum.accumulate(np.nan_to_num(correlations[..., ::2] + correlations[..., 1::2]).clip(0), -1)
    sizes = ranks.shape[-1] / np.maximum(2 * pairs.sum(-1) - 1, 1 / np.log10(ranks.shape[-1]))
    return agreement[:2].max(0), sizes[0], sizes[2:].min(0)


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
