"""How far the emulator's remaining uncertainty could move the posterior."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cesjax.compiling.kernels import quick_jit
from cesjax.densities.emulated import EmulatedPosterior
from cesjax.emulators import Emulator
from cesjax.tracing.types import AnyArray


@quick_jit(unoptimised_up_to=256, fetch=True)
def influence(
    density: EmulatedPosterior,
    draws: Float[AnyArray, "n unknowns"],
    statistics: Float[AnyArray, "s n"],
) -> Float[Array, " s"]:
    """The standard deviation that the emulator's uncertainty gives each statistic's mean.

    An error δ in the components changes the log likelihood by g·δ to first order, where g is its
    gradient in them, and so the mean of a statistic s by Cov(s, g·δ). `statistics` has a row of
    values at `draws` for each statistic.
    """
    centred = statistics - statistics.mean(axis=1, keepdims=True)
    weights = centred[..., None] * pulls(density, draws) / len(draws)
    return spread_of_sums(density.emulator, draws[:, : density.emulator.prior.size], weights)


@quick_jit(unoptimised_up_to=512, fetch=True)
def pulls(density: EmulatedPosterior, draws: Float[AnyArray, "n unknowns"]) -> Float[Array, "n k"]:
    """The gradient of the log likelihood in the components, at each draw."""
    return jax.vmap(lambda u: jax.grad(density.log_likelihood_of)(*density.split(u)))(draws)


@quick_jit(unoptimised_up_to=256, fetch=True)
def spread_of_sums(
    emulator: Emulator, latent: Float[AnyArray, "n p"], weights: Float[AnyArray, "s n k"]
) -> Float[Array, " s"]:
    """The standard deviation of each weighted sum of the emulator's errors at these points."""
    regression = emulator.regression
    inputs = jax.vmap(lambda u: regression.inputs(emulator.prior, u))(latent)
    return jnp.sqrt(jax.vmap(regression.variance_of_sum, (None, 0))(inputs, weights))
