"""Sample: particles from the posterior that allows for the emulator's error, and its modes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from cesjax.densities.emulated import ConstantErrorPosterior, with_constant_error
from cesjax.densities.modes import Modes, find_modes
from cesjax.emulators import Emulator
from cesjax.problem.problem import Problem
from cesjax.randomness.splitmix import normal
from cesjax.rounds.emulation import Training
from cesjax.rounds.error import ErrorModel
from cesjax.rounds.geometry import nearest
from cesjax.samplers import HMC, SMC, Sampler
from cesjax.samplers.smc import Tempering

_STARTS = 32  # of the climbs to the modes
_GUIDES = 128
_MOST_TEMPERED = 10  # unknowns: in more, particles lag along a curved ridge, and HMC moves them on
_WARMUP = 60
_NEGLIGIBLE_COST = 12  # a mode that is worse by this has 0.25% of the height
_UNSURE = 3  # times the emulator's variance in the posterior's fringe


class Exploration(NamedTuple):
    """An emulated posterior, with m particles from it and what the emulator says at each."""

    density: ConstantErrorPosterior
    tempering: Tempering
    components: Float[Array, "m k"]
    variance: Float[Array, " m"]  # summed over the components, in units of the noise's
    log_likelihood: Float[Array, " m"]
    sharpening: Float[Array, " m"]  # the log weights that would take the allowance for error out
    modes: Modes
    is_open: Bool[Array, " modes"]  # the emulator is unsure of the mode, and cannot rule it out
    is_rival: Bool[Array, " modes"]  # and even by its mean, the mode fits about as well as any

    @property
    def particles(self) -> Float[Array, "m unknowns"]:
        return self.tempering.particles

    @property
    def parameters(self) -> Float[Array, "m p"]:
        return self.particles[:, : self.modes.position.shape[1]]


def default_sampler(problem: Problem) -> Sampler:
    return SMC() if problem.unknowns.size <= _MOST_TEMPERED else HMC()


def widened_posterior(
    problem: Problem, emulator: Emulator, error: ErrorModel
) -> ConstantErrorPosterior:
    """The posterior under the emulator's error, and under a penalty on its variance.

    The penalty keeps particles from false optima, and is relative to the noise and the usual error.
    But noisy runs leave a variance in the tails that a few more cannot lower, and a posterior that
    shunned its tails would be too narrow.
    """
    emulator = dataclasses.replace(emulator, error=error.covariance)
    density = with_constant_error(emulator, problem.likelihood, error.covariance)
    penalty = ~error.noisy / (1 + jnp.trace(error.covariance))
    return dataclasses.replace(density, caution=penalty, region=problem.region)


def explore(
    key: Array, problem: Problem, emulator: Emulator, training: Training, error: ErrorModel
) -> Exploration:
    """Climb to the modes from runs and from the prior; then temper, with those as guides."""
    density = widened_posterior(problem, emulator, error)
    start_key, guide_key, path_key, key = jax.random.split(key, 4)
    ranks = (np.linspace(0, 1, _STARTS // 2) ** 2 * (training.works.sum() - 1)).astype(int)
    drawn = problem.within(start_key, normal(start_key, (len(ranks), problem.prior.size)))
    starts = jnp.vstack([training.latent[ranks], drawn])
    modes = find_modes(density, starts, training.best.nuisance.mode)
    modes = modes._replace(cost=jnp.where(jnp.isnan(modes.cost), jnp.inf, modes.cost))
    tempering = SMC().temper(key, density, _guides(guide_key, density, modes, training))
    if default_sampler(problem).needs_gradient:
        chains = HMC(_WARMUP).run(path_key, density, tempering.particles, chains=64, draws=8)
        tempering = tempering._replace(particles=jnp.concatenate(chains.positions.swapaxes(0, 1)))

    mean, variance, nuisance = jax.vmap(density.split)(tempering.particles)
    widened = jax.vmap(density.log_likelihood_of)(mean, variance, nuisance)
    exact = density.likelihood.log_probs(jnp.nan_to_num(density.emulator.outputs(mean)), nuisance)
    sharpening, variance = jnp.nan_to_num(exact - widened, nan=-jnp.inf), variance.sum(axis=1)
    # An emulator discounts remote runs, so it can go on seeing a mode where one has found none.
    is_belied = training.cost > 2 * error.cost + _NEGLIGIBLE_COST
    is_false = is_belied[nearest(modes.position, training.latent, training.works)]
    doubts = (x & ~is_false for x in _doubtful_modes(modes, variance))
    return Exploration(density, tempering, mean, variance, widened, sharpening, modes, *doubts)


def _guides(
    key: Array, density: ConstantErrorPosterior, modes: Modes, training: Training
) -> Float[Array, "guides unknowns"]:
    """Draws from Laplace's approximation at the heavy modes, lest particles miss a narrow one."""
    (count, size), (nuisance, factor) = modes.position.shape, training.best.nuisance
    curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(modes.curvature))
    curvatures = jnp.maximum(curvatures, 1)
    centres = jnp.hstack([modes.position, jnp.tile(nuisance, (count, 1))])
    cost = jnp.log(curvatures).sum(axis=1) - 2 * jax.vmap(density)(centres)
    is_heavy = cost <= jnp.nanmin(cost) + _NEGLIGIBLE_COST
    chosen = jnp.flatnonzero(is_heavy, size=count)[np.arange(_GUIDES) % is_heavy.sum()]
    own, others = jnp.split(normal(key, (_GUIDES, centres.shape[1])), [size], axis=1)
    steps = jnp.einsum("gij,gj->gi", axes[chosen], own / jnp.sqrt(curvatures[chosen]))
    return centres[chosen] + jnp.hstack([steps, others @ factor.T])


def _doubtful_modes(
    modes: Modes, variance: Float[Array, " m"]
) -> tuple[Bool[Array, " modes"], Bool[Array, " modes"]]:
    cost, gaps = modes.cost, modes.position - modes.position[:, None]
    # Many climbs end in one bowl, where the best mode's curvature explains the others' costs.
    rises = jnp.einsum("abi,aij,abj->ab", gaps, modes.curvature, gaps)
    rank = jnp.argsort(jnp.argsort(cost))
    is_repeat = ((rank[:, None] < rank) & (rises < 4 + 2 * (cost - cost[:, None]))).any(axis=0)
    is_unsure = modes.variance_ratio > jnp.maximum(1, _UNSURE * jnp.quantile(variance, 0.9))
    bar = jnp.where(is_unsure & ~is_unsure.all(), jnp.inf, cost).min() + _NEGLIGIBLE_COST
    is_open = is_unsure & ~is_repeat & (modes.lower_bound < bar)
    return is_open, is_open & (cost < bar)
