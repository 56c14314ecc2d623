"""−∇·(a ∇p) = f on the unit square with p = 0 on its boundary, by five-point differences."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from cesjax.tracing.precision import full_products
from cesjax.tracing.types import PyTree

_MOST_UNROLLED = 128  # rows; more take too long to compile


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
