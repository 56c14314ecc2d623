"""Minimising by optax: L-BFGS with the stopping rule that it lacks, or a user's own method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from cesjax.solvers.solution import Solution
from cesjax.tracing.types import PyTree

_LONGEST_STEP = 1.0  # the unknowns are logarithms or latent values, so this is far
_SHORTEST_STEP = 0.01  # backtracking below this counts as no progress
_IDLE_STEPS = 3


def minimise(
    objective: Callable[[PyTree], Array], start: PyTree, tolerance: Array | float, evaluations: int
) -> Solution:
    """Minimise by L-BFGS. It has converged once three steps in a row gain less than `tolerance`.

    Backtracking shares the loop with the updates, so the objective is compiled only once.
    """
    flat, unflatten = ravel_pytree(start)
    curvature = optax.scale_by_lbfgs(memory_size=20)

    def iterate(carry: PyTree) -> PyTree:
        count, idle, best, best_value, step, memory = carry
        trial = best + step
        value, gradient = jax.value_and_grad(lambda x: objective(unflatten(x)))(trial)
        better = (value < best_value) & jnp.isfinite(value) & jnp.isfinite(gradient).all()
        # Without a Wolfe search a step can see negative curvature, which would spoil the memory.
        convex = (gradient - memory.updates) @ step > 0
        direction, new_memory = curvature.update(
            gradient, optax.tree.where(convex, memory, curvature.init(flat)), trial
        )
        direction /= -jnp.maximum(1, jnp.abs(direction).max() / _LONGEST_STEP)
        kept = optax.tree.where(
            better, (trial, value, direction, new_memory), (best, best_value, step / 4, memory)
        )
        small = jnp.where(better, best_value - value < tolerance, step @ step < _SHORTEST_STEP**2)
        idle = jnp.where(better & ~small, 0, idle + small)
        return count + 1, idle, *kept

    def unfinished(carry: PyTree) -> Array:
        return (carry[0] < evaluations) & (carry[1] < _IDLE_STEPS)

    first = (0, 0, flat, jnp.inf, jnp.zeros_like(flat), curvature.init(flat))
    _, idle, best, value, *_ = jax.lax.while_loop(unfinished, iterate, first)
    return Solution(unflatten(best), (idle >= _IDLE_STEPS) & jnp.isfinite(value))


def optimizer_step(
    optimizer: optax.GradientTransformation,
    objective: Callable[[PyTree], Array],
    point: PyTree,
    memory: PyTree,
) -> tuple[PyTree, PyTree, Array]:
    """The next point and memory, and the value at this point. Line searches get what they need."""
    value, gradient = jax.value_and_grad(objective)(point)
    change, memory = optax.with_extra_args_support(optimizer).update(
        gradient, memory, point, value=value, grad=gradient, value_fn=objective
    )
    return optax.apply_updates(point, change), memory, value


def descend(
    objective: Callable[[PyTree], Array],
    start: PyTree,
    optimizer: optax.GradientTransformation,
    tolerance: Array | float,
    steps: int,
) -> Solution:
    """Take so many steps of any of optax's methods, and keep the best point.

    It has converged if the last tenth of them gained less than `tolerance`.
    """
    flat, unflatten = ravel_pytree(start)

    def iterate(carry: PyTree, _: None) -> PyTree:
        *after, value = optimizer_step(optimizer, lambda x: objective(unflatten(x)), *carry)
        return after, (carry[0], value)

    points, values = jax.lax.scan(iterate, [flat, optimizer.init(flat)], length=steps)[1]
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    gain = values[: steps - steps // 10].min() - values.min()
    return Solution(unflatten(points[values.argmin()]), gain < tolerance)
