"""Gaussian noise covariances Γ = L Lᵀ. Each method acts on the last axis, in NumPy or JAX.

Whitening gives zero for an output that is not observed, whatever its value.
"""

import equinox as eqx
import numpy as np
from scipy.linalg import solve_triangular

from cesjax.problem.arrays import AnyArray


def _where_observed(observed: AnyArray, x: AnyArray) -> AnyArray:
    owner = x if isinstance(observed, np.ndarray) else observed
    return owner.__array_namespace__().where(observed, x, 0)


class DiagonalNoise(eqx.Module):
    sd: AnyArray
    observed: AnyArray

    def whiten(self, x: AnyArray) -> AnyArray:
        return _where_observed(self.observed, x / self.sd)

    def colour(self, z: AnyArray) -> AnyArray:
        return z * self.sd

    def factor_diagonal(self) -> AnyArray:
        return self.sd

    def principal_axes(self) -> np.ndarray:
        """The eigenvectors of Γ in whitened coordinates, as orthonormal rows."""
        return np.eye(self.sd.size)


class DenseNoise(eqx.Module):
    factor: AnyArray
    inverse_factor: AnyArray
    observed: AnyArray

    def __init__(self, factor: np.ndarray, observed: np.ndarray) -> None:
        if not observed.all():  # the marginal covariance of the rest
            kept = np.outer(observed, observed) | np.eye(observed.size, dtype=bool)
            factor = np.linalg.cholesky(factor @ factor.T * kept)
        self.factor, self.observed = factor, observed
        self.inverse_factor = solve_triangular(factor, np.eye(len(factor)), lower=True)

    def whiten(self, x: AnyArray) -> AnyArray:
        return _where_observed(self.observed, x) @ self.inverse_factor.T

    def colour(self, z: AnyArray) -> AnyArray:
        return z @ self.factor.T

    def factor_diagonal(self) -> AnyArray:
        return self.factor.diagonal()

    def principal_axes(self) -> np.ndarray:
        # L = Q S Vᵀ gives S⁻¹ Qᵀ x = Vᵀ L⁻¹ x, and V stays orthogonal however Γ is scaled.
        seen = self.observed
        return np.linalg.svd(self.factor[np.ix_(seen, seen)]).Vh @ np.eye(seen.size)[seen]


Noise = DiagonalNoise | DenseNoise
