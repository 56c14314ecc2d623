"""Gaussian-process algebra for many components that share one correlation matrix K.

Component c has covariance a_c (K + r_c W⁻²) about a mean in the span of a basis H, whose
coefficients have a flat prior; W holds the runs' weights. One eigendecomposition of W K W, on the
complement of W H, serves every amplitude a_c and noise ratio r_c, so these are optimised out at a
cost linear in the number of runs. A run of weight zero is padding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from cesjax.tracing.precision import by_precision

_LOG_RATIOS = np.log(10) * np.arange(-11, 4.1, 0.5)


class Spectrum(NamedTuple):
    trend: Float[Array, "n m"]  # Q, where W H = Q R
    triangle: Float[Array, "m m"]  # R
    vectors: Float[Array, "n n"]  # U, with zero columns for the trend and the padding
    values: Float[Array, " n"]  # λ, one in those columns
    live: Bool[Array, " n"]  # the other columns
    scores: Float[Array, "n k"]  # Uᵀ W y
    amplitude: Float[Array, " k"]  # a
    ratio: Float[Array, " k"]  # r
    # Before rounding is cleared: negative if K is not positive definite:
    least_value: Float[Array, ""]

    @property
    def precision(self) -> Array:
        """1/(λ + r), of shape (n, k)."""
        return self.live[:, None] / (self.values[:, None] + self.ratio)


def decompose(
    gram: Float[Array, "n n"],
    basis: Float[Array, "n m"],
    targets: Float[Array, "n k"],
    weights: Float[Array, " n"],
) -> Spectrum:
    trend, triangle = jnp.linalg.qr(weights[:, None] * basis)

    def detrend(x: Array) -> Array:
        return x - trend @ (trend.T @ x)

    # Giving the trend and the padding the eigenvalue −1 separates them from the rest.
    ignored = trend @ trend.T + jnp.diag(weights == 0)
    values, vectors = jnp.linalg.eigh(
        detrend(detrend(weights[:, None] * gram * weights).T) - ignored
    )
    # An indefinite kernel may put others of its own below these.
    live = jnp.arange(len(values)) >= trend.shape[1] + jnp.sum(weights == 0)
    least = jnp.where(live, values, jnp.inf).min()
    values, vectors = jnp.where(live, jnp.maximum(values, 0), 1), vectors * live
    weighted = weights[:, None] * targets
    scores = vectors.T @ detrend(weighted)
    # An exactly linear component leaves only rounding, which must not look like a signal.
    squares = scores**2 + live[:, None] * rounding_squares(weighted).mean(axis=0)
    ratio = best_ratio(values, live, squares)
    amplitude = jnp.sum(squares / (values[:, None] + ratio), axis=0) / live.sum()
    return Spectrum(trend, triangle, vectors, values, live, scores, amplitude, ratio, least)


def rounding_squares(targets: Array) -> Array:
    """Squared errors that are safely above the rounding of these values, and above zero."""
    return by_precision(targets, 1e-24, 1e-13) * targets**2 + by_precision(targets, 1e-60, 1e-20)


def eigenvalue_rounding(values: Array) -> float:
    """About the error in these eigenvalues of a correlation matrix, whose norm is up to n."""
    return len(values) * float(jnp.finfo(values.dtype).eps)


def best_ratio(
    values: Float[Array, " n"], repeats: Array, squares: Float[Array, "n k"]
) -> Float[Array, " k"]:
    """Each component's most likely noise ratio: the best of a grid, polished by Newton's method.

    Each eigenvalue occurs `repeats` times, and `squares` sums the scores' squares over those.
    """
    count = repeats.sum()
    grid = np.unique(np.maximum(_LOG_RATIOS, np.log(eigenvalue_rounding(values))))
    shifted = values + np.exp(grid)[:, None]
    profile = count * jnp.log((1 / shifted) @ squares) + (jnp.log(shifted) @ repeats)[:, None]
    start = jnp.asarray(grid)[profile.argmin(axis=0)]
    low = jnp.maximum(start - np.log(10) / 2, grid[0])
    high = jnp.minimum(start + np.log(10) / 2, grid[-1])

    def newton(_: int, log_ratio: Array) -> Array:
        share = 1 / (1 + values[:, None] * jnp.exp(-log_ratio))
        s1, s2, s3 = (jnp.sum(squares * share**power, axis=0) for power in (1, 2, 3))
        t1, t2 = repeats @ share, repeats @ share**2
        slope = t1 - count * s2 / s1
        curvature = t1 - t2 + count * ((2 * s3 - s2) / s1 - (s2 / s1) ** 2)
        return jnp.clip(log_ratio - slope / jnp.maximum(curvature, 1e-3), low, high)

    return jnp.exp(jax.lax.fori_loop(0, 4, newton, start))


def negative_log_evidence(
    gram: Float[Array, "n n"],
    basis: Float[Array, "n m"],
    targets: Float[Array, "n k"],
    weights: Float[Array, " n"],
    columns: Float[Array, " k"],
) -> Float[Array, ""]:
    """The restricted likelihood of the chosen columns, at their best a and r, up to a constant.

    Its first derivatives in `gram` and `weights` are in closed form. That is cheaper than
    differentiating the eigendecomposition, and sound where eigenvalues repeat.
    """
    fixed_gram, fixed_weights = jax.lax.stop_gradient((gram, weights))
    spectrum = decompose(fixed_gram, basis, targets, fixed_weights)
    precision, vectors = spectrum.precision * columns, spectrum.vectors
    log_weights = jnp.log(jnp.where(weights > 0, weights, 1))
    log_dets = spectrum.live @ jnp.log(spectrum.values[:, None] + spectrum.ratio)
    common = jnp.log(jnp.abs(jnp.diag(spectrum.triangle))).sum() - log_weights.sum()
    value = columns @ (common + (spectrum.live.sum() * jnp.log(spectrum.amplitude) + log_dets) / 2)

    solved = vectors @ (spectrum.scores * precision) / jnp.sqrt(spectrum.amplitude)
    by_gram = ((vectors * precision.sum(axis=1)) @ vectors.T - solved @ solved.T) / 2
    by_log_weight = solved**2 @ spectrum.ratio - vectors**2 @ (precision @ spectrum.ratio)
    linear = jnp.vdot(fixed_weights[:, None] * by_gram * fixed_weights, gram)
    linear += by_log_weight @ log_weights
    return jax.lax.stop_gradient(value) + (linear - jax.lax.stop_gradient(linear))
