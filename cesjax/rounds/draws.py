"""The final draws from a round's posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cesjax.checks.shifts import moment_statistics
from cesjax.rounds.round import Surrogate
from cesjax.rounds.verdict import LIMITS, Measures, Verdict
from cesjax.samplers import Sampler
from cesjax.samplers.chains import Chains
from cesjax.samplers.diagnostics import mixing
from cesjax.samplers.smc import run_chains

_CHAINS = 16
_DRAWS_PER_EFFECTIVE = 4
_LEAST_EFFECTIVE = 2000  # to plan for: R-hat needs long chains, however few draws are wanted
_MOST_THINNING = 64


class Draws(NamedTuple):
    chains: Chains
    rhat: Array
    ess: Array
    measures: Measures  # the round's, and those of the draws


def final_draws(key: Array, surrogate: Surrogate, sampler: Sampler | None, effective: int) -> Draws:
    """Lengthen the chains until they mix. A posterior that is unreliable already gets one try.

    Without a `sampler`, the chains are those of `SMC`.
    """
    density, tempering, measures, *_ = surrogate
    particles = tempering.particles
    length = _DRAWS_PER_EFFECTIVE * max(effective, _LEAST_EFFECTIVE) // _CHAINS

    @jax.jit  # so that it is traced once
    def attempt(thin: Array) -> tuple[Array, Draws]:
        """The thinning to try next, or zero; and these draws."""
        part = jax.random.fold_in(key, thin)
        if sampler is None:  # the round has tempered already
            chains = run_chains(part, density, tempering, _CHAINS, length, thin)
        else:
            chains = sampler.run(part, density, particles, chains=_CHAINS, draws=length, thin=thin)
        rhat, ess = mixing(chains.positions)
        unmixed = jnp.where(ess.min() >= effective, rhat.max() - 1, jnp.inf)
        needed = jnp.clip(1.5 * effective / ess.min(), 2, 8) * thin
        longer = jnp.where(thin < _MOST_THINNING, jnp.fmin(needed, _MOST_THINNING), 0).astype(int)
        goes_on = ~(unmixed <= LIMITS.mixing) & ~Verdict.of(measures).unreliable
        return longer * goes_on, Draws(chains, rhat, ess, measures._replace(mixing=unmixed))

    # A step along a gradient goes farther.
    thin = jnp.array(1 if sampler and sampler.needs_gradient else 3, int)
    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(thin)[1])
    draws = jax.lax.while_loop(lambda x: x[0] > 0, lambda x: attempt(x[0]), (thin, blank))[1]
    some = draws.chains.positions[:, :: length // 32].reshape(-1, particles.shape[1])
    gap = jnp.abs(moment_statistics(some, particles).mean(axis=1)).max()
    return draws._replace(measures=draws.measures._replace(sampler=gap))
