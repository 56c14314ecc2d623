"""The posterior density with an emulator in place of the simulator."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from cesjax._base.arguments import check_choice
from cesjax._base.compiling import quick_jit
from cesjax._base.precision import full_products
from cesjax._base.sealing import sealed
from cesjax._base.tracing import Array, Jittable, PyTree, namespace
from cesjax.emulators import Emulator
from cesjax.emulators.synthetic import RunDistribution
from cesjax.likelihoods.gaussian import GaussianLikelihood
from cesjax.likelihoods.likelihood import Likelihood
from cesjax.priors.region import Region, log_prior
from cesjax.stages.projection import Projection, Shift, find_shift

MISFITS = ("constant", "mean", "latent", "total", "gp")
_MOST_SHIFTED = 5000  # outputs; with more, only a projection is quick enough


class EmulatedPosterior(Jittable):
    """The log density, up to the evidence, of latent parameters followed by any nuisance ones."""

    emulator: Emulator
    likelihood: Likelihood
    region: Region | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def log_likelihood_of(
        self, mean: Float[Array, " k"], variance: Float[Array, " k"], nuisance: Array
    ) -> Float[Array, ""]:
        """The log likelihood, from the components' means and latent variances."""

    def split(self, latent: Array) -> tuple[Array, Array, Array]:
        """The components' mean and variance, and the nuisance, at one latent vector."""
        size = self.emulator.prior.size
        mean, variance = self.emulator.components(latent[:size])
        return mean, variance * self.emulator.loadings.any(axis=1), latent[size:]

    def log_likelihood(self, latent: Float[Array, " unknowns"]) -> Float[Array, ""]:
        return self.log_likelihood_of(*self.split(latent))

    @full_products
    def __call__(self, latent: Float[Array, " unknowns"]) -> Float[Array, ""]:
        return self.log_likelihood(latent) + log_prior(self.region, latent)


class ConstantErrorPosterior(EmulatedPosterior):
    """A posterior whose likelihood is widened by a constant emulator error.

    An error that grew away from the runs would raise the likelihood there whenever the model
    misfits the data, and so draw the chains to where the emulator knows least. Here the local
    variance can only count against a point, by `variance_penalty` times half its sum over the
    components: the term by which the expected log likelihood falls short of that at the mean.
    """

    variance_penalty: Float[Array, ""] | None  # or None, which saves working out the variance

    def log_likelihood_of(
        self, mean: Float[Array, " k"], variance: Float[Array, " k"], nuisance: Array
    ) -> Float[Array, ""]:
        value = self.widened(mean, nuisance)
        return (
            value
            if self.variance_penalty is None
            else value - self.variance_penalty * variance.sum() / 2
        )

    @abc.abstractmethod
    def widened(self, mean: Float[Array, " k"], nuisance: Array) -> Float[Array, ""]:
        """The log likelihood of these components, allowing for the constant error."""

    @abc.abstractmethod
    def residuals(self, mean: Array, nuisance: Array) -> Array:
        """Residuals for Gauss–Newton steps: their slopes J make JᵀJ the curvature of −`widened`."""

    def score(self, latent: Float[Array, " unknowns"]) -> Float[Array, " k"]:
        """The gradient g of `widened` in the components.

        Given the data, an emulator error of covariance C has the mean C g.
        """
        mean, _, nuisance = self.split(latent)
        return jax.grad(self.widened)(mean, nuisance)

    @quick_jit(unoptimised_up_to=256, fetch=True)
    def curvature(self, latent: Float[Array, " unknowns"]) -> Float[Array, "k k"]:
        """The curvature P of −`widened`. Given the data, the error's covariance is C − C P C."""
        mean, _, nuisance = self.split(latent)
        slopes = jax.jacfwd(self.residuals)(mean, nuisance)
        return slopes.T @ slopes


class GaussianErrorPosterior(ConstantErrorPosterior):
    """The posterior under Gaussian noise, with the error's covariance added to it."""

    likelihood: GaussianLikelihood
    projection: Projection

    @property
    def workload(self) -> PyTree:
        """The arrays that one evaluation reads, by which `quick_jit` sizes its effort."""
        return self.emulator.regression, self.projection

    def widened(self, mean: Float[Array, " k"], nuisance: Array) -> Float[Array, ""]:
        inside, outside = self.projection.split(self.emulator, self.likelihood, mean)
        scale, error = self.likelihood.noise_scale(nuisance), self.projection.error
        misfit = inside**2 / (scale[:, None] + error) + jnp.log1p(error / scale[:, None])
        return self.likelihood.log_prob_of_squares(outside, scale) - misfit.sum() / 2

    def residuals(self, mean: Array, nuisance: Array) -> Array:
        likelihood, axes = self.likelihood, self.projection.axes
        inside, _ = self.projection.split(self.emulator, likelihood, mean)
        scale = likelihood.noise_scale(nuisance)
        widened = (inside / jnp.sqrt(scale[:, None] + self.projection.error)).ravel()
        if axes is None:
            return widened
        left = likelihood.residuals(self.emulator.outputs(mean))
        left -= jnp.einsum("gk,gkd->d", inside, axes)
        return jnp.concatenate([widened, left / jnp.sqrt(likelihood.membership @ scale)])


class ShiftedPosterior(ConstantErrorPosterior):
    """The posterior under any other likelihood, with the error integrated out by `Shift`."""

    shift: Shift

    def widened(self, mean: Float[Array, " k"], nuisance: Array) -> Float[Array, ""]:
        def plain(components: Array) -> Array:
            return self.likelihood.log_prob(self.emulator.outputs(components), nuisance)

        slope = jax.grad(plain)(mean) if self.likelihood.is_flat_topped else None
        precision = self.shift.precision(self.likelihood, nuisance)
        shifted, cost = self.shift.most_likely(mean, precision, slope)
        return plain(shifted) - cost

    def residuals(self, mean: Array, nuisance: Array) -> Array:
        precision = self.shift.precision(self.likelihood, nuisance)
        return mean @ self.shift.slopes / jnp.sqrt(1 / precision + self.shift.error)


class LocalErrorPosterior(EmulatedPosterior):
    """The paper's misfits, whose covariance holds the emulator's variance at each point."""

    likelihood: GaussianLikelihood
    projection: Projection
    with_noise: bool = eqx.field(static=True)
    with_white: bool = eqx.field(static=True)

    def log_likelihood_of(
        self, mean: Float[Array, " k"], variance: Float[Array, " k"], nuisance: Array
    ) -> Float[Array, ""]:
        inside, outside = self.projection.split(self.emulator, self.likelihood, mean)
        scale = self.likelihood.noise_scale(nuisance)
        variance += self.with_white * self.emulator.regression.white_variance
        slopes = jnp.hstack(list(self.projection.slopes))
        # In units of the noise, whose determinant the likelihood's own normaliser has.
        sd = jnp.sqrt(jnp.repeat(scale, inside.shape[1]))
        noise, inside = jnp.where(slopes.any(axis=0), self.with_noise, 1.0), inside.ravel() / sd
        if self.projection.diagonal:
            total = noise + variance * (slopes.diagonal() / sd) ** 2
            misfit = jnp.sum(inside**2 / total + jnp.log(total))
        else:
            factor = sealed(jnp.linalg.cholesky)(
                jnp.diag(noise) + (slopes / sd).T * variance @ (slopes / sd)
            )
            misfit = jnp.sum(sealed(solve_triangular)(factor, inside, lower=True) ** 2)
            misfit += 2 * jnp.log(factor.diagonal()).sum()
        return self.likelihood.log_prob_of_squares(outside, scale) - misfit / 2


def emulated_posterior(
    emulator: Emulator, likelihood: Likelihood, misfit: str
) -> EmulatedPosterior:
    """The density that `sample` draws from under this `misfit`."""
    check_choice("misfit", misfit, MISFITS)
    if misfit in ("constant", "mean"):
        return with_constant_error(emulator, likelihood, emulator.error * (misfit == "constant"))
    if not isinstance(likelihood, GaussianLikelihood):
        raise ValueError(f"The misfit {misfit!r} needs plain Gaussian noise. Use 'constant'.")
    if misfit == "gp" and likelihood.nuisance is not None:
        raise ValueError("The misfit 'gp' ignores the data's noise, so it cannot infer its level.")
    projection = Projection(emulator, likelihood)
    return LocalErrorPosterior(emulator, likelihood, projection, misfit != "gp", misfit != "latent")


def with_constant_error(
    emulator: Emulator,
    likelihood: Likelihood,
    error: Array,
    variance_penalty: float | None = None,
) -> ConstantErrorPosterior:
    weight = None if variance_penalty is None else np.asarray(variance_penalty, float)
    # A projection treats each group of outputs apart, and would lose the errors that they share.
    if isinstance(likelihood, GaussianLikelihood) and (
        likelihood.nuisance_size <= 1 or likelihood.size > _MOST_SHIFTED
    ):
        projection = Projection(emulator, likelihood, error)
        return GaussianErrorPosterior(emulator, likelihood, weight, projection)
    return ShiftedPosterior(emulator, likelihood, weight, find_shift(emulator, likelihood, error))


def residuals_about(emulator: Emulator, outputs: Array, components: Array) -> Array:
    """The outputs less the emulator's mean, on its scales; zero if it lacks one or is constant."""
    xp, transform = namespace(emulator, outputs, components), emulator.transform
    values = outputs if transform is None else transform.forward(outputs)
    residuals = values - xp.nan_to_num(emulator.offset) - components @ emulator.loadings
    return xp.where(emulator.loadings.any(axis=0), residuals, 0)


class SyntheticPosterior(ConstantErrorPosterior):
    """The posterior under a synthetic likelihood.

    The distribution of a run depends on the parameters, which are passed in place of the nuisance.
    It is fitted to LOO residuals, so it already holds the emulator's error.
    """

    dist: RunDistribution

    def split(self, latent: Array) -> tuple[Array, Array, Array]:
        return *super().split(latent)[:2], latent

    def _scores(self, mean: Array, latent: Array) -> tuple[Array, Array]:
        observations = self.likelihood.observations
        latent = jnp.broadcast_to(latent, (len(observations), len(latent)))
        return self.dist.scores(residuals_about(self.emulator, observations, mean), latent)

    def widened(self, mean: Array, nuisance: Array) -> Array:
        value, transform = self._scores(mean, nuisance)[1].sum(), self.emulator.transform
        if transform is None:
            return value
        slopes = transform.slope(self.likelihood.observations)
        return value - jnp.log(slopes[:, self.dist.outputs]).sum()

    def residuals(self, mean: Array, nuisance: Array) -> Array:
        return self._scores(mean, nuisance)[0].ravel()
