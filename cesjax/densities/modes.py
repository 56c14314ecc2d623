"""Local optima of the emulated posterior, found by climbing the emulator's mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cesjax.compiling.kernels import quick_jit
from cesjax.densities.emulated import ConstantErrorPosterior
from cesjax.solvers.levenberg_marquardt import levenberg_marquardt
from cesjax.tracing.types import AnyArray

_OPTIMISM = 2.0  # in the emulator's sd: how far a lower confidence bound lets each component move


class Modes(NamedTuple):
    """Local optima. Costs are twice the negative log posterior, up to one constant."""

    position: Float[AnyArray, "modes p"]  # of the simulator's parameters
    curvature: Float[AnyArray, "modes p p"]  # the Gauss–Newton Hessian of half the cost
    cost: Float[AnyArray, " modes"]  # if the emulator's mean is exact
    # If its errors, at their stated size, all fall in favour of the data:
    lower_bound: Float[AnyArray, " modes"]
    # The emulator's variance over the noise's, summed over the components:
    variance_ratio: Float[AnyArray, " modes"]


@quick_jit(unoptimised_up_to=256, fetch=True)
def find_modes(
    density: ConstantErrorPosterior, starts: Float[AnyArray, "modes p"], nuisance: AnyArray
) -> Modes:
    """Levenberg–Marquardt from each start, with the nuisance parameters held fixed."""
    emulator = density.emulator

    def terms(position: Array) -> tuple[Array, Array]:
        mean, _, noise = density.split(jnp.append(position, nuisance))
        cost = position @ position - 2 * density.widened(mean, noise)
        if density.region is not None:
            cost = jnp.where(density.region.contains(position), cost, jnp.inf)
        return cost, jnp.concatenate([density.residuals(mean, noise), position])

    def climb(start: Array) -> Modes:
        # A climb that has not converged still ends at a place that is worth a run.
        (position, _), curvature = levenberg_marquardt(terms, start)
        mean, variance, noise = density.split(jnp.append(position, nuisance))
        value, pull = jax.value_and_grad(density.widened)(mean, noise)
        # The components are in noise sd, so this is Newton's step in each of them.
        step, reach = pull * (1 + jnp.diag(emulator.error)), _OPTIMISM * jnp.sqrt(variance)
        hopeful = jnp.fmax(density.widened(mean + jnp.clip(step, -reach, reach), noise), value)
        cost, bound = position @ position - 2 * jnp.stack([value, hopeful])
        return Modes(position, curvature, cost, bound, variance.sum())

    return jax.vmap(climb)(starts)
