"""Tuning a proposal's scale and shape from all the chains at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cesjax.problem.arrays import PyTree
from cesjax.samplers.chains import Transition, advance, covariance_factor

WINDOWS = 5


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

    def window(carry: PyTree, inputs: tuple[Array, Array]) -> tuple[PyTree, None]:
        (states, factor), (key, is_last) = carry, inputs

        def step(carry: PyTree, key: Array) -> tuple[PyTree, PyTree]:
            states, log_scale = carry
            states, rate = advance(key, transition_for(jnp.exp(log_scale) * factor), states)
            if acceptance is not None:
                log_scale += 0.3 * (rate - acceptance)
            return (states, log_scale), (states.position, log_scale)

        keys = jax.random.split(key, -(-steps // WINDOWS))
        (states, _), (path, log_scales) = jax.lax.scan(step, (states, jnp.zeros(())), keys)
        if acceptance is None:
            return (states, factor), None
        half = len(keys) // 2
        scaled = factor * jnp.exp(log_scales[half:].mean())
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
