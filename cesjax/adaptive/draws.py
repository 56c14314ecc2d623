"""The final draws from a round's posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cesjax._base.compiling import fetched
from cesjax._base.random import fold_in
from cesjax._base.sharding import all_devices
from cesjax._base.tracing import Array, namespace, tracing
from cesjax.adaptive.exploration import MOST_FOR_SMC
from cesjax.adaptive.verdict import LIMITS, Measures, Verdict
from cesjax.samplers import HMC, SMC, Sampler
from cesjax.samplers.chains import Chains, mixing
from cesjax.samplers.smc import Tempering, run_chains
from cesjax.stages.geometry import moment_statistics

LEAST_EFFECTIVE = 2000  # to plan for: R-hat needs long chains, however few draws are wanted

_UNSHARED = 0.07  # of the mass, in one stretch: chance reaches about half of it
_CHAINS = 16
_DRAWS_PER_EFFECTIVE = 4
_MOST_THINNING = 64, 16


class Surrogate(NamedTuple):
    """The part of a round from which the final draws are made."""

    density: Any  # a log density; that of one problem is a `ConstantErrorPosterior`
    particles: Float[Array, "m unknowns"]
    tempering: Tempering | None
    measures: Measures

    @property
    def sampler(self) -> Sampler:
        """The default sampler: SMC if the round tempered, and otherwise HMC."""
        return HMC() if self.tempering is None else SMC()


class Draws(NamedTuple):
    chains: Chains
    rhat: Float[Array, " unknowns"]
    ess: Float[Array, " unknowns"]
    measures: Measures  # the round's, and those of the draws


def final_draws(key: Array, surrogate: Surrogate, chosen: Sampler | None, effective: int) -> Draws:
    """Sample the surrogate, thinning more until the chains mix, and check the draws.

    A posterior that is already unreliable gets only one try.
    """
    (density, particles, tempering, measures), xp = surrogate, jnp if tracing() else np
    length = _DRAWS_PER_EFFECTIVE * max(effective, LEAST_EFFECTIVE) // _CHAINS
    sampler = chosen or surrogate.sampler
    # A step along a gradient goes farther. In many unknowns the default soon gives way to those.
    first, is_many = 1 if sampler.needs_gradient else 3, particles.shape[1] > MOST_FOR_SMC
    most = _MOST_THINNING[sampler.needs_gradient or is_many and not chosen]

    def attempt(thin: Array) -> tuple[Array, Draws]:
        """The thinning to try next, or zero; and these draws."""
        with all_devices():
            if chosen is None and tempering is not None:
                chains = run_chains(fold_in(key, thin), density, tempering, _CHAINS, length, thin)
            else:
                chains = sampler.run(
                    fold_in(key, thin), density, particles, chains=_CHAINS, draws=length, thin=thin
                )
        rhat, ess = mixing((chains := fetched(chains)).positions)
        unmixed = xp.where(ess.min() >= effective, rhat.max() - 1, np.inf)
        needed = xp.clip(1.5 * effective / xp.fmax(ess.min(), 1), 2, 8) * thin
        goes_on = ~(unmixed <= LIMITS.mixing) & ~Verdict.of(measures).unreliable & (thin < most)
        longer = xp.asarray(xp.minimum(needed, most) * goes_on).astype(int)
        return longer, Draws(chains, rhat, ess, measures._replace(mixing=unmixed))

    thin = xp.asarray(first, int)
    if tracing():
        traced = jax.jit(attempt)  # so that it is traced once
        blank = jax.tree.map(jnp.zeros_like, traced.eval_shape(thin)[1])
        draws = jax.lax.while_loop(lambda x: x[0] > 0, lambda x: traced(x[0]), (thin, blank))[1]
    while not tracing() and thin:
        thin, draws = attempt(thin)
    gap = xp.where(draws.measures.mixing <= LIMITS.mixing, _gap(draws.chains, particles), 0)
    return draws._replace(measures=draws.measures._replace(sampler=gap))


def _gap(chains: Chains, particles: Array) -> Array:
    shift, draws_lack, particles_lack = compared(chains.positions, particles)
    return namespace(shift).maximum(shift, draws_lack | particles_lack)


def compared(positions: Array, particles: Array) -> tuple[Array, Array, Array]:
    """Compare draws with particles: the greatest shift in a moment, and two flags.

    The first says that the draws lack a region that the particles have, and the second the reverse.
    """
    xp, count = namespace(positions, particles), len(particles)
    draws = positions.reshape(-1, particles.shape[1])
    # Either set is narrowest, by chance, along its own axes. Those of both favour neither.
    both = xp.nan_to_num(xp.vstack([draws[np.arange(count) * len(draws) // count], particles]))
    statistics = moment_statistics(both, both)
    shifts = xp.diff(statistics.reshape(-1, 2, count).mean(axis=2))
    tally = xp.cumsum(xp.argsort(statistics[: len(statistics) // 2]) < count, axis=1)
    among = tally[:, (width := int(_UNSHARED * count)) :] - tally[:, :-width]
    return abs(shifts).max(), (among == 0).any(), (among == width).any()
