"""The linear model, whose posterior is known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cesjax._base.precision import in_float64
from cesjax._base.tracing import Array, Jittable
from cesjax.likelihoods.problem import Problem
from cesjax.models.base import Example
from cesjax.priors.distributions import Normal

__all__ = ["Linear", "example"]


class Linear(Jittable):
    """G(θ) = matrix θ.

    Args:
        matrix: shape (d, p).
    """

    matrix: Float[Array, "d p"]

    def __call__(self, theta: Float[Array, " p"]) -> Float[Array, " d"]:
        return jnp.matmul(self.matrix, theta, precision="highest")

    def posterior(
        self, y: Array, noise_cov: Array, prior_mean: Array, prior_cov: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The exact posterior mean and covariance under a Gaussian prior, in float64."""
        matrix = np.asarray(self.matrix, dtype=float)
        weighted = np.linalg.solve(noise_cov, matrix).T
        cov = np.linalg.inv(weighted @ matrix + np.linalg.inv(prior_cov))
        return prior_mean + cov @ weighted @ (np.asarray(y) - matrix @ prior_mean), cov


@in_float64
def example(key: Array) -> Example:
    """Two parameters, ten outputs with correlated rows, noise sd 0.1 and prior N(0, 10² I).

    Args:
        key: draws the matrix and the data.

    Returns:
        An `Example`: the problem, the true parameters and the model.
    """
    normal = np.asarray(jax.random.normal(key, (10, 3)))
    model = Linear(normal[:, :2] @ np.linalg.cholesky([[1, -0.9], [-0.9, 1]]).T)
    truth = np.array([-1.0, 2.0])
    y = model.matrix @ truth + 0.1 * normal[:, 2]
    return Example(Problem(model, Normal(np.zeros(2), 10.0), y, noise_sd=0.1), truth, model)
