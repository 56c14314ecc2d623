"""Tuning a proposal's scale and shape from all the chains at once.

blackjax's dual averaging tunes the scale. Its `window_adaptation` serves only Hamiltonian kernels,
and each chain by itself, so the windows that pool the chains' covariance are our own.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cesjax.samplers.chains import Transition, advance, covariance_factor
from cesjax.samplers.deferred import step_size
from cesjax.tracing.types import PyTree

WINDOWS = 5
_MOST_LOG_SCALE = 30  # a window changes the scale by no more, even if all is accepted


def warm_up(
    key: Array,
    transition_for: Callable[[Array], Transition],
    states: PyTree,
    factor: Array,
    steps: int,
    acceptance: float | None,
    standard_factor: float | None = None,
) -> tuple[PyTree, Array]:
    """Run `steps` steps of `transition_for(factor)`; return the states and the tuned factor.

    At every step its scale moves towards the rate of `acceptance`, if one is given. Given also the
    best factor for a standard normal target, its shape follows the chains' covariance at the end
    of every window but the last.
    """
    if steps == 0:  # the loops would still be compiled
        return states, factor
    begin, tune, final = step_size.dual_averaging_adaptation(acceptance or 0.0)

    def window(carry: PyTree, inputs: tuple[Array, Array]) -> tuple[PyTree, None]:
        (states, factor), (key, is_last) = carry, inputs

        def step(carry: PyTree, key: Array) -> tuple[PyTree, PyTree]:
            states, tuner = carry
            scale = jnp.exp(jnp.minimum(tuner.log_step_size, _MOST_LOG_SCALE))
            states, rate = advance(key, transition_for(scale * factor), states)
            return (states, tuner if acceptance is None else tune(tuner, rate)), states.position

        keys = jax.random.split(key, -(-steps // WINDOWS))
        (states, tuner), path = jax.lax.scan(step, (states, begin(jnp.ones(()))), keys)
        if acceptance is None:
            return (states, factor), None
        half = len(keys) // 2
        scaled = factor * jnp.minimum(final(tuner), jnp.exp(_MOST_LOG_SCALE))
        if standard_factor is None:
            return (states, scaled), None
        # Blending in the proposal keeps every direction open if the chains barely moved.
        visited = jnp.concatenate([path[half:].reshape(-1, len(factor)), path[-1, 0] + scaled.T])
        return (
            states,
            jnp.where(is_last, scaled, standard_factor * covariance_factor(visited)),
        ), None

    schedule = jax.random.split(key, WINDOWS), jnp.arange(WINDOWS) == WINDOWS - 1
    return jax.lax.scan(window, (states, factor), schedule)[0]
