"""Weighted linear regression, which other emulators take out of the runs first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from cesjax.emulators.regression import TrainingSet

MEANS = ("zero", "linear")
_LEAST_LOG_WEIGHT = -12  # remote runs still fix the directions that near ones do not span


def mean_basis(mean: str, x: Array) -> Array:
    """A constant and the inputs for a "linear" mean; nothing for a "zero" one."""
    if mean == "zero":
        return x[..., :0]
    return jnp.concatenate([jnp.ones_like(x[..., :1]), x], axis=-1)


class LeastSquares(NamedTuple):
    """W H = Q R, where H holds a constant and the inputs, and W the runs' weights."""

    weights: Array
    orthogonal: Array  # Q
    inverse: Array  # R⁻¹

    def coefficients(self, targets: Float[Array, "n k"]) -> Float[Array, "terms k"]:
        """The coefficients (1 + p, k) of the constant, and then of each input."""
        return self.inverse @ (self.orthogonal.T @ (self.weights[:, None] * targets))

    @property
    def leverage(self) -> Array:
        return jnp.sum(self.orthogonal**2, axis=1, keepdims=True)


def least_squares(inputs: Float[Array, "n p"], weights: Float[Array, " n"]) -> LeastSquares:
    orthogonal, triangle = jnp.linalg.qr(weights[:, None] * mean_basis("linear", inputs))
    return LeastSquares(weights, orthogonal, solve_triangular(triangle, jnp.eye(len(triangle))))


def linear_weights(training: TrainingSet) -> Array:
    """The runs' weights in a linear fit, whose error grows as the distance squared."""
    if training.remoteness is None:
        return training.rows.astype(float)
    return training.rows * jnp.exp(jnp.maximum(-2 * training.remoteness, _LEAST_LOG_WEIGHT))
