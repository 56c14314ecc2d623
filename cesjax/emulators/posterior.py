"""The posterior density with an emulator in place of the simulator."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from cesjax.emulators.emulator import Emulator
from cesjax.problem.arrays import AnyArray, Jittable, require_float64
from cesjax.problem.data import Data
from cesjax.problem.validation import check_choice

MISFITS = ("latent", "total", "mean", "gp")


class EmulatedPosterior(Jittable):
    """The log density, up to the evidence, of latent parameters followed by any noise levels.

    The likelihood is Gaussian about the emulator's mean. `misfit` chooses its covariance:

    - "latent": the data's noise plus the emulator's latent variance;
    - "total": the same plus its fitted white noise (the paper's Φ_GP with both noises);
    - "mean": the data's noise alone (Φ_m);
    - "gp": the emulator's latent variance and white noise alone (Φ_GP).

    The latent variance, summed over the whitened components, saturates at `most_variance`.
    Without a limit, a vast region that the emulator knows nothing about can outweigh a narrow
    posterior that it knows well.

    The part of the data outside the span of the components does not depend on the parameters,
    so it is summed once and an evaluation costs nothing in the number of outputs.
    """

    emulator: Emulator
    data: Data
    target: AnyArray  # (k,): the data's components
    outside: AnyArray  # each group's squares outside the components
    membership: AnyArray  # (k, groups); rows of zeros are padding
    coupling: AnyArray  # (k, k): the components' noise covariance, or None if it is the identity
    counted: AnyArray  # one or zero for the data's noise, the latent variance and the white noise
    most_variance: AnyArray

    def __init__(
        self, emulator: Emulator, data: Data, misfit: str = "latent", most_variance: float = np.inf
    ) -> None:
        check_choice("misfit", misfit, MISFITS)
        if misfit == "gp" and data.level_prior is not None:
            raise ValueError(
                "The misfit 'gp' ignores the data's noise, so it cannot infer its level."
            )
        self.emulator, self.data, self.most_variance = emulator, data, np.asarray(most_variance)
        axes = data.noise.whiten(np.asarray(emulator.loadings))
        used = axes.any(axis=1)
        residual = -data.residuals(np.asarray(emulator.offset))
        gram = axes @ axes.T + np.diag(~used)
        self.target = np.linalg.solve(gram, axes @ residual)
        self.outside = data.scatter + np.bincount(data.groups, (residual - self.target @ axes) ** 2)
        self.membership = (axes != 0) @ np.eye(data.scatter.size)[data.groups] > 0
        if (self.membership.sum(axis=1) > 1).any():
            raise ValueError("The emulator was fitted with other noise_groups. Fit it again.")
        orthonormal = np.allclose(gram, np.eye(len(gram)), atol=1e-8)
        self.coupling = None if orthonormal else np.linalg.inv(gram)
        self.counted = np.array(
            [misfit != "gp", misfit != "mean", misfit in ("total", "gp")], float
        )

    def moments(self, latent: Array) -> tuple[Array, Array, Array]:
        """The components' residuals and emulator variances, and the groups' inflation."""
        size = self.emulator.prior.size
        mean, variance = self.emulator.components(latent[:size])
        white = self.emulator.regression.white_variance
        used = self.membership.any(axis=1)
        variance = self.counted[1] * variance + self.counted[2] * white
        return used * (mean - self.target), used * variance, self.data.inflation(latent[size:])

    def noise_variance(self, inflation: Array) -> Array:
        """The data's noise variance in each component; one for padding."""
        used = self.membership.any(axis=1)
        return jnp.where(used, self.counted[0] * (self.membership @ inflation), 1)

    def log_likelihood(self, latent: Array) -> Array:
        residual, variance, inflation = self.moments(latent)
        noise = self.noise_variance(inflation)
        variance /= 1 + variance.sum() / self.most_variance
        if self.coupling is None:
            misfit = jnp.sum(residual**2 / (noise + variance) + jnp.log(noise + variance))
        else:
            factor = jnp.linalg.cholesky(self.coupling * noise + jnp.diag(variance))
            misfit = jnp.sum(solve_triangular(factor, residual, lower=True) ** 2)
            misfit += 2 * jnp.log(jnp.diag(factor)).sum() - jnp.linalg.slogdet(self.coupling)[1]
        # The data's own normaliser already has the noise's determinant in these components.
        misfit -= self.membership.sum(axis=0) @ jnp.log(inflation)
        return self.data.log_likelihood(self.outside, inflation) - misfit / 2

    def __call__(self, latent: Array) -> Array:
        require_float64("An emulated density")
        return self.log_likelihood(latent) + jax.scipy.stats.norm.logpdf(latent).sum()
