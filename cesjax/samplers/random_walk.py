"""Random-walk Metropolis, preconditioned by the ensemble."""

import functools

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float

from cesjax.arguments.validation import check_count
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

# The best for a Gaussian in a few dimensions or more (Roberts, Gelman and Gilks, 1997).
_ACCEPTANCE = 0.27
_GAUSSIAN_STEP = 2.38  # over √p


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
        ensemble: Float[AnyArray, "members p"],
        *,
        chains: int,
        draws: int,
        thin: int | AnyArray = 1,
    ) -> Chains:
        start_key, warmup_key, draw_key = jax.random.split(quick_key(key), 3)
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
