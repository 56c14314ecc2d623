"""What counts as a failed run."""

from jaxtyping import Bool, Float

from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace

_TIMES_TYPICAL = 1e8  # beside such a run, the squares of the others are lost to rounding
_NOISE_SDS = 1e15  # beyond this, the noise itself is


def usable(residuals: Float[AnyArray, "n d"]) -> Bool[AnyArray, " n"]:
    """Which rows of whitened residuals, in NumPy or JAX, are finite and not absurdly large."""
    xp = namespace(residuals)
    size = xp.abs(residuals).max(axis=1)
    sane = xp.isfinite(residuals).all(axis=1) & (size < _NOISE_SDS)
    typical = xp.sort(xp.where(sane, size, xp.inf))[(sane.sum() - 1) // 2]
    return sane & (size <= _TIMES_TYPICAL * xp.maximum(typical, 1))
