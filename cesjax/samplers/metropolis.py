"""Metropolis samplers that need no gradient: a random walk, and preconditioned Crank–Nicolson."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from cesjax._base.arguments import check_choice, check_count
from cesjax._base.compiling import quick_jit
from cesjax._base.random import normal
from cesjax._base.tracing import Array, PyTree
from cesjax.samplers.chains import (
    WINDOWS,
    Chains,
    LogDensity,
    Sampler,
    Transition,
    covariance_factor,
    guarded,
    random_walk,
    record,
    sampling,
    starting_points,
    warm_up,
)

# The best for a Gaussian in a few dimensions or more (Roberts, Gelman and Gilks, 1997).
_ACCEPTANCE = 0.27
_GAUSSIAN_STEP = 2.38  # over √p

_PCN_ACCEPTANCE = 0.3  # as for a random walk, which this becomes when β is small


class RandomWalk(Sampler):
    """Chains start at members of the ensemble and propose u + step ξ, with ξ ~ N(0, C).

    This is the random-walk Metropolis sampler of Cleary et al. (2021).

    Args:
        step_size: the first step. With `adapt=False`, one is the paper's proposal.
        adapt: during warm-up, tune the step and replace the ensemble's covariance C by the
            chains' own. An ensemble from EKI has collapsed, and needs this.
        warmup: steps of each chain that are thrown away.
    """

    step_size: float = eqx.field(static=True, default=1.0)
    adapt: bool = eqx.field(static=True, default=True)
    warmup: int = eqx.field(static=True, default=1000)

    def __check_init__(self) -> None:
        check_count("warmup", self.warmup, 10 * WINDOWS if self.adapt else 0)
        if not 0 < self.step_size < float("inf"):
            raise ValueError(f"step_size must be positive and finite, not {self.step_size}.")

    @sampling
    @quick_jit()
    def run(
        self,
        key: Array,
        log_density: LogDensity,
        ensemble: Float[Array, "members p"],
        *,
        chains: int,
        draws: int,
        thin: int | Array = 1,
    ) -> Chains:
        start_key, warmup_key, draw_key = jax.random.split(key, 3)
        log_density = guarded(log_density)
        starts = starting_points(start_key, log_density, ensemble, chains)
        states = jax.vmap(lambda u: random_walk.init(u, log_density))(starts)
        factor = self.step_size * covariance_factor(ensemble)
        transition_for = functools.partial(_metropolis, log_density)
        tuning = (_ACCEPTANCE, _GAUSSIAN_STEP / len(factor) ** 0.5) if self.adapt else (None, None)
        states, factor = warm_up(warmup_key, transition_for, states, factor, self.warmup, *tuning)
        return record(draw_key, transition_for(factor), states, draws, thin)


def _metropolis(log_density: LogDensity, factor: Array) -> Transition:
    kernel = random_walk.build_additive_step()

    def proposal(key: Array, position: Array) -> Array:
        return factor @ normal(key, position.shape)

    def transition(key: Array, state: PyTree) -> tuple[PyTree, Array]:
        state, info = kernel(key, state, log_density, proposal)
        return state, info.acceptance_rate

    return transition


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
        ensemble: Float[Array, "members p"],
        *,
        chains: int,
        draws: int,
        thin: int | Array = 1,
    ) -> Chains:
        start_key, warmup_key, draw_key = jax.random.split(key, 3)
        log_density, size = guarded(log_density), ensemble.shape[1]
        if self.reference == "ensemble":
            mean, factor = ensemble.mean(axis=0), covariance_factor(ensemble)
        else:
            mean, factor = jnp.zeros(size), jnp.eye(size)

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
            warmup_key, transition_for, states, jnp.ones(()), self.warmup, _PCN_ACCEPTANCE
        )
        result = record(draw_key, transition_for(scale), states, draws, thin)
        return result._replace(positions=mean + result.positions @ factor.T)
