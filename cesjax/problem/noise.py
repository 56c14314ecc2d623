"""Gaussian noise covariances Γ = L Lᵀ. Each method acts on the last axis, in NumPy or JAX.

Whitening gives zero for an output that is not observed, whatever its value.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solve_triangular

from cesjax.problem.arrays import AnyArray


def _where_observed(observed: AnyArray, x: AnyArray) -> AnyArray:
    owner = x if isinstance(observed, np.ndarray) else observed
    return owner.__array_namespace__().where(observed, x, 0)


def _marginal(factor: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Factors, on the last two axes, in which the outputs that are not observed stand apart."""
    if observed.all():
        return factor
    kept = observed[..., None] & observed[..., None, :] | np.eye(factor.shape[-1], dtype=bool)
    return np.linalg.cholesky(factor @ factor.mT * kept)


class DiagonalNoise(eqx.Module):
    sd: AnyArray
    observed: AnyArray

    def whiten(self, x: AnyArray) -> AnyArray:
        return _where_observed(self.observed, x / self.sd)

    def colour(self, z: AnyArray) -> AnyArray:
        return z * self.sd

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(jnp.log(self.sd), where=self.observed)

    def principal_axes(self) -> np.ndarray:
        """The eigenvectors of Γ in whitened coordinates, as orthonormal rows."""
        return np.eye(self.sd.size)


class DenseNoise(eqx.Module):
    factor: AnyArray
    inverse_factor: AnyArray
    observed: AnyArray

    def __init__(self, factor: np.ndarray, observed: np.ndarray) -> None:
        factor = _marginal(factor, observed)
        self.factor, self.observed = factor, observed
        self.inverse_factor = solve_triangular(factor, np.eye(len(factor)), lower=True)

    def whiten(self, x: AnyArray) -> AnyArray:
        return _where_observed(self.observed, x) @ self.inverse_factor.T

    def colour(self, z: AnyArray) -> AnyArray:
        return z @ self.factor.T

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(jnp.log(self.factor.diagonal()), where=self.observed)

    def principal_axes(self) -> np.ndarray:
        # L = Q S Vᵀ gives S⁻¹ Qᵀ x = Vᵀ L⁻¹ x, and V stays orthogonal however Γ is scaled.
        seen = self.observed
        return np.linalg.svd(self.factor[np.ix_(seen, seen)]).Vh @ np.eye(seen.size)[seen]


class BlockNoise(eqx.Module):
    """The blocks of each size are stacked, so that many small ones cost one product."""

    places: tuple[AnyArray, ...]  # (blocks, size): their outputs
    factors: tuple[AnyArray, ...]
    inverse_factors: tuple[AnyArray, ...]
    order: AnyArray  # from the stacks back to the outputs
    observed: AnyArray

    def __init__(self, factors: list[np.ndarray], observed: np.ndarray) -> None:
        sizes = np.array([len(factor) for factor in factors])
        starts, self.observed = np.cumsum(sizes) - sizes, observed
        self.places = tuple(starts[sizes == n, None] + np.arange(n) for n in np.unique(sizes))
        self.factors = tuple(
            _marginal(np.stack([f for f in factors if len(f) == places.shape[1]]), observed[places])
            for places in self.places
        )
        self.inverse_factors = tuple(map(np.linalg.inv, self.factors))
        self.order = np.argsort(np.concatenate([places.ravel() for places in self.places]))

    def _apply(self, stacks: tuple[AnyArray, ...], x: AnyArray) -> AnyArray:
        parts = [
            (stack @ x[..., places, None]).reshape(*x.shape[:-1], places.size)
            for stack, places in zip(stacks, self.places)
        ]
        return parts[0].__array_namespace__().concat(parts, axis=-1)[..., self.order]

    def whiten(self, x: AnyArray) -> AnyArray:
        return self._apply(self.inverse_factors, _where_observed(self.observed, x))

    def colour(self, z: AnyArray) -> AnyArray:
        return self._apply(self.factors, z)

    def log_determinant(self) -> Array:
        diagonal = jnp.concatenate([stack.diagonal(0, 1, 2).ravel() for stack in self.factors])
        return 2 * jnp.sum(jnp.log(diagonal[self.order]), where=self.observed)


class LowRankNoise(eqx.Module):
    """L = diag(sd) (I + U (stretch − 1) Uᵀ), where the columns of U are orthonormal."""

    diagonal: DiagonalNoise
    axes: AnyArray  # U
    stretch: AnyArray

    def __init__(self, loadings: np.ndarray, sd: np.ndarray, observed: np.ndarray) -> None:
        self.diagonal = DiagonalNoise(sd, observed)
        axes, singular, _ = np.linalg.svd(self.diagonal.whiten(loadings.T).T, full_matrices=False)
        self.axes, self.stretch = axes * observed[:, None], np.hypot(1, singular)

    @property
    def observed(self) -> AnyArray:
        return self.diagonal.observed

    def _stretched(self, z: AnyArray, factors: AnyArray) -> AnyArray:
        return z + (z @ self.axes * (factors - 1)) @ self.axes.T

    def whiten(self, x: AnyArray) -> AnyArray:
        return self._stretched(self.diagonal.whiten(x), 1 / self.stretch)

    def colour(self, z: AnyArray) -> AnyArray:
        return self.diagonal.colour(self._stretched(z, self.stretch))

    def log_determinant(self) -> Array:
        return self.diagonal.log_determinant() + 2 * jnp.log(self.stretch).sum()


Noise = DiagonalNoise | DenseNoise | BlockNoise | LowRankNoise
