"""Independent runs of SMC in the place of chains, for modes between which no chain can move."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from cesjax.compiling.kernels import fetched, quick_jit
from cesjax.randomness.keys import generator, split
from cesjax.samplers.chains import Chains, LogDensity, Sampler, guarded
from cesjax.samplers.mixture import bridge_evidence, fit_mixture
from cesjax.samplers.smc import SMC
from cesjax.tracing.types import AnyArray

_FITTED = 64  # particles of each run, to which the mixture for the evidence is fitted


class RestartedSMC(Sampler):
    """Each chain is the particles of one run, in random order, so it holds all the modes.

    Tempering weighs the modes while they still touch. R-hat then says whether the runs agree, and
    their disagreement lowers the ESS. `thin` adds moves to each stage, so it cannot be traced.

    A bias that all the runs share goes unseen, and along a ring it has reached half an sd.
    """

    def run(
        self,
        key: Array,
        log_density: LogDensity,
        ensemble: Float[AnyArray, "members p"],
        *,
        chains: int,
        draws: int,
        thin: int | AnyArray = 1,
    ) -> Chains:
        method = SMC(max(draws, SMC().particles), SMC().moves + 2 * int(thin))
        (*keys, bridge_key), random = split(key, chains + 1), generator(key)
        runs = [fetched(method.temper(x, log_density, ensemble).particles) for x in keys]
        positions = np.stack([random.permutation(particles)[:draws] for particles in runs])
        evidence = _evidence(bridge_key, log_density, positions)
        return Chains(jnp.asarray(positions), jnp.asarray(np.nan), evidence)


@quick_jit(unoptimised_up_to=512)
def _evidence(key: Array, log_density: LogDensity, positions: AnyArray) -> Array:
    mixture = fit_mixture(positions[:, :_FITTED].reshape(-1, positions.shape[2]))
    return bridge_evidence(key, guarded(log_density), mixture, positions[:, _FITTED:])
