"""Whether chains have mixed."""

import jax.numpy as jnp
from jax import Array

from cesjax._core.compiling import quick_jit
from cesjax._core.deferred import diagnostics


@quick_jit(unoptimised_up_to=1000, fetch=True)
def mixing(positions: Array) -> tuple[Array, Array]:
    """Rank-normalised split R-hat and bulk ESS for each parameter of (chains, draws, parameters).

    Chains that never moved get an infinite R-hat and no effective draws.
    """
    rhat, ess = diagnostics.rhat(positions), diagnostics.ess_bulk(positions)
    moved = (jnp.ptp(positions, axis=1) > 0).any(axis=0)
    return jnp.where(moved & ~jnp.isnan(rhat), rhat, jnp.inf), jnp.where(moved, ess, 0)
