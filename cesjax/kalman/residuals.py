"""An ensemble's residuals in at most J coordinates, after which no step costs anything in d."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from cesjax.kalman.ensemble import anomalies, masked_mean


class Compressed(NamedTuple):
    """Coordinates along the principal axes of the residuals' anomalies E.

    What lies outside those axes is orthogonal to E, and so moves no member.
    """

    spread: Float[Array, "members q"]  # E, with orthogonal columns
    variances: Float[Array, " q"]  # their squared lengths
    mean: Float[Array, " q"]
    members: Float[Array, ""]  # how many are alive

    @property
    def residuals(self) -> Array:
        return self.mean + jnp.sqrt(self.members) * self.spread


def compress(residuals: Float[Array, "members d"], alive: Bool[Array, " members"]) -> Compressed:
    """Compress the residuals by the eigenvectors of EEᵀ or EᵀE, whichever is smaller."""
    mean, spread = masked_mean(residuals, alive), anomalies(residuals, alive)
    wide = spread.shape[0] <= spread.shape[1]
    variances, axes = jnp.linalg.eigh(spread @ spread.T if wide else spread.T @ spread)
    axes *= jnp.where(axes[0] < 0, -1, 1)  # so that rounding cannot flip a random perturbation
    resolved = variances > 10 * jnp.finfo(variances.dtype).eps * variances[-1]
    if wide:
        lengths = jnp.sqrt(jnp.where(resolved, variances, 1))
        mean, spread = (spread @ mean) @ axes / lengths, axes * lengths
    else:
        mean, spread = mean @ axes, spread @ axes
    members = alive.sum().astype(spread.dtype)
    return Compressed(spread * resolved, variances * resolved, mean * resolved, members)
