"""Random-walk Metropolis, preconditioned by the ensemble."""

import equinox as eqx
import jax
import jax.numpy as jnp
from blackjax.mcmc import random_walk
from jax import Array

from cesjax.problem.arrays import PyTree, check_count
from cesjax.samplers.chains import (
    Chains,
    LogDensity,
    Sampler,
    Transition,
    advance,
    covariance_factor,
    guarded,
    record,
    starting_points,
)

_WINDOWS = 5
_TARGET_ACCEPTANCE = 0.27


class RandomWalk(Sampler):
    """Chains start at members of the ensemble and propose u + step ξ, with ξ ~ N(0, C).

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
        check_count("warmup", self.warmup, 10 * _WINDOWS if self.adapt else 0)
        if not 0 < self.step_size < float("inf"):
            raise ValueError(f"step_size must be positive and finite, not {self.step_size}.")

    def run(
        self,
        key: Array,
        log_density: LogDensity,
        ensemble: Array,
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

        def window(carry: PyTree, inputs: tuple[Array, Array]) -> tuple[PyTree, None]:
            (states, factor), (key, is_last) = carry, inputs

            def step(carry: PyTree, key: Array) -> tuple[PyTree, tuple[Array, Array]]:
                states, log_step = carry
                states, rate = advance(
                    key, metropolis(log_density, jnp.exp(log_step) * factor), states
                )
                log_step += self.adapt * 0.3 * (rate - _TARGET_ACCEPTANCE)
                return (states, log_step), (states.position, log_step)

            keys = jax.random.split(key, max(self.warmup // _WINDOWS, 2))
            (states, _), (path, log_steps) = jax.lax.scan(step, (states, jnp.zeros(())), keys)
            if self.adapt:
                half, size = len(keys) // 2, len(factor)
                factor *= jnp.exp(log_steps[half:].mean())
                # Blending in the proposal keeps every direction open if the chains barely moved.
                visited = jnp.concatenate([path[half:].reshape(-1, size), path[-1, 0] + factor.T])
                factor = jnp.where(is_last, factor, 2.38 / size**0.5 * covariance_factor(visited))
            return (states, factor), None

        schedule = jax.random.split(warmup_key, _WINDOWS), jnp.arange(_WINDOWS) == _WINDOWS - 1
        (states, factor), _ = jax.lax.scan(window, (states, factor), schedule)
        return record(draw_key, metropolis(log_density, factor), states, draws, thin)


def metropolis(log_density: LogDensity, factor: Array) -> Transition:
    kernel, proposal = random_walk.build_additive_step(), random_walk.normal(factor)

    def transition(key: Array, state: PyTree) -> tuple[PyTree, Array]:
        state, info = kernel(key, state, log_density, proposal)
        return state, info.acceptance_rate

    return transition
