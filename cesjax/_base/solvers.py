"""Small optimisers and a root finder that can be traced."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from cesjax._base.tracing import Array, PyTree

_LONGEST_STEP = 1.0  # the unknowns are logarithms or latent values, so this is far
_SHORTEST_STEP = 0.01  # backtracking below this counts as no progress
_IDLE_STEPS = 3

_MOST_STEPS = 50
_FIRST_DAMPING = 0.01  # of the curvature's trace: the first steps go downhill, not across ridges
_EASING, _STIFFENING = 0.2, 8  # of the damping, after a step that is taken and one that is refused
_LONGEST_MOVE = 1.0  # in any unknown, which keeps a start in its own basin
_TOLERANCE = 1e-3  # on the fall in the cost that a full Gauss–Newton step promises


class Solution(NamedTuple):
    """The best point that was found, and whether it met the solver's test of convergence.

    A traced solver cannot raise, so one that runs out of steps still gives its best point.
    """

    position: PyTree
    converged: Bool[Array, ""]


def bisect(
    increasing: Callable[[Array], Array], low: float, high: float, halvings: int
) -> Solution:
    """Find the root between `low` and `high`, or else the end nearer to it. It has no derivative.

    It has converged if the function was seen on both sides of zero. optimistix's bisection
    gives the same, but importing and tracing it adds half a second to a first call.
    """

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = increasing(middle) < 0
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    ends = jax.lax.fori_loop(0, halvings, halve, (jnp.array(low, float), jnp.array(high, float)))
    return Solution((ends[0] + ends[1]) / 2, (ends[0] > low) & (ends[1] < high))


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
    """Minimise by a fixed number of steps of an optax optimiser, and keep the best point.

    It has converged if the last tenth of the steps gained less than `tolerance`.
    """
    flat, unflatten = ravel_pytree(start)

    def iterate(carry: PyTree, _: None) -> PyTree:
        *after, value = optimizer_step(optimizer, lambda x: objective(unflatten(x)), *carry)
        return after, (carry[0], value)

    points, values = jax.lax.scan(iterate, [flat, optimizer.init(flat)], length=steps)[1]
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    gain = values[: steps - steps // 10].min() - values.min()
    return Solution(unflatten(points[values.argmin()]), gain < tolerance)


class _Point(NamedTuple):
    position: Array
    cost: Array
    gradient: Array  # of half the cost
    curvature: Array


def levenberg_marquardt(
    terms: Callable[[Array], tuple[Array, Array]], start: Float[Array, " p"]
) -> tuple[Solution, Float[Array, "p p"]]:
    """Find a local minimum of a cost, and the curvature JᵀJ there.

    `terms` gives the cost, and residuals whose squares sum to about it. Only their Jacobian J is
    used, and it must have full column rank. optimistix's solver takes only sums of squares, and was
    ten times slower on an emulator.
    """
    identity = jnp.eye(len(start))

    def iterate(carry: tuple) -> tuple:
        count, _, damping, trial, best = carry
        slopes, (cost, _) = jax.jacfwd(lambda x: (terms(x),) * 2, has_aux=True)(trial)
        new = _Point(trial, cost, slopes[0] / 2, slopes[1].T @ slopes[1])
        better = new.cost < best.cost
        best = _Point(*(jnp.where(better, *pair) for pair in zip(new, best)))
        damping *= jnp.where(better, _EASING, _STIFFENING)
        ridges = jnp.stack([0, damping * jnp.trace(best.curvature)])[:, None, None] * identity
        full, move = jnp.linalg.solve(best.curvature + ridges, best.gradient[None, :, None])[..., 0]
        trial = best.position - move / jnp.maximum(1, jnp.abs(move).max() / _LONGEST_MOVE)
        return count + 1, full @ best.gradient < _TOLERANCE, damping, trial, best

    blank = _Point(start, jnp.asarray(jnp.inf), 0 * start, identity)
    first = 0, False, jnp.asarray(_FIRST_DAMPING), start, blank
    _, converged, *_, best = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_STEPS) & ~carry[1], iterate, first
    )
    return Solution(best.position, converged & jnp.isfinite(best.cost)), best.curvature
