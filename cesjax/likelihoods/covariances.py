"""Noise covariances with a structure, for more outputs than a dense matrix could hold."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from cesjax._core.arrays import AnyArray
from cesjax._core.tracing import namespace
from cesjax._core.validation import cholesky_factor, finite_array, positive_array
from cesjax.likelihoods.noise import BlockNoise, LowRankNoise


class BlockDiagonal(eqx.Module):
    """A `noise_cov` made of square blocks.

    Args:
        blocks: covariance matrices, in the order of the outputs. Their sizes may differ.
    """

    blocks: tuple[AnyArray, ...]

    def __init__(self, blocks: Iterable[ArrayLike]) -> None:
        arrays = [finite_array("A block", block) for block in blocks]
        self.blocks = tuple(namespace(block).atleast_2d(block) for block in arrays)

    @property
    def size(self) -> int:
        return sum(map(len, self.blocks))

    def noise_of_mean(self, observed: AnyArray, repeats: int) -> BlockNoise:
        factors = [
            cholesky_factor(f"Block {index} of noise_cov", block / repeats, len(block))
            for index, block in enumerate(self.blocks)
        ]
        return BlockNoise(factors, observed)


class LowRank(eqx.Module):
    """The `noise_cov` loadings @ loadings.T + diag(variance).

    Args:
        loadings: shape (d, rank).
        variance: a positive number, or shape (d,).
    """

    loadings: AnyArray
    variance: AnyArray

    def __init__(self, loadings: ArrayLike, variance: ArrayLike) -> None:
        self.loadings = finite_array("loadings", loadings)
        variance = positive_array("variance", variance)
        if self.loadings.ndim != 2 or variance.shape not in ((), self.loadings.shape[:1]):
            raise ValueError(
                "loadings must have shape (d, rank), and variance () or (d,); they have "
                f"{self.loadings.shape} and {variance.shape}."
            )
        self.variance = variance * np.ones(self.size)

    @property
    def size(self) -> int:
        return len(self.loadings)

    def noise_of_mean(self, observed: AnyArray, repeats: int) -> LowRankNoise:
        return LowRankNoise(
            self.loadings / repeats**0.5, (self.variance / repeats) ** 0.5, observed
        )


Structured = BlockDiagonal | LowRank


def estimate_noise(replicates: ArrayLike) -> LowRank:
    """The covariance of one replicate, even from fewer replicates than outputs.

    The sample correlations shrink towards zero by the share of their squares that is sampling
    error (Schäfer and Strimmer, 2005). The variances are the sample's.

    Args:
        replicates: shape (4 or more, d), such as averages over separate windows of time.

    Returns:
        A `LowRank`, to pass as `noise_cov`.
    """
    rows = finite_array("replicates", replicates)
    if rows.ndim != 2 or len(rows) < 4:
        raise ValueError(f"replicates must have shape (4 or more, d), not {rows.shape}.")
    (count, size), sd = rows.shape, rows.std(axis=0, ddof=1)
    if constant := np.flatnonzero(np.ptp(rows, axis=0) == 0).tolist():
        raise ValueError(f"Outputs {constant[:10]} are the same in every replicate: drop them.")
    standard = (rows - rows.mean(axis=0)) / sd
    _, singular, axes = np.linalg.svd(standard / (count - 1) ** 0.5, full_matrices=False)
    # Both sums run over pairs of different outputs.
    correlations = np.sum(singular**4) - size
    products = np.sum(np.sum(standard**2, axis=1) ** 2) - np.sum(standard**4)
    error = count / (count - 1) ** 3 * products - correlations / (count - 1)
    shrinkage = np.clip(error / max(correlations, 1e-12), count**-2, 1)
    return LowRank((1 - shrinkage) ** 0.5 * sd[:, None] * axes.T * singular, shrinkage * sd**2)
