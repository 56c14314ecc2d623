"""Whether chains have mixed, by the measures of Vehtari et al. (2021).

A traced program gets blackjax's. A plain call works them out in NumPy: XLA takes seconds to compile
them for each shape, and sorts slowly on a CPU.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from cesjax.samplers.deferred import diagnostics
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import is_traced, namespace


def mixing(
    positions: Float[AnyArray, "chains draws p"],
) -> tuple[Float[AnyArray, " p"], Float[AnyArray, " p"]]:
    """Rank-normalised split R-hat and bulk ESS for each parameter of (chains, draws, parameters).

    Chains that never moved get an infinite R-hat and no effective draws.
    """
    xp = namespace(positions)
    if is_traced(positions):
        rhat, ess = diagnostics.rhat(positions), diagnostics.ess_bulk(positions)
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat, ess = np.transpose([_of_one(x) for x in np.moveaxis(np.asarray(positions), 2, 0)])
    moved = (xp.ptp(positions, axis=1) > 0).any(axis=0)
    return xp.where(moved & ~xp.isnan(rhat), rhat, np.inf), xp.where(moved, ess, 0)


def _of_one(chains: np.ndarray) -> tuple[float, float]:
    if np.isnan(chains).any():
        return np.nan, np.nan
    length = chains.shape[1] // 2
    halves = np.vstack([chains[:, :length], chains[:, length : 2 * length]])
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    ratios = [_pooled_variance(x) / x.var(axis=1, ddof=1).mean() for x in (bulk, tails)]
    return np.sqrt(np.max(ratios)), _effective_size(bulk)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The ranks as normal scores. Equal values, as a refused move leaves, share their mean rank."""
    _, places, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[places].reshape(values.shape)


def _pooled_variance(chains: np.ndarray) -> float:
    return chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def _effective_size(chains: np.ndarray) -> float:
    """The ESS, from autocorrelations that are summed in falling pairs until one is not positive."""
    length = chains.shape[1]
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0))[: length - length % 2] / length
    correlations = 1 - (chains.var(axis=1, ddof=1).mean() - covariances) / _pooled_variance(chains)
    correlations[0] = 1
    pairs = np.minimum.accumulate(correlations.reshape(-1, 2).sum(axis=1))
    count = min(int(np.sum(pairs > 0)), len(pairs) - 1)
    time = 2 * pairs[:count].sum() - 1 + max(correlations[2 * count], 0)
    return chains.size / max(time, 1 / np.log10(chains.size))
