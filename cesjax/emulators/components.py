"""The coordinates in which outputs are emulated as independent components."""

from typing import NamedTuple

import numpy as np

from cesjax.problem.data import Data
from cesjax.problem.noise import DenseNoise, DiagonalNoise

DECORRELATIONS = ("svd", "noise", "none")

# In noise sd. Smaller variation cannot move the posterior, so it has no say in a kernel's shape.
_INFLUENTIAL = 0.003
_NEGLIGIBLE = 1e-4


class Components(NamedTuple):
    """outputs ≈ offset + scores @ loadings. A row of `loadings` has length one once whitened."""

    offset: np.ndarray  # (d,); NaN for outputs that are not observed
    loadings: np.ndarray  # (k, d)
    scores: np.ndarray  # (n, k)
    influential: np.ndarray  # (k,)


def decorrelate_outputs(
    how: str, data: Data, outputs: np.ndarray, weights: np.ndarray, noise_scale: float
) -> Components:
    """Split outputs into components, leaving out those that do not vary.

    `weights` say how much each run counts in choosing the components, and `noise_scale` how
    small the noise may be, relative to the level that whitens.
    """
    shares = weights**2 / np.sum(weights**2)
    observed = data.noise.observed
    outputs = np.where(observed, outputs, 0)
    offset = shares @ outputs
    white, white_offset = data.noise.whiten(outputs - offset), data.noise.whiten(offset)
    if how == "none":
        lengths = np.linalg.norm(data.noise.whiten(np.eye(offset.size)), axis=1) + ~observed
        loadings, scores, level = (
            np.diag(1 / lengths),
            (outputs - offset) * lengths,
            offset * lengths,
        )
    else:
        if how == "svd":
            axes = _principal_axes(np.sqrt(shares)[:, None] * white, data.groups)
        elif isinstance(data.noise, DiagonalNoise | DenseNoise):
            axes = data.noise.principal_axes()
        else:
            raise ValueError("decorrelate='noise' would make this noise_cov dense. Use 'svd'.")
        loadings, scores, level = data.noise.colour(axes), white @ axes.T, axes @ white_offset
    spread = np.sqrt(shares @ scores**2)
    unit = noise_scale if how == "svd" else 0
    varies = spread > max(_NEGLIGIBLE * unit, 1e-14 * np.linalg.norm(white_offset))
    influential = spread > _INFLUENTIAL * unit
    varies[spread.argmax()] = influential[spread.argmax()] = True
    if how != "svd":
        # Only the SVD centres. Far from its runs a centred zero-mean process returns to their
        # average, which fits the data well and so draws the chains away.
        offset, scores = offset - (level * varies) @ loadings, scores + level
    offset, loadings = np.where(observed, offset, np.nan), loadings[varies] * observed
    return Components(offset, loadings, scores[:, varies], influential[varies])


def _principal_axes(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Right singular vectors, group by group, so that each has a single noise level."""
    blocks = []
    for group in range(groups.max() + 1):
        vectors = np.linalg.svd(rows[:, groups == group], full_matrices=False).Vh
        blocks.append(np.zeros((len(vectors), groups.size)))
        blocks[-1][:, groups == group] = vectors
    return np.concatenate(blocks)
