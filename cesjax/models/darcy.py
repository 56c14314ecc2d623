"""Darcy flow: a log-normal permeability, inferred from the pressure at a few points."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from cesjax._base.arguments import check_count
from cesjax._base.precision import full_products, in_float64
from cesjax._base.tracing import Array, Jittable, PyTree
from cesjax.likelihoods.problem import Problem
from cesjax.models.base import Example, in_chunks
from cesjax.priors.distributions import Normal

_MOST_UNROLLED = 128  # rows; more take too long to compile

__all__ = ["Darcy", "example", "solve_pressure"]

_NODES_IN_CACHE = 4096


def solve_pressure(
    permeability: Float[Array, "rows columns"],
    source: ArrayLike = 1.0,
    *,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Float[Array, "rows columns"]:
    """The pressure at the nodes of a uniform grid, boundary included; NaN if the solve fails.

    Conjugate gradients, preconditioned by a^(−1/2) Δ⁻¹ a^(−1/2), run until the largest residual
    is `tolerance` times the largest source (1e-8, or 1e-3 in float32). The matrix has a positive
    inverse, so for a constant source this bounds the relative error at every node.

    Args:
        permeability: a, at the nodes.
        source: f, a number or its values at the nodes.
        tolerance: on the residual, as above.
        max_iterations: by default, 50 for each node along a side.

    Returns:
        The pressure, with the shape of `permeability`.
    """
    a = jnp.asarray(permeability, dtype=jnp.result_type(permeability, float))
    if a.ndim != 2 or min(a.shape) < 3:
        raise ValueError(f"The permeability must be a grid of at least 3 × 3, not {a.shape}.")
    eps = jnp.finfo(a.dtype).eps
    if tolerance is None:
        tolerance = 1e-8 if eps < 1e-10 else 1e-3
    limit = 50 * max(a.shape) if max_iterations is None else max_iterations
    f = jnp.broadcast_to(jnp.asarray(source, a.dtype), a.shape)[1:-1, 1:-1]
    target = tolerance * jnp.abs(f).max()
    along_x = (a[1:, 1:-1] + a[:-1, 1:-1]) / 2 * (a.shape[0] - 1) ** 2
    along_y = (a[1:-1, 1:] + a[1:-1, :-1]) / 2 * (a.shape[1] - 1) ** 2
    scale = jax.lax.rsqrt(a[1:-1, 1:-1])
    inward = scale / (scale.max() * jnp.abs(f).max())  # keeps float32 in range

    def operator(p: Array) -> Array:
        padded = jnp.pad(p, 1)
        return (
            along_x[:-1] * (p - padded[:-2, 1:-1])
            + along_x[1:] * (p - padded[2:, 1:-1])
            + along_y[:, :-1] * (p - padded[1:-1, :-2])
            + along_y[:, 1:] * (p - padded[1:-1, 2:])
        )

    def iterate(carry: PyTree) -> PyTree:
        count, p, residual, direction, previous = carry
        # The preconditioner only sets the direction, so float32 serves, at twice the speed.
        rough = (inward * residual).astype(jnp.float32)
        smoothed = scale * _inverse_laplacian(rough)
        energy = _total(residual * smoothed)
        direction = smoothed + energy / previous * direction
        image = operator(direction)
        step = energy / _total(direction * image)
        return count + 1, p + step * direction, residual - step * image, direction, energy

    def unfinished(carry: PyTree) -> Array:
        # A sum is four times faster than a maximum.
        return (carry[0] < limit) & (_total(jnp.maximum(jnp.abs(carry[2]) - target, 0)) > 0)

    zero = jnp.zeros_like(f)
    start = (jnp.asarray(0), zero, f, zero, jnp.ones((), a.dtype))
    p = jax.lax.while_loop(unfinished, iterate, start)[1]

    # The recurrence drifts from the true residual, which itself cannot fall below rounding.
    diagonal = along_x[:-1] + along_x[1:] + along_y[:, :-1] + along_y[:, 1:]
    allowed = jnp.minimum(2 * target + 50 * eps * diagonal * jnp.abs(p), 100 * target)
    converged = jnp.all(jnp.abs(f - operator(p)) <= allowed) & jnp.all(a > 0)
    return jnp.where(converged, jnp.pad(p, 1), jnp.nan)


def _total(x: Array) -> Array:
    """The sum. On a CPU, XLA sums one number at a time, but adds rows in vectors."""

    def by_rows(x: Array) -> Array:
        return (sum(x[1:], x[0]) if len(x) <= _MOST_UNROLLED else x).sum()

    return jax.lax.platform_dependent(x, cpu=by_rows, default=jnp.sum)


@full_products
def _inverse_laplacian(x: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
    """Solve −Δp = x at the inner nodes, by sine transforms in float32.

    Every other sine is even about the middle row, and the rest are odd. Transforming those two
    parts of x apart halves the products.
    """
    (rows, columns), half = x.shape, (len(x) + 1) // 2
    (down, rates_down), (across, rates_across) = _sine_basis(rows), _sine_basis(columns)
    across, rates_across = _whole_vectors(across), _whole_vectors(rates_across, "edge")
    x = jnp.pad(x, [(0, 0), (0, len(across) - columns)])
    repeats = np.where(np.arange(half) < rows // 2, 1, 2).astype(np.float32)  # of a middle row

    def solved(part: Array, parity: int) -> Array:
        sines, rates = down[parity::2, :half], rates_down[parity::2]
        forward, backward = _whole_vectors(sines / repeats), _whole_vectors(sines.T)
        gains = 1 / (_whole_vectors(rates, "edge")[:, None] + rates_across)
        part = jnp.pad(part, [(0, len(backward) - half), (0, 0)])
        return backward @ ((forward @ part @ across * gains) @ across)

    top, bottom = x[:half], x[::-1][:half]
    even, odd = solved(top + bottom, 0), solved(top - bottom, 1)
    return jnp.vstack([(even + odd)[:half], (even - odd)[: rows // 2][::-1]])[:, :columns]


def _sine_basis(inner: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of the 1-D −Δ, as a symmetric orthogonal matrix; and its eigenvalues."""
    cells, k = inner + 1, np.arange(1, inner + 1)
    sines = np.sqrt(2 / cells) * np.sin(np.pi * np.outer(k, k) / cells)
    rates = (2 * cells * np.sin(np.pi * k / (2 * cells))) ** 2
    return sines.astype(np.float32), rates.astype(np.float32)


def _whole_vectors(x: np.ndarray, mode: Any = "constant") -> np.ndarray:
    """Pad x to whole vectors of the processor, for which matrix products are faster."""
    return np.pad(x, [(0, -size % 8) for size in x.shape], mode)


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

    cosines: Float[Array, "wavenumbers grid"]
    wavenumbers: Float[Array, "modes 2"]
    weights: Float[Array, " modes"]
    points: Int[Array, " points"]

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

    def _spectrum(self, theta: Array) -> Array:
        spectrum = jnp.zeros((len(self.cosines),) * 2, jnp.result_type(theta, float))
        return spectrum.at[tuple(self.wavenumbers.T)].set(theta * self.weights)

    def permeability(self, theta: Float[Array, " modes"]) -> Float[Array, "grid grid"]:
        return _permeability(self._spectrum(theta), self.cosines)

    def pressure(self, theta: Float[Array, " modes"]) -> Float[Array, "grid grid"]:
        """The pressure on the whole grid; NaN if the solve did not converge."""
        chunk = max(1, _NODES_IN_CACHE // self.cosines.shape[1] ** 2)
        solve = in_chunks(lambda *field: solve_pressure(_permeability(*field)), chunk)
        return solve(self._spectrum(theta), jnp.asarray(self.cosines))

    def __call__(self, theta: Float[Array, " modes"]) -> Float[Array, " points"]:
        return self.pressure(theta).ravel()[self.points]


@full_products
def _permeability(spectrum: Array, cosines: Array) -> Array:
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
