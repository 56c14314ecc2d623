"""Preconditioned Crank–Nicolson."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from cesjax.arguments.validation import check_choice, check_count
from cesjax.compiling.kernels import quick_jit
from cesjax.randomness.splitmix import normal, quick_key
from cesjax.samplers.chains import (
    Chains,
    LogDensity,
    Sampler,
    Transition,
    covariance_factor,
    guarded,
    record,
    sampling,
    starting_points,
)
from cesjax.samplers.deferred import random_walk
from cesjax.samplers.warmup import WINDOWS, warm_up
from cesjax.tracing.types import AnyArray, PyTree

_ACCEPTANCE = 0.3  # as for a random walk, which this becomes when β is small


class PCN(Sampler):
    """Metropolis with a proposal that leaves a Gaussian N(m, C) invariant (Cotter et al., 2013).

        u* = m + √(1 − β²) (u − m) + β C^(1/2) ξ

    Directions in which the posterior equals that Gaussian cost nothing, however many they are.
    Warm-up tunes β.

    Args:
        reference: the Gaussian is the "prior", or has the mean and covariance of the "ensemble".
            The second suits informative data, and wants many more members than parameters.
        warmup: steps of each chain that are thrown away.
    """

    reference: str = eqx.field(static=True, default="prior")
    warmup: int = eqx.field(static=True, default=500)

    def __check_init__(self) -> None:
        check_choice("reference", self.reference, ("prior", "ensemble"))
        check_count("warmup", self.warmup, 2 * WINDOWS)

    @sampling
    @quick_jit()
    def run(
        self,
        key: Array,
        log_density: LogDensity,
        ensemble: Float[AnyArray, "members p"],
        *,
        chains: int,
        draws: int,
        thin: int | AnyArray = 1,
    ) -> Chains:
        start_key, warmup_key, draw_key = jax.random.split(quick_key(key), 3)
        log_density, size = guarded(log_density), ensemble.shape[1]
        mean, factor = jnp.zeros(size), jnp.eye(size)
        if self.reference == "ensemble":
            mean, factor = ensemble.mean(axis=0), covariance_factor(ensemble)

        # The chains move in z, where the reference is N(0, I), and only the rest is judged.
        def excess(z: Array) -> Array:
            return log_density(mean + factor @ z) + z @ z / 2

        def transition_for(scale: Array) -> Transition:
            def propose(key: Array, z: Array) -> Array:
                return z / jnp.cosh(scale) + jnp.tanh(scale) * normal(key, z.shape)

            def transition(key: Array, state: PyTree) -> tuple[PyTree, Array]:
                state, info = random_walk.build_rmh()(key, state, excess, propose)
                return state, info.acceptance_rate

            return transition

        starts = starting_points(start_key, log_density, ensemble, chains)
        white = solve_triangular(factor, (starts - mean).T, lower=True).T
        states = jax.vmap(lambda z: random_walk.init(z, excess))(white)
        states, scale = warm_up(
            warmup_key, transition_for, states, jnp.ones(()), self.warmup, _ACCEPTANCE
        )
        result = record(draw_key, transition_for(scale), states, draws, thin)
        return result._replace(positions=mean + result.positions @ factor.T)
