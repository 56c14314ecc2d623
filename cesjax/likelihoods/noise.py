"""Gaussian noise covariances Γ = L Lᵀ. Each method acts on the last axis, in NumPy or JAX.

Whitening gives zero for an output that is not observed, whatever its value.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from jax.scipy import linalg as traced_linalg
from jaxtyping import Bool, Float, Int
from scipy import linalg

from cesjax._base.compiling import over_rows, quick_jit
from cesjax._base.linalg import svd
from cesjax._base.sealing import sealed
from cesjax._base.tracing import Array, is_traced, namespace

_UNITS_AT_ONCE = 64

_UNOBSERVED = 1e30  # times the variance: a value with this much noise says nothing about the others


def _where_observed(observed: Array, x: Array) -> Array:
    return namespace(observed, x).where(observed, x, 0)


@sealed
def _marginal(factor: Array, observed: Array) -> Array:
    """Cholesky factors of the covariance after unobserved outputs are made independent."""
    if not is_traced(observed) and observed.all():
        return factor
    kept = observed[..., None] & observed[..., None, :] | np.eye(factor.shape[-1], dtype=bool)
    return namespace(factor, observed).linalg.cholesky(factor @ factor.mT * kept)


class Noise(eqx.Module):
    observed: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def whiten(self, x: Array) -> Array:
        """Multiply by L⁻¹, which makes the noise white."""

    @abc.abstractmethod
    def colour(self, z: Array) -> Array:
        """Multiply by L, which gives white noise the covariance Γ."""

    @abc.abstractmethod
    def log_determinant(self) -> Array:
        """The log determinant of Γ, over the observed outputs."""

    def whiten_transposed(self, rows: Array) -> Array:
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
        score = jax.grad(lambda x: jnp.sum(self.whiten(x) ** 2) / 2)(x)
        return (jnp.log(precisions / (2 * np.pi)) - score**2 / precisions) / 2


@quick_jit(unoptimised_up_to=2000, fetch=True)
def _whiten_transposed(noise: Noise, rows: Array) -> Array:
    return jax.vjp(noise.whiten, rows)[1](rows)[0]


class DiagonalNoise(Noise):
    sd: Float[Array, " d"]
    observed: Bool[Array, " d"]

    def whiten(self, x: Array) -> Array:
        return _where_observed(self.observed, x / self.sd)

    def colour(self, z: Array) -> Array:
        return z * self.sd

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(jnp.log(self.sd), where=self.observed)

    def precisions(self) -> Array:
        return jnp.asarray(self.sd) ** -2

    def principal_axes(self) -> Array:
        """The eigenvectors of Γ in whitened coordinates, as orthonormal rows."""
        return np.eye(self.sd.size)


class DenseNoise(Noise):
    factor: Float[Array, "d d"]
    inverse_factor: Float[Array, "d d"]
    observed: Bool[Array, " d"]

    def __init__(self, factor: Array, observed: Array) -> None:
        factor = _marginal(factor, observed)
        self.factor, self.observed = factor, observed
        solve = (traced_linalg if is_traced(factor) else linalg).solve_triangular
        self.inverse_factor = sealed(solve)(factor, np.eye(len(factor)), lower=True)

    def whiten(self, x: Array) -> Array:
        return _where_observed(self.observed, x) @ self.inverse_factor.T

    def colour(self, z: Array) -> Array:
        return z @ self.factor.T

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(jnp.log(self.factor.diagonal()), where=self.observed)

    def principal_axes(self) -> Array:
        # L = Q S Vᵀ gives S⁻¹ Qᵀ x = Vᵀ L⁻¹ x, and V stays orthogonal however Γ is scaled.
        return namespace(self).linalg.svd(self.factor * self.observed).Vh * self.observed


class BlockNoise(Noise):
    """The blocks of each size are stacked, so that many small ones cost one product."""

    places: tuple[Array, ...]  # (blocks, size): their outputs
    factors: tuple[Array, ...]
    inverse_factors: tuple[Array, ...]
    order: Int[Array, " d"]  # from the stacks back to the outputs
    observed: Bool[Array, " d"]

    def __init__(self, factors: list[Array], observed: Array) -> None:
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

    def _apply(self, stacks: tuple[Array, ...], x: Array) -> Array:
        xp = namespace(self, x)
        parts = [
            (stack @ xp.asarray(x)[..., places, None]).reshape(*x.shape[:-1], places.size)
            for stack, places in zip(stacks, self.places)
        ]
        return xp.concat(parts, axis=-1)[..., self.order]

    def whiten(self, x: Array) -> Array:
        return self._apply(self.inverse_factors, _where_observed(self.observed, x))

    def colour(self, z: Array) -> Array:
        return self._apply(self.factors, z)

    def log_determinant(self) -> Array:
        diagonal = jnp.concatenate([stack.diagonal(0, 1, 2).ravel() for stack in self.factors])
        return 2 * jnp.sum(jnp.log(diagonal[self.order]), where=self.observed)


class LowRankNoise(Noise):
    """L = diag(sd) (I + U (stretch − 1) Uᵀ), where the columns of U are orthonormal."""

    diagonal: DiagonalNoise
    axes: Float[Array, "d rank"]  # U
    stretch: Float[Array, " rank"]
    observed: Bool[Array, " d"]

    def __init__(self, loadings: Array, sd: Array, observed: Array) -> None:
        self.diagonal, self.observed = DiagonalNoise(sd, observed), observed
        xp = namespace(loadings, sd, observed)
        white = self.diagonal.whiten(loadings.T).T
        axes, singular, _ = sealed(svd)(white)
        self.axes, self.stretch = axes * observed[:, None], xp.hypot(1, singular)

    def _stretched(self, z: Array, factors: Array) -> Array:
        return z + (z @ self.axes * (factors - 1)) @ self.axes.T

    def whiten(self, x: Array) -> Array:
        return self._stretched(self.diagonal.whiten(x), 1 / self.stretch)

    def colour(self, z: Array) -> Array:
        return self.diagonal.colour(self._stretched(z, self.stretch))

    def log_determinant(self) -> Array:
        return self.diagonal.log_determinant() + 2 * jnp.log(self.stretch).sum()


class AutoregressiveNoise(Noise):
    """Over `sd`, each value is `correlation` times the one before it, plus an innovation.

    The variance stays one. Across a gap of m outputs the correlation is to the power m + 1.
    """

    sd: Float[Array, " d"]
    correlation: Float[Array, ""]
    observed: Bool[Array, " d"]

    def _links(self) -> tuple[Array, Array, Array]:
        """For each output: its observed predecessor, their correlation, the innovation sd."""
        xp, places = namespace(self), np.arange(self.observed.size)
        latest = xp.maximum.accumulate(xp.where(self.observed, places, -1))
        before = xp.concatenate([np.array([-1]), latest[:-1]])
        share = xp.where(before >= 0, self.correlation ** (places - before), 0)
        return xp.maximum(before, 0), share, xp.sqrt(1 - share**2)

    def whiten(self, x: Array) -> Array:
        xp, (before, share, fresh) = namespace(self, x), self._links()
        z = xp.where(self.observed, x, 0) / self.sd
        return xp.where(self.observed, (z - share * z[..., before]) / fresh, 0)

    def colour(self, z: Array) -> Array:
        xp, (_, share, fresh) = namespace(self, z), self._links()
        # The recurrence by doubling: after each pass, twice as many innovations are in each sum.
        share, sums = xp.where(self.observed, share, 1), xp.where(self.observed, fresh * z, 0)
        for reach in 2 ** np.arange((share.size - 1).bit_length()):
            sums = sums + share * xp.roll(sums, reach, axis=-1) * (np.arange(share.size) >= reach)
            share = share * xp.roll(share, reach)
        return sums * self.sd

    def log_sds(self) -> Array:
        """The log sd of each value, given those before it."""
        return jnp.log(self.sd * self._links()[2])

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(self.log_sds(), where=self.observed)

    def precisions(self) -> Array:
        before, share, fresh = self._links()
        passed_on = jnp.where(self.observed, (share / fresh) ** 2, 0)
        return jnp.asarray(fresh**-2).at[before].add(passed_on) / self.sd**2


class ProcessNoise(Noise):
    """A Matérn 3/2 process plus white noise, by tinygp. On one coordinate it is quasiseparable."""

    coordinates: Float[Array, "d ..."]
    sd: Float[Array, ""]
    length: Float[Array, ""]
    white_sd: Array
    observed: Bool[Array, " d"]

    def _solver(self) -> tuple[tinygp.solvers.solver.Solver, Array]:
        """A solver for the covariance in units of `sd`, and its order of the outputs."""
        white = jnp.where(self.observed, (self.white_sd / self.sd) ** 2, _UNOBSERVED)
        places = jnp.asarray(self.coordinates) / self.length
        kernel: tinygp.kernels.Kernel
        options: dict[str, Any]
        if places.ndim == 1:
            order, kernel = jnp.argsort(places), tinygp.kernels.quasisep.Matern32(1.0)
            options = {"assume_sorted": True}  # or tinygp would check it through a host callback
        else:
            order, options = jnp.arange(len(places)), {}
            kernel = tinygp.kernels.Matern32(1.0, tinygp.kernels.L2Distance())
        process = tinygp.GaussianProcess(kernel, places[order], diag=white[order], **options)
        return process.solver, order

    @eqx.filter_jit  # so that it is traced once, and not by each caller
    def _whiten(self, x: Array) -> Array:
        solver, order = self._solver()
        z = solver.solve_triangular(jnp.where(self.observed, x / self.sd, 0)[order])
        return jnp.where(self.observed, z[jnp.argsort(order)], 0)

    @eqx.filter_jit
    def _colour(self, z: Array) -> Array:
        solver, order = self._solver()
        x = solver.dot_triangular(jnp.where(self.observed, z, 0)[order])
        return x[jnp.argsort(order)] * self.sd

    def whiten(self, x: Array) -> Array:
        return over_rows(ProcessNoise._whiten, self, x.reshape(-1, x.shape[-1])).reshape(x.shape)

    def colour(self, z: Array) -> Array:
        return over_rows(ProcessNoise._colour, self, z.reshape(-1, z.shape[-1])).reshape(z.shape)

    @sealed
    @eqx.filter_jit
    def log_determinant(self) -> Array:
        size, count = self.observed.size, jnp.sum(self.observed)
        whole = 2 * self._solver()[0].normalization() - size * np.log(2 * np.pi)
        return whole - (size - count) * np.log(_UNOBSERVED) + 2 * count * jnp.log(self.sd)


class JointNoise(Noise):
    """Independent noises, each on its own outputs."""

    observed: Bool[Array, " d"]
    places: tuple[Array, ...]
    parts: tuple[Noise, ...]

    def whiten(self, x: Array) -> Array:
        x = namespace(self, x).asarray(x)
        return gathered(self.places, [n.whiten(x[..., i]) for i, n in zip(self.places, self.parts)])

    def colour(self, z: Array) -> Array:
        z = namespace(self, z).asarray(z)
        return gathered(self.places, [n.colour(z[..., i]) for i, n in zip(self.places, self.parts)])

    def log_determinant(self) -> Array:
        return jnp.sum(jnp.stack([part.log_determinant() for part in self.parts]))


def gathered(places: tuple[Array, ...], parts: list[Array]) -> Array:
    """The parts' values, on the last axis, in the order of the outputs."""
    order = namespace(places).argsort(namespace(places).concatenate(places))
    return namespace(places, parts).concatenate(parts, axis=-1)[..., order]
