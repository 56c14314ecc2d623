"""A thin singular value decomposition that is as exact on a GPU as on a CPU."""

import functools

import jax
import numpy as np
from jax.lax import linalg
from jaxtyping import Float

from cesjax.tracing.types import AnyArray

_MOST_BATCHED = 32  # rows and columns: CUDA takes a batch of these at once, and exactly enough


def svd(
    matrix: Float[AnyArray, "m n"],
) -> tuple[Float[AnyArray, "m k"], Float[AnyArray, " k"], Float[AnyArray, "k n"]]:
    """U, the singular values, and Vᵀ.

    CUDA's default, Jacobi's method, leaves hundreds of vectors orthonormal only to a thousand times
    the rounding. To project out a direction that is 10⁴ times the noise takes more than that.
    """
    if isinstance(matrix, np.ndarray):
        return np.linalg.svd(matrix, full_matrices=False)
    usual = functools.partial(linalg.svd, full_matrices=False)
    by_qr = functools.partial(usual, algorithm=linalg.SvdAlgorithm.QR)
    return jax.lax.platform_dependent(matrix, cuda=by_qr, default=usual)


def principal_axes(
    matrix: Float[AnyArray, "m n"],
) -> tuple[Float[AnyArray, " k"], Float[AnyArray, "k n"]]:
    """The singular values and Vᵀ.

    Under `vmap`, CUDA would take tall matrices one at a time. Their QR triangles it takes at once.
    """
    if isinstance(matrix, np.ndarray) or min(matrix.shape) > _MOST_BATCHED:
        return svd(matrix)[1:]

    def usual(x: AnyArray) -> tuple[AnyArray, AnyArray]:
        _, values, axes = linalg.svd(x, full_matrices=False)
        return values, axes

    return jax.lax.platform_dependent(
        matrix, cuda=lambda x: usual(linalg.qr(x, full_matrices=False)[1]), default=usual
    )
