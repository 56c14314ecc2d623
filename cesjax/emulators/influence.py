"""How far the emulator's remaining uncertainty could move the posterior."""

import jax
import jax.numpy as jnp
from jax import Array

from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.problem.arrays import AnyArray
from cesjax.problem.compiling import quick_jit


@quick_jit(unoptimised_up_to=256)
def influence(density: EmulatedPosterior, draws: AnyArray, statistics: AnyArray) -> Array:
    """The standard deviation that the emulator's uncertainty gives each statistic's mean.

    An error δ in the emulator changes the log likelihood by −r·δ to first order, where r is the
    residual over its variance, and so the mean of a statistic s by −Cov(s, r·δ). `statistics`
    has a row of values at `draws` for each statistic.
    """
    emulator = density.emulator
    residual, variance, inflation = jax.vmap(density.moments)(draws)
    pull = residual / (jax.vmap(density.noise_variance)(inflation) + variance)
    inputs = jax.vmap(emulator.prior.features)(draws[:, : emulator.prior.size])

    def spread(values: Array) -> Array:
        weights = (values - values.mean())[:, None] * pull / len(draws)
        return jnp.sqrt(emulator.regression.variance_of_sum(inputs, weights))

    return jax.vmap(spread)(statistics)
