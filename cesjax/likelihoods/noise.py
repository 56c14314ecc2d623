"""Gaussian noise covariances Γ = L Lᵀ. Each method acts on the last axis, in NumPy or JAX.

Whitening gives zero for an output that is not observed, whatever its value.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg as traced_linalg
from scipy import linalg

from cesjax.compiling.kernels import quick_jit
from cesjax.solvers.svd import svd
from cesjax.tracing.sealing import sealed
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import is_traced, namespace

_UNITS_AT_ONCE = 64


def _where_observed(observed: AnyArray, x: AnyArray) -> AnyArray:
    return namespace(observed, x).where(observed, x, 0)


@sealed
def _marginal(factor: AnyArray, observed: AnyArray) -> AnyArray:
    """Factors, on the last two axes, in which the outputs that are not observed stand apart."""
    if not is_traced(observed) and observed.all():
        return factor
    kept = observed[..., None] & observed[..., None, :] | np.eye(factor.shape[-1], dtype=bool)
    return namespace(factor, observed).linalg.cholesky(factor @ factor.mT * kept)


class Noise(eqx.Module):
    observed: eqx.AbstractVar[AnyArray]

    @abc.abstractmethod
    def whiten(self, x: AnyArray) -> AnyArray:
        """Multiply by L⁻¹, which makes the noise white."""

    @abc.abstractmethod
    def colour(self, z: AnyArray) -> AnyArray:
        """Multiply by L, which gives white noise the covariance Γ."""

    @abc.abstractmethod
    def log_determinant(self) -> Array:
        """The log determinant of Γ, over the observed outputs."""

    def whiten_transposed(self, rows: np.ndarray) -> np.ndarray:
        """L⁻ᵀ z for each row, on the host."""
        return _whiten_transposed(self, rows)

    def precisions(self) -> Array:
        """The diagonal of Γ⁻¹."""
        units = jnp.arange(self.observed.size)

        def precision(index: Array) -> Array:
            return jnp.sum(self.whiten(1.0 * (units == index)) ** 2)

        return jax.lax.map(precision, units, batch_size=_UNITS_AT_ONCE)

    def conditional_log_densities(self, x: Array) -> Array:
        """The log density of each value given all the others, for cross-validation."""
        precisions = jnp.where(self.observed, self.precisions(), 1)
        pull = jax.grad(lambda x: jnp.sum(self.whiten(x) ** 2) / 2)(x)
        return (jnp.log(precisions / (2 * np.pi)) - pull**2 / precisions) / 2


@quick_jit(unoptimised_up_to=2000, fetch=True)
def _whiten_transposed(noise: Noise, rows: AnyArray) -> AnyArray:
    return jax.vjp(noise.whiten, rows)[1](rows)[0]


class DiagonalNoise(Noise):
    sd: AnyArray
    observed: AnyArray

    def whiten(self, x: AnyArray) -> AnyArray:
        return _where_observed(self.observed, x / self.sd)

    def colour(self, z: AnyArray) -> AnyArray:
        return z * self.sd

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(jnp.log(self.sd), where=self.observed)

    def precisions(self) -> Array:
        return jnp.asarray(self.sd) ** -2

    def principal_axes(self) -> AnyArray:
        """The eigenvectors of Γ in whitened coordinates, as orthonormal rows."""
        return np.eye(self.sd.size)


class DenseNoise(Noise):
    factor: AnyArray
    inverse_factor: AnyArray
    observed: AnyArray

    def __init__(self, factor: AnyArray, observed: AnyArray) -> None:
        factor = _marginal(factor, observed)
        self.factor, self.observed = factor, observed
        solve = (traced_linalg if is_traced(factor) else linalg).solve_triangular
        self.inverse_factor = sealed(solve)(factor, np.eye(len(factor)), lower=True)

    def whiten(self, x: AnyArray) -> AnyArray:
        return _where_observed(self.observed, x) @ self.inverse_factor.T

    def colour(self, z: AnyArray) -> AnyArray:
        return z @ self.factor.T

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(jnp.log(self.factor.diagonal()), where=self.observed)

    def principal_axes(self) -> AnyArray:
        # L = Q S Vᵀ gives S⁻¹ Qᵀ x = Vᵀ L⁻¹ x, and V stays orthogonal however Γ is scaled.
        return namespace(self).linalg.svd(self.factor * self.observed).Vh * self.observed


class BlockNoise(Noise):
    """The blocks of each size are stacked, so that many small ones cost one product."""

    places: tuple[AnyArray, ...]  # (blocks, size): their outputs
    factors: tuple[AnyArray, ...]
    inverse_factors: tuple[AnyArray, ...]
    order: AnyArray  # from the stacks back to the outputs
    observed: AnyArray

    def __init__(self, factors: list[AnyArray], observed: AnyArray) -> None:
        xp = namespace(factors, observed)
        sizes = np.array([len(factor) for factor in factors])
        starts, self.observed = np.cumsum(sizes) - sizes, observed
        self.places = tuple(starts[sizes == n, None] + np.arange(n) for n in np.unique(sizes))
        self.factors = tuple(
            _marginal(xp.stack([f for f in factors if len(f) == places.shape[1]]), observed[places])
            for places in self.places
        )
        self.inverse_factors = tuple(map(sealed(xp.linalg.inv), self.factors))
        self.order = np.argsort(np.concatenate([places.ravel() for places in self.places]))

    def _apply(self, stacks: tuple[AnyArray, ...], x: AnyArray) -> AnyArray:
        xp = namespace(self, x)
        parts = [
            (stack @ xp.asarray(x)[..., places, None]).reshape(*x.shape[:-1], places.size)
            for stack, places in zip(stacks, self.places)
        ]
        return xp.concat(parts, axis=-1)[..., self.order]

    def whiten(self, x: AnyArray) -> AnyArray:
        return self._apply(self.inverse_factors, _where_observed(self.observed, x))

    def colour(self, z: AnyArray) -> AnyArray:
        return self._apply(self.factors, z)

    def log_determinant(self) -> Array:
        diagonal = jnp.concatenate([stack.diagonal(0, 1, 2).ravel() for stack in self.factors])
        return 2 * jnp.sum(jnp.log(diagonal[self.order]), where=self.observed)


class LowRankNoise(Noise):
    """L = diag(sd) (I + U (stretch − 1) Uᵀ), where the columns of U are orthonormal."""

    diagonal: DiagonalNoise
    axes: AnyArray  # U
    stretch: AnyArray
    observed: AnyArray

    def __init__(self, loadings: AnyArray, sd: AnyArray, observed: AnyArray) -> None:
        self.diagonal, self.observed = DiagonalNoise(sd, observed), observed
        xp = namespace(loadings, sd, observed)
        white = self.diagonal.whiten(loadings.T).T
        axes, singular, _ = sealed(svd)(white)
        self.axes, self.stretch = axes * observed[:, None], xp.hypot(1, singular)

    def _stretched(self, z: AnyArray, factors: AnyArray) -> AnyArray:
        return z + (z @ self.axes * (factors - 1)) @ self.axes.T

    def whiten(self, x: AnyArray) -> AnyArray:
        return self._stretched(self.diagonal.whiten(x), 1 / self.stretch)

    def colour(self, z: AnyArray) -> AnyArray:
        return self.diagonal.colour(self._stretched(z, self.stretch))

    def log_determinant(self) -> Array:
        return self.diagonal.log_determinant() + 2 * jnp.log(self.stretch).sum()
