"""Gaussian noise covariances Γ = L Lᵀ. Each method acts on the last axis, in NumPy or JAX."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solve_triangular

from cesjax.problem.arrays import AnyArray


class DiagonalNoise(eqx.Module):
    sd: AnyArray

    def whiten(self, x: AnyArray) -> AnyArray:
        return x / self.sd

    def colour(self, z: AnyArray) -> AnyArray:
        return z * self.sd

    def log_det(self) -> Array:
        return 2 * jnp.log(self.sd).sum()

    def principal_axes(self) -> np.ndarray:
        """The eigenvectors of Γ in whitened coordinates, as orthonormal rows."""
        return np.eye(self.sd.size)


class DenseNoise(eqx.Module):
    factor: AnyArray
    inverse_factor: AnyArray

    def __init__(self, factor: np.ndarray) -> None:
        self.factor = factor
        self.inverse_factor = solve_triangular(factor, np.eye(len(factor)), lower=True)

    def whiten(self, x: AnyArray) -> AnyArray:
        return x @ self.inverse_factor.T

    def colour(self, z: AnyArray) -> AnyArray:
        return z @ self.factor.T

    def log_det(self) -> Array:
        return 2 * jnp.log(jnp.diag(self.factor)).sum()

    def principal_axes(self) -> np.ndarray:
        # L = Q S Vᵀ gives S⁻¹ Qᵀ x = Vᵀ L⁻¹ x, and V stays orthogonal however Γ is scaled.
        return np.linalg.svd(self.factor).Vh


Noise = DiagonalNoise | DenseNoise
