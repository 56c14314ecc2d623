"""The coordinates in which outputs are emulated as independent components."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cesjax.likelihoods.noise import DenseNoise, DiagonalNoise, Noise
from cesjax.solvers.svd import principal_axes
from cesjax.tracing.precision import by_precision
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import is_traced, namespace

DECORRELATIONS = ("svd", "noise", "none")

# In noise sd. Smaller variation cannot move the posterior, so it has no say in a kernel's shape.
_INFLUENTIAL = 0.003
_NEGLIGIBLE = 1e-4  # in noise sd: such a component is not emulated at all
_ROUNDING = 1e-14, 1e-7  # of the outputs' own size, in float64 and in float32


class Components(NamedTuple):
    """outputs ≈ offset + scores @ loadings. A row of `loadings` has length one once whitened."""

    offset: Float[AnyArray, " d"]  # NaN for outputs that are not observed
    loadings: Float[AnyArray, "k d"]
    scores: Float[AnyArray, "n k"]
    influential: Bool[AnyArray, " k"]


def decorrelate_outputs(
    how: str, noise: Noise, outputs: Float[AnyArray, "n d"], weights: Float[AnyArray, " n"]
) -> Components:
    """Split outputs into components. `weights` say how much each run counts in choosing them.

    Components that do not vary are left out; or, if the arrays are traced, set to zero.
    """
    xp, observed = namespace(noise, outputs, weights), noise.observed
    shares = weights**2 / xp.sum(weights**2)
    outputs = xp.where(observed & (weights[:, None] > 0), outputs, 0)
    offset = shares @ outputs
    centred = (outputs - offset) * (weights[:, None] > 0)
    white, white_offset = noise.whiten(centred), noise.whiten(offset)
    if how == "none":
        lengths = xp.linalg.norm(noise.whiten(np.eye(offset.size)), axis=1) + ~observed
        loadings, scores, level = xp.diag(1 / lengths), centred * lengths, offset * lengths
    else:
        if how == "svd":
            axes = principal_axes(xp.sqrt(shares)[:, None] * white)[1]
        elif isinstance(noise, DiagonalNoise | DenseNoise):
            axes = noise.principal_axes()
        else:
            raise ValueError("decorrelate='noise' would make this noise_cov dense. Use 'svd'.")
        loadings, scores, level = noise.colour(axes), white @ axes.T, axes @ white_offset
    spread, unit = xp.sqrt(shares @ scores**2), float(how == "svd")
    largest = np.arange(spread.size) == spread.argmax()
    rounding = by_precision(spread, *_ROUNDING) * xp.linalg.norm(white_offset)
    varies = spread > xp.maximum(_NEGLIGIBLE * unit, rounding)
    varies, influential = varies | largest, varies & (spread > _INFLUENTIAL * unit) | largest
    if how != "svd":
        # Only the SVD centres. Far from its runs a centred zero-mean process returns to their
        # average, which fits the data well and so draws the chains away.
        offset, scores = offset - (level * varies) @ loadings, scores + level
    offset, loadings = xp.where(observed, offset, np.nan), loadings * observed * varies[:, None]
    scores = scores * varies * (weights[:, None] > 0)
    kept = slice(None) if is_traced(varies) else varies
    return Components(offset, loadings[kept], scores[:, kept], influential[kept])
