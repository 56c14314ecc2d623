"""Tempered sequential Monte Carlo from the prior."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cesjax._base.arguments import check_count
from cesjax._base.compiling import quick_jit
from cesjax._base.random import normal, split
from cesjax._base.solvers import bisect
from cesjax._base.tracing import Array, PyTree
from cesjax.samplers.chains import (
    Chains,
    LogDensity,
    Sampler,
    Transition,
    advance,
    ess,
    guarded,
    random_walk,
    record,
    resampling,
    sampling,
)
from cesjax.samplers.mixture import Mixture, bridge_evidence, fit_mixture

_MOST_STAGES = 100  # each about halves the volume, and the last takes what is left
_KEPT_PER_STAGE = 64
_BURN_IN = 50  # draws; the chains start from particles, so they need few
_LEAST_LOG_RISE = -80.0  # the first rise can be as small as 1e-25


class Tempering(NamedTuple):
    particles: Float[Array, "n p"]  # equally weighted
    log_likelihoods: Float[Array, " n"]
    mixture: Mixture
    # The likelihood's power at each stage, then NaN; the last is one:
    inverse_temperatures: Float[Array, " stages"]
    path: Float[Array, "stages kept p"]  # a few particles from each stage


class SMC(Sampler):
    """Particles go from the prior to the posterior as the likelihood's power rises to one.

    Each move is, with equal chance, a draw from a mixture fitted to the particles and the
    ensemble, or a step along the difference of two of them. Chains with the same moves then start
    from the particles. They jump between modes, so R-hat and ESS mean what they usually do. The
    log evidence is refined by bridge sampling between the chains and the mixture.

    The method is that of Del Moral, Doucet and Jasra (2006). The loop is our own, since one NaN
    would spoil all the weights in blackjax's, and `run` needs the particles of every stage.

    Args:
        particles: how many. It wants about twenty for each unknown, or more.
        moves: Metropolis steps of each particle at each stage. With p unknowns, the last stage
            makes at least p²/4.
    """

    particles: int = eqx.field(static=True, default=512)
    moves: int = eqx.field(static=True, default=6)

    def __check_init__(self) -> None:
        check_count("particles", self.particles, _KEPT_PER_STAGE)
        check_count("moves", self.moves)

    @sampling
    def run(
        self,
        key: Array,
        log_density: LogDensity,
        ensemble: Float[Array, "members p"],
        *,
        chains: int,
        draws: int,
        thin: int | Array = 1,
    ) -> Chains:
        temper_key, chain_key = split(key)
        tempering = self.temper(temper_key, log_density, ensemble)
        return run_chains(chain_key, log_density, tempering, chains, draws, thin)

    @quick_jit(unoptimised_up_to=256)
    def temper(
        self, key: Array, log_density: LogDensity, ensemble: Float[Array, "members p"]
    ) -> Tempering:
        """Move particles from the prior to the posterior. The `ensemble` guides the proposals."""
        region = getattr(log_density, "region", None)
        log_density, count, size = guarded(log_density), self.particles, ensemble.shape[1]
        guides = jnp.asarray(ensemble)[:: -(-4 * len(ensemble) // count)]
        # A mixture fitted to the particles also fits their chance features, the more so the more
        # entries its covariances have. They then lag at every stage, and must catch up at the last.
        last_moves = max(self.moves, size**2 // 4)

        def log_likelihood(position: Array) -> Array:
            return log_density(position) - _log_prior(position)

        def stage(carry: PyTree) -> PyTree:
            index, power, done = carry
            values = done.log_likelihoods
            resample_key, move_key = jax.random.split(jax.random.fold_in(key, index))
            rise = _next_rise(values, 1 - power, index == _MOST_STAGES - 1)
            power = jnp.where(rise == 1 - power, 1, power + rise)
            log_total = jax.nn.logsumexp(rise * values)
            chosen = resampling.systematic(resample_key, jnp.exp(rise * values - log_total), count)
            particles = done.particles[chosen]
            cloud = jnp.concatenate([particles, guides])
            mixture = fit_mixture(cloud)
            transition = mixed_moves(
                lambda u: _log_prior(u) + power * log_likelihood(u), mixture, cloud
            )
            states = jax.lax.fori_loop(
                0,
                jnp.where(power < 1, self.moves, last_moves),
                lambda i, states: advance(jax.random.fold_in(move_key, i), transition, states)[0],
                random_walk.RWState(particles, _log_prior(particles) + power * values[chosen]),
            )
            done = Tempering(
                states.position,
                (states.logdensity - _log_prior(states.position)) / power,
                mixture,
                done.inverse_temperatures.at[index].set(power),
                done.path.at[index].set(
                    states.position[:: count // _KEPT_PER_STAGE][:_KEPT_PER_STAGE]
                ),
            )
            return index + 1, power, done

        particles = normal(jax.random.fold_in(key, _MOST_STAGES), (count, size))
        if region is not None:  # which may allow few draws from N(0, I)
            particles = region.redrawn(jax.random.fold_in(key, _MOST_STAGES + 1), particles)
        blank = jax.eval_shape(fit_mixture, jnp.concatenate([particles, guides]))
        start = Tempering(
            particles,
            jax.vmap(log_likelihood)(particles),
            jax.tree.map(jnp.zeros_like, blank),
            jnp.full(_MOST_STAGES, jnp.nan, float),
            jnp.zeros((_MOST_STAGES, _KEPT_PER_STAGE, size)),
        )
        return jax.lax.while_loop(lambda carry: carry[1] < 1, stage, (0, jnp.zeros(()), start))[2]


def _log_prior(positions: Array) -> Array:
    return -jnp.sum(positions**2 + np.log(2 * np.pi), axis=-1) / 2


def _next_rise(values: Array, most: Array, is_last: Array) -> Array:
    """The rise in power that halves the effective number of particles of non-zero likelihood."""
    target = jnp.log(jnp.isfinite(values).sum() / 2)
    values = values - values.max()

    def shortfall(log_share: Array) -> Array:
        return target - ess.log_ess(most * jnp.exp(log_share) * values)

    share = jnp.exp(bisect(shortfall, _LEAST_LOG_RISE, 0.0, 12).position)
    return jnp.where((shortfall(jnp.zeros(())) > 0) & ~is_last, most * share, most)


def mixed_moves(
    log_density: LogDensity, mixture: Mixture, cloud: Float[Array, "n p"]
) -> Transition:
    """A Metropolis move to a draw from the mixture, or along a difference of the cloud's points."""
    kernel = random_walk.build_rmh()

    def transition(key: Array, state: PyTree) -> tuple[PyTree, Array]:
        key, choice_key, length_key, mixture_key = jax.random.split(key, 4)
        choices = jax.random.uniform(choice_key, (3,))
        independent, pair = choices[0] < 0.5, (choices[1:] * len(cloud)).astype(int)
        # Lengths vary widely, because a ridge is narrower than the cloud along it.
        length = jnp.exp(normal(length_key, ()) - 0.5) / cloud.shape[1] ** 0.5
        local = state.position + length * (cloud[pair[0]] - cloud[pair[1]])
        proposal = jnp.where(independent, mixture.draw(mixture_key), local)
        state, info = kernel(
            key,
            state,
            log_density,
            lambda key, position: proposal,
            lambda old, new: jnp.where(independent, mixture.log_density(new.position), 0),
        )
        return state, info.acceptance_rate

    return transition


@quick_jit(unoptimised_up_to=512)
def run_chains(
    key: Array,
    log_density: LogDensity,
    tempering: Tempering,
    chains: int,
    draws: int,
    thin: int | Array,
) -> Chains:
    """Run Metropolis chains from the final particles, and estimate the evidence."""
    chain_key, bridge_key = jax.random.split(key)
    log_density, mixture, particles = guarded(log_density), tempering.mixture, tempering.particles
    chosen = np.arange(chains) * len(particles) // chains
    values = tempering.log_likelihoods[chosen] + _log_prior(particles[chosen])
    states = random_walk.RWState(particles[chosen], values)
    transition = mixed_moves(log_density, mixture, particles)
    result = record(chain_key, transition, states, _BURN_IN + draws, thin)
    positions = result.positions[:, _BURN_IN:]
    log_evidence = bridge_evidence(bridge_key, log_density, mixture, positions)
    return Chains(positions, result.acceptance_rate, log_evidence)
