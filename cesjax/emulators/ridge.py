"""Kernel ridge regression in NumPy, on a sum of kernels whose amplitudes the evidence chooses."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

_LEVEL = 10.0  # the variance of a constant, where the kernels' variances sum to about one
_LOG_RANGE = -18.0, 4.0  # of an amplitude: a smaller noise would be lost in rounding
_LOG_SD = 4.0  # of an amplitude's prior
_RIDGES = 2.0 ** np.arange(-8, 12)  # times the shared noise, for each target to choose among
_TINY = 1e-200


def amplitudes(
    kernels: np.ndarray, noises: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest amplitudes of `kernels` (j, n, n) and of diagonal `noises` (e, n).

    The columns of `targets` share them, each up to a scale of its own. Their unit is the data's
    noise, and a column counts for less if it varies by less than that.
    """
    from scipy.optimize import minimize  # slow to import

    count, split = len(targets), len(kernels)
    variance = targets.var(axis=0) + _TINY
    shares, flat = variance / (1 + variance), kernels.reshape(split, -1)
    shares /= shares.max()
    start = np.log(np.append(np.full(split, 1 / split), np.full(len(noises), 0.1)))

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        sizes, standard = np.exp(logs), (logs - start) / _LOG_SD
        covariance = _LEVEL + (sizes[:split] @ flat).reshape(count, count)
        factor = np.linalg.cholesky(covariance + np.diag(sizes[split:] @ noises))
        precision = lapack.dpotri(factor, lower=True)[0]
        precision += np.tril(precision, -1).T
        duals = precision @ targets
        squares = np.sum(targets * duals, axis=0) + _TINY
        value = shares @ (count * np.log(squares) + 2 * np.log(factor.diagonal()).sum())
        slope = shares.sum() * precision - duals * (count * shares / squares) @ duals.T
        slopes = sizes * np.append(flat @ slope.ravel(), noises @ slope.diagonal())
        return value + standard @ standard, slopes + 2 * standard / _LOG_SD

    bounds, options = [_LOG_RANGE] * len(start), {"maxiter": 60, "ftol": 1e-6}
    sizes = np.exp(minimize(cost, start, jac=True, bounds=bounds, options=options).x)
    return sizes[:split], sizes[split:]


class Ridge(NamedTuple):
    """Column c of the targets has the covariance scale[c] × (kernel + ridge[c] × diag(noise))."""

    axes: np.ndarray  # (n, n): the precision is axes @ diag(gains[:, c]) @ axes.T / scale[c]
    gains: np.ndarray  # (n, k)
    scale: np.ndarray  # (k,)
    white: np.ndarray  # (n, k): the variance of each run's noise
    duals: np.ndarray  # (n, k): the mean is `level` + kernel @ duals
    errors: np.ndarray  # (n, k): leave-one-out
    variances: np.ndarray  # of those

    @classmethod
    def fit(cls, kernel: np.ndarray, noise: np.ndarray, targets: np.ndarray) -> "Ridge":
        sd, count = np.sqrt(noise)[:, None], len(targets)
        values, axes = np.linalg.eigh((kernel + _LEVEL) / sd / sd.T)
        axes /= sd
        scores, gains = axes.T @ targets, 1 / (np.maximum(values, 0) + _RIDGES[:, None])
        scales = gains @ scores**2 / count + _TINY
        best = np.argmin(np.log(scales) - np.log(gains).mean(axis=1, keepdims=True), axis=0)
        gains, scale = gains[best].T, scales[best, np.arange(len(best))]
        duals, precision = axes @ (gains * scores), axes**2 @ gains
        white = np.outer(noise, scale * _RIDGES[best])
        return cls(axes, gains, scale, white, duals, duals / precision, scale / precision)

    @property
    def level(self) -> np.ndarray:
        return _LEVEL * self.duals.sum(axis=0)

    def variance(self, own: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """The variance (m, k) left to terms of `own` variance, and `cross` with the runs."""
        return self.scale * np.maximum(own[:, None] - (cross @ self.axes) ** 2 @ self.gains, 0)
