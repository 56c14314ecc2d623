"""Noise covariances with a structure, for more outputs than a dense matrix could hold."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Float, Real
from numpy.typing import ArrayLike

from cesjax._base.arguments import cholesky_factor, finite_array, positive_array
from cesjax._base.axes import Labels, flat_axis, places
from cesjax._base.labels import Labelled, by_first_axis, covariance, in_order, labelled
from cesjax._base.tracing import Array, namespace
from cesjax.likelihoods.noise import BlockNoise, LowRankNoise


class BlockDiagonal(eqx.Module):
    """A `noise_cov` made of square blocks.

    Args:
        blocks: covariance matrices, in the order of the outputs or with their labels. Their sizes
            may differ.
    """

    blocks: tuple[Array, ...]
    labels: tuple[Labels, ...] = eqx.field(static=True, default=(), repr=False)  # of each block

    def __init__(self, blocks: Iterable[ArrayLike]) -> None:
        found = [covariance("a block", block) for block in blocks]
        arrays = [finite_array("A block", block) for _, block in found]
        self.blocks = tuple(namespace(block).atleast_2d(block) for block in arrays)
        self.labels = tuple(x if x and flat_axis(x).kind != "numbering" else None for x, _ in found)

    def in_order(self, labels: Labels) -> "BlockDiagonal":
        """A copy in the order of the data's `labels`, in which a block's must be adjacent."""
        if labels is None or not any(self.labels):
            return self
        left, blocks, start = list(zip(self.labels, self.blocks)), [], 0
        while left and start < len(labels):
            owner = next((i for i, (own, _) in enumerate(left) if labels[start] in (own or ())), 0)
            own, block = left.pop(owner)
            part = tuple(labels[start : (start := start + len(block))])
            order = places("a block of noise_cov", own, part, "y's next values")
            blocks.append(block[order][:, order])
        return BlockDiagonal(blocks + [block for _, block in left])

    @property
    def size(self) -> int:
        return sum(map(len, self.blocks))

    def of_outputs(self, kept: Array) -> "BlockDiagonal":
        parts = zip(self.blocks, np.split(kept, np.cumsum([len(x) for x in self.blocks])))
        return BlockDiagonal(block[np.ix_(part, part)] for block, part in parts if part.any())

    def noise_of_mean(self, observed: Array, repeats: int) -> BlockNoise:
        factors = [
            cholesky_factor(f"Block {index} of noise_cov", block / repeats, len(block))
            for index, block in enumerate(self.blocks)
        ]
        return BlockNoise(factors, observed)


class LowRank(eqx.Module):
    """The `noise_cov` loadings @ loadings.T + diag(variance).

    Args:
        loadings: shape (d, rank). Its rows may have the labels of y.
        variance: a positive number, or shape (d,).
    """

    loadings: Float[Array, "d rank"]
    variance: Float[Array, " d"]
    labels: Labels = eqx.field(static=True, default=None, repr=False)

    def __init__(self, loadings: Real[Array, "d rank"], variance: Real[Array, "*d"]) -> None:
        labels, loadings = by_first_axis(loadings)
        self.labels = labels or labelled(variance)[0]
        self.loadings = finite_array("loadings", loadings)
        variance = in_order("variance", variance, self.labels, whose="loadings")
        variance = positive_array("variance", variance)
        if self.loadings.ndim != 2 or variance.shape not in ((), self.loadings.shape[:1]):
            raise ValueError(
                "loadings must have shape (d, rank), and variance () or (d,); they have "
                f"{self.loadings.shape} and {variance.shape}."
            )
        self.variance = variance * np.ones(self.size)

    def in_order(self, labels: Labels) -> "LowRank":
        order = places("noise_cov", self.labels, labels)
        return LowRank(self.loadings[order], self.variance[order])

    @property
    def size(self) -> int:
        return len(self.loadings)

    def of_outputs(self, kept: Array) -> "LowRank":
        return LowRank(self.loadings[kept], self.variance[kept])

    def noise_of_mean(self, observed: Array, repeats: int) -> LowRankNoise:
        return LowRankNoise(
            self.loadings / repeats**0.5, (self.variance / repeats) ** 0.5, observed
        )


Structured = BlockDiagonal | LowRank


def estimate_noise(replicates: Real[Array, "replicates d"]) -> LowRank:
    """The covariance of one replicate, even from fewer replicates than outputs.

    The sample correlations shrink towards zero by the share of their squares that is sampling
    error (Schäfer and Strimmer, 2005). The variances are the sample's.

    Args:
        replicates: shape (4 or more, d), such as averages over separate windows of time. The
            labels of its columns, or of each replicate, are kept.

    Returns:
        A `LowRank`, to pass as `noise_cov`.
    """
    labels, rows = labelled(replicates, leading=1)
    rows = finite_array("replicates", rows)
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
    loadings = (1 - shrinkage) ** 0.5 * sd[:, None] * axes.T * singular
    return LowRank(loadings, Labelled(shrinkage * sd**2, labels))  # type: ignore[arg-type]
