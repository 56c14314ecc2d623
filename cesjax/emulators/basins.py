"""Local optima of the emulated posterior, found by climbing the emulator's mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.problem.arrays import AnyArray, PyTree
from cesjax.problem.compiling import quick_jit

_STEPS = 40


class Basins(NamedTuple):
    """Costs are twice the negative log posterior, up to one constant."""

    position: AnyArray
    curvature: AnyArray  # the Gauss–Newton Hessian of half the cost
    cost: AnyArray  # if the emulator's mean is exact
    hopeful_cost: AnyArray  # if its errors, at their stated size, all fall in favour of the data
    doubt: AnyArray  # the emulator's variance over the noise's, summed over the components


@quick_jit(unoptimised_up_to=256)
def find_basins(density: EmulatedPosterior, starts: AnyArray) -> Basins:
    """Levenberg–Marquardt from each start. The components must be orthonormal."""
    data, identity = density.data, jnp.eye(starts.shape[1])

    def cost(latent: Array, residual: Array, inflation: Array) -> Array:
        squares = density.outside + residual**2 @ density.membership
        return latent @ latent + jnp.sum(squares / inflation + data.counts * jnp.log(inflation))

    def terms(latent: Array) -> tuple[tuple[Array, Array], Array]:
        residual, _, inflation = density.moments(latent)
        value = cost(latent, residual, inflation)
        held = jax.lax.stop_gradient(density.noise_variance(inflation))
        scores = residual / jnp.sqrt(held), jnp.sqrt(data.counts / 2) * jnp.log(inflation)
        return (value, jnp.concatenate(scores)), value

    def step(carry: PyTree, _: None) -> tuple[PyTree, None]:
        trial, damping, *best = carry
        (gradient, jacobian), value = jax.jacfwd(terms, has_aux=True)(trial)
        better = value < best[1]
        new = trial, value, gradient / 2, jacobian.T @ jacobian + identity
        position, value, gradient, curvature = (jnp.where(better, *pair) for pair in zip(new, best))
        damping *= jnp.where(better, 0.2, 8)
        move = jnp.linalg.solve(curvature + damping * jnp.trace(curvature) * identity, gradient)
        # Short steps keep a start in its own basin.
        trial = position - move / jnp.maximum(1, jnp.abs(move).max())
        return (trial, damping, position, value, gradient, curvature), None

    def climb(start: Array) -> Basins:
        first = start, jnp.asarray(0.01), start, jnp.asarray(jnp.inf), 0 * start, identity
        _, _, position, value, _, curvature = jax.lax.scan(step, first, length=_STEPS)[0]
        residual, variance, inflation = density.moments(position)
        hopeful = jnp.maximum(jnp.abs(residual) - 2 * jnp.sqrt(variance), 0)
        if data.level_prior is not None:  # a better fit would also lower the noise level
            squares = density.outside + hopeful**2 @ density.membership
            inflation = jnp.minimum(inflation, squares / data.counts + 1e-12 * inflation)
        doubt = jnp.sum(variance / density.noise_variance(inflation))
        return Basins(position, curvature, value, cost(position, hopeful, inflation), doubt)

    return jax.vmap(climb)(starts)
