"""Darcy flow: a log-normal permeability, inferred from the pressure at a few points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from cesjax.arguments.validation import check_count
from cesjax.models.batching import in_chunks
from cesjax.models.elliptic import solve_pressure
from cesjax.models.example import Example
from cesjax.priors.distributions import Normal
from cesjax.problem.problem import Problem
from cesjax.tracing.precision import full_products, in_float64
from cesjax.tracing.types import AnyArray, Jittable

__all__ = ["Darcy", "example", "solve_pressure"]

_NODES_IN_CACHE = 4096


class Darcy(Jittable):
    """Maps Karhunen–Loève coefficients θ to the pressure at `points`, under a unit source.

        log a(x) = Σ_k θ_k τ^(α−1) (π²|k|² + τ²)^(−α/2) φ_k(x)

    φ_k are the orthonormal cosine products on the unit square, without the constant, in order of
    falling weight.

    Args:
        grid: nodes along each side, the boundary included.
        modes: the length of θ.
        points: flat indices of the observed nodes; all of them by default.
        alpha, tau: α, the field's smoothness, and τ, its inverse length scale.
    """

    cosines: AnyArray  # (wavenumbers, grid)
    wavenumbers: AnyArray  # (modes, 2)
    weights: AnyArray
    points: AnyArray

    def __init__(
        self,
        grid: int = 16,
        modes: int = 10,
        points: ArrayLike | None = None,
        *,
        alpha: float = 2.0,
        tau: float = 3.0,
    ) -> None:
        check_count("grid", grid, 3)
        check_count("modes", modes)
        reach = int(2 * np.sqrt(modes)) + 2
        lattice = np.array(sorted(np.ndindex(reach, reach), key=lambda k: k[0] ** 2 + k[1] ** 2))
        self.wavenumbers = lattice[1 : modes + 1]
        rates = np.pi**2 * (self.wavenumbers**2).sum(axis=1) + tau**2
        self.weights = tau ** (alpha - 1) * rates ** (-alpha / 2)
        k = np.arange(self.wavenumbers.max() + 1)[:, None]
        self.cosines = np.where(k > 0, np.sqrt(2), 1) * np.cos(np.pi * k * np.linspace(0, 1, grid))
        self.points = np.arange(grid**2)[slice(None) if points is None else np.asarray(points)]

    def _spectrum(self, theta: AnyArray) -> Array:
        spectrum = jnp.zeros((len(self.cosines),) * 2, jnp.result_type(theta, float))
        return spectrum.at[tuple(self.wavenumbers.T)].set(theta * self.weights)

    def permeability(self, theta: Float[AnyArray, " modes"]) -> Float[Array, "grid grid"]:
        return _permeability(self._spectrum(theta), self.cosines)

    def pressure(self, theta: Float[AnyArray, " modes"]) -> Float[Array, "grid grid"]:
        """The pressure on the whole grid; NaN if the solve did not converge."""
        chunk = max(1, _NODES_IN_CACHE // self.cosines.shape[1] ** 2)
        solve = in_chunks(lambda *field: solve_pressure(_permeability(*field)), chunk)
        return solve(self._spectrum(theta), jnp.asarray(self.cosines))

    def __call__(self, theta: Float[AnyArray, " modes"]) -> Float[Array, " points"]:
        return self.pressure(theta).ravel()[self.points]


@full_products
def _permeability(spectrum: Array, cosines: AnyArray) -> Array:
    return jnp.exp(cosines.T @ spectrum @ cosines)


@in_float64
def example(key: Array, *, grid: int = 16, modes: int = 10, prior_sd: float = 10.0) -> Example:
    """Infer the leading `modes` of a field with 256, from 50 pressures with noise sd 0.005.

    Args:
        key: draws the true field, the points and the noise.
        grid, modes: as for `Darcy`.
        prior_sd: of each coefficient. The true ones have sd 1.

    Returns:
        An `Example`: the problem, the true parameters and the model.
    """
    check_count("grid", grid, 10)
    truth_key, points_key, noise_key = jax.random.split(key, 3)
    truth = np.asarray(jax.random.normal(truth_key, (max(256, modes),)))
    pressure = eqx.filter_jit(Darcy(grid, truth.size))(truth)
    points = jax.random.choice(points_key, grid**2, (50,), False, pressure / pressure.sum())
    y = pressure[points] + 0.005 * jax.random.normal(noise_key, (50,))
    model = Darcy(grid, modes, points)
    problem = Problem(model, Normal(np.zeros(modes), prior_sd), y, noise_sd=0.005)
    return Example(problem, truth[:modes], model)
