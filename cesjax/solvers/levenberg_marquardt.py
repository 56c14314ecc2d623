"""Levenberg–Marquardt, for many small problems at once, in the form of Fisher scoring.

optimistix's takes only sums of squares, and has a QR factorisation and a linearised operator in
every step. On an emulator of 14 parameters it took 8 s for 48 starts, against 0.7 s for this one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cesjax.solvers.solution import Solution

_MOST_STEPS = 50
_FIRST_DAMPING = 0.01  # of the curvature's trace: the first steps go downhill, not across ridges
_EASING, _STIFFENING = 0.2, 8  # of the damping, after a step that is taken and one that is refused
_LONGEST_STEP = 1.0  # in any unknown, which keeps a start in its own basin
_TOLERANCE = 1e-3  # on the fall in the cost that a full Gauss–Newton step promises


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
    used, and it must have full column rank.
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
        trial = best.position - move / jnp.maximum(1, jnp.abs(move).max() / _LONGEST_STEP)
        return count + 1, full @ best.gradient < _TOLERANCE, damping, trial, best

    blank = _Point(start, jnp.asarray(jnp.inf), 0 * start, identity)
    first = 0, False, jnp.asarray(_FIRST_DAMPING), start, blank
    _, converged, *_, best = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_STEPS) & ~carry[1], iterate, first
    )
    return Solution(best.position, converged & jnp.isfinite(best.cost)), best.curvature
