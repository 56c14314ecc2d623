"""Roots of increasing functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cesjax._core.deferred import optimistix


def bisect(increasing: Callable[[Array], Array], low: float, high: float, halvings: int) -> Array:
    """The root between `low` and `high`, or the end nearer to it. It has no derivative."""
    return optimistix.root_find(
        lambda x, _: jax.lax.stop_gradient(increasing(x)),
        optimistix.Bisection(rtol=0, atol=0, flip=False),
        jnp.asarray((low + high) / 2, float),
        options={"lower": low, "upper": high},
        max_steps=halvings,
        throw=False,
    ).value
