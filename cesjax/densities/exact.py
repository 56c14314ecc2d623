"""The posterior density on the simulator itself: the gold standard."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cesjax.likelihoods.likelihood import Likelihood
from cesjax.priors.prior import Prior
from cesjax.priors.region import Region, log_prior
from cesjax.problem.outputs import check_output
from cesjax.problem.simulators import Simulator


class TruePosterior(eqx.Module):
    """The log posterior density, of which each evaluation is a run.

    A random or stateful simulator gets a key made from the position's bits. So every proposal
    sees fresh noise, while a chain keeps the value it has: the paper's misfit Φ_T.
    """

    simulator: Simulator
    prior: Prior
    likelihood: Likelihood
    key: Array
    region: Region | None = None

    def __call__(self, latent: Float[Array, " unknowns"]) -> Float[Array, ""]:
        parameters, nuisance = jnp.split(latent, [self.prior.size])
        if self.region is not None:  # under `vmap` a run cannot be skipped, so another is made
            parameters = self.region.or_example(parameters)
        words = jax.lax.bitcast_convert_type(parameters, jnp.uint32)
        init_key, run_key = jax.random.split(jax.random.fold_in(self.key, words.sum()))
        state = self.simulator.initial_state(init_key)
        physical = self.prior.member(self.prior.from_normal(parameters))
        output, _ = self.simulator.or_nan(run_key, physical, state)
        check_output(output.shape, output.dtype, (self.likelihood.size,))
        log_likelihood = self.likelihood.log_prob(output, nuisance)
        return log_likelihood + log_prior(self.region, latent)
