"""How far the emulator's remaining uncertainty could move the posterior."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cesjax.compiling.kernels import quick_jit
from cesjax.densities.emulated import EmulatedPosterior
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
    emulator, prior = density.emulator, density.emulator.prior
    pull = jax.vmap(lambda u: jax.grad(density.log_likelihood_of)(*density.split(u)))(draws)
    inputs = jax.vmap(lambda u: emulator.regression.inputs(prior, u[: prior.size]))(draws)

    def spread(values: Array) -> Array:
        weights = (values - values.mean())[:, None] * pull / len(draws)
        return jnp.sqrt(emulator.regression.variance_of_sum(inputs, weights))

    return jax.vmap(spread)(statistics)
