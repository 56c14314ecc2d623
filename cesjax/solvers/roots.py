"""Roots of increasing functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cesjax.solvers.solution import Solution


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
