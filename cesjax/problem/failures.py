"""What counts as a failed run, or as a failed forecast."""

import numpy as np
from jaxtyping import Bool, Float

from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace

_TIMES_TYPICAL = 1e8  # beside such a run, the squares of the others are lost to rounding
_NOISE_SDS = 1e15  # beyond this, the noise itself is
_LARGEST = 1e100  # its square is near overflow
_TIMES_OTHERS = 100  # a value so far above all others, and repeated exactly, is a code


def usable(residuals: Float[AnyArray, "n d"]) -> Bool[AnyArray, " n"]:
    """Which rows of whitened residuals, in NumPy or JAX, are finite and not absurdly large."""
    xp = namespace(residuals)
    size = xp.abs(residuals).max(axis=1)
    sane = xp.isfinite(residuals).all(axis=1) & (size < _NOISE_SDS)
    typical = xp.sort(xp.where(sane, size, xp.inf))[(sane.sum() - 1) // 2]
    return sane & (size <= _TIMES_TYPICAL * xp.maximum(typical, 1))


def absurd(outputs: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, "n d"]:
    """Which values are blow-ups, or codes such as 1e30 or −9999, among outputs that have no noise.

    Such an output may span many decades, or be zero in most runs. So only a gap in its sizes tells.
    """
    sizes = np.where(np.isfinite(outputs), abs(outputs), 0)
    ranked = np.sort(sizes, axis=0)
    below, above = ranked[:-1], ranked[1:]
    blown = (below > 0) & (above / _TIMES_TYPICAL > np.maximum(below, 1))
    is_repeated = (above == ranked[-1]) & (ranked[-2:-1] == ranked[-1])
    # A switch repeats both of its values, so the others must vary, or the gap be vast.
    varies = np.cumsum((above > below) & (below > 0), axis=0) > 2
    coded = is_repeated & (above / _TIMES_OTHERS > below) & (varies | (above > _NOISE_SDS))
    least = np.where(blown | coded, above, np.inf).min(axis=0, initial=np.inf)
    return sizes >= np.minimum(least, _LARGEST)
