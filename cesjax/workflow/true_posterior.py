"""The posterior density on the simulator itself: the gold standard."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from cesjax.problem.data import Data
from cesjax.problem.failures import check_output
from cesjax.problem.prior import Prior
from cesjax.problem.simulators import Simulator


class TruePosterior(eqx.Module):
    """Each evaluation is a run.

    A random or stateful simulator gets a key made from the position's bits. So every proposal
    sees fresh noise, while a chain keeps the value it has: the paper's misfit Φ_T.
    """

    simulator: Simulator
    prior: Prior
    data: Data
    key: Array

    def __call__(self, latent: Array) -> Array:
        parameters, levels = jnp.split(latent, [self.prior.size])
        words = jax.lax.bitcast_convert_type(parameters, jnp.uint32)
        init_key, run_key = jax.random.split(jax.random.fold_in(self.key, words.sum()))
        state = self.simulator.initial_state(init_key)
        output, _ = self.simulator(run_key, self.prior.to_physical(parameters), state)
        check_output(output.shape, output.dtype, self.data.y.shape)
        squares = self.data.squares(self.data.residuals(output))
        log_likelihood = self.data.log_likelihood(squares, self.data.inflation(levels))
        return log_likelihood + jax.scipy.stats.norm.logpdf(latent).sum()
