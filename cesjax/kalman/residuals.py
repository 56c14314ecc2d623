"""An ensemble's residuals in at most J coordinates, after which no step costs anything in d."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from cesjax.kalman.ensemble import anomalies, masked_mean
from cesjax.solvers.svd import svd

_SVD_ERROR = 8  # in units of eps times the largest singular value
_MOST_ROUNDING = 0.1  # in noise sd


class Compressed(NamedTuple):
    """Coordinates along the principal axes of the residuals' anomalies E.

    What lies outside those axes is orthogonal to E, and so moves no member.
    """

    spread: Float[Array, "members q"]  # E, with orthogonal columns
    variances: Float[Array, " q"]  # their squared lengths
    mean: Float[Array, " q"]
    members: Float[Array, ""]  # how many are alive
    resolved: Bool[Array, ""]  # whether all that rounding may have hidden is small beside the noise

    @property
    def residuals(self) -> Array:
        return self.mean + jnp.sqrt(self.members) * self.spread


def gram(spread: Float[Array, "members d"]) -> Float[Array, "q q"]:
    """EEᵀ or EᵀE, whichever is smaller."""
    return spread @ spread.T if spread.shape[0] <= spread.shape[1] else spread.T @ spread


def compress(
    residuals: Float[Array, "members d"], alive: Bool[Array, " members"], step: Float[Array, ""]
) -> Compressed:
    """Compress the residuals for a Kalman update whose noise has the variance 1/`step`.

    The Gram matrix is several times quicker to decompose than E, but squares its condition number.
    It is used while its rounding leaves half the digits of that variance.
    """
    mean, spread = masked_mean(residuals, alive), anomalies(residuals, alive)
    limits = jnp.finfo(spread.dtype)
    variances, axes = jnp.linalg.eigh(gram(spread))
    lengths = jnp.sqrt(jnp.maximum(variances, limits.eps * variances[-1] + limits.tiny))
    if spread.shape[0] > spread.shape[1]:
        by_gram = spread @ axes, lengths, mean @ axes
    else:
        by_gram = axes * lengths, lengths, (spread @ mean) @ axes / lengths

    def by_svd() -> tuple[Array, Array, Array]:
        left, lengths, right = svd(anomalies(residuals, alive))
        lengths *= lengths > _SVD_ERROR * limits.eps * lengths[0]
        return (left * lengths)[:, ::-1], lengths[::-1], (right @ mean)[::-1]

    # Under `vmap`, a condition for each ensemble would make every one take both ways.
    is_stiff = eqxi.unvmap_any(step * variances[-1] > limits.eps**-0.5)
    columns, lengths, centre = jax.lax.cond(is_stiff, by_svd, lambda: by_gram)
    # Fixed signs, so that rounding cannot flip a random perturbation.
    signs = jnp.where(columns[alive.argmax()] < 0, -1, 1)
    resolved = jnp.sqrt(step) * _SVD_ERROR * limits.eps * lengths[-1] < _MOST_ROUNDING
    members = alive.sum().astype(spread.dtype)
    return Compressed(columns * signs, lengths**2, centre * signs, members, resolved)
