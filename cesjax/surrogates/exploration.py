"""Particles from an emulated posterior, and from flatter versions of it."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from cesjax.compiling.ahead import compiling_ahead
from cesjax.compiling.kernels import fetched
from cesjax.densities.emulated import EmulatedPosterior
from cesjax.densities.modes import Modes
from cesjax.likelihoods.likelihood import NuisanceFit
from cesjax.priors.region import log_prior
from cesjax.randomness.keys import generator, split
from cesjax.samplers import HMC, SMC
from cesjax.tracing.devices import all_devices, to_host
from cesjax.tracing.types import AnyArray

_MEMBERS = 128  # of the ensemble from which a sampler starts
_CHAINS, _DRAWS, _WARMUP = 64, 24, 60
_FLATTER = 0.5  # the inverse temperature of the chains' second pass


class Exploration(NamedTuple):
    particles: np.ndarray  # from the posterior
    inverse_temperatures: np.ndarray  # rising to one
    path: list[np.ndarray]  # some particles at each of them
    ensemble: np.ndarray  # where a sampler should start

    def flatter(self, least: float, most: float) -> np.ndarray:
        """Particles of the inverse temperatures in this range, or else of the one before it."""
        first, end = np.searchsorted(self.inverse_temperatures, [least, most])
        end = max(end, 1)
        return np.concatenate(self.path[min(first, end - 1) : end])


def prepare_tempering(key: Array, density: EmulatedPosterior) -> None:
    """Start to compile `by_tempering`, while the modes that it needs are found."""
    size = density.emulator.prior.size + density.likelihood.nuisance_size
    with compiling_ahead():
        SMC().temper(key, density, np.zeros((_MEMBERS, size)))


def by_tempering(
    key: Array, density: EmulatedPosterior, heavy: Modes, nuisance: NuisanceFit
) -> Exploration:
    """SMC from the prior, guided by the modes lest it miss a narrow one."""
    random = generator(key)
    guides = _with_nuisance(random, _laplace(random, heavy, _MEMBERS), nuisance)
    with all_devices():
        particles, *_, temperatures, path = SMC().temper(key, density, guides)
    particles, temperatures, path = fetched((particles, temperatures, path))
    return Exploration(particles, temperatures, list(path), _ensemble(particles))


def by_gradients(
    key: Array, density: EmulatedPosterior, heavy: Modes, nuisance: NuisanceFit, runs: np.ndarray
) -> Exploration:
    """Hamiltonian chains from the best true `runs` and from every heavy mode.

    Starting afresh from true runs keeps the chains from staying in a false optimum of the emulator.
    """
    random, count = generator(key), max(_MEMBERS, 2 * runs.shape[1])
    runs = runs[: count // 2]
    starts = np.vstack([runs, _laplace(random, heavy, count - len(runs))])
    ensemble, path = _with_nuisance(random, starts, nuisance), []
    for part, inverse_temperature in zip(split(key), (1.0, _FLATTER)):
        target = _Tempered(density, np.asarray(inverse_temperature))
        with all_devices():
            chains = HMC(_WARMUP).run(part, target, ensemble, chains=_CHAINS, draws=_DRAWS)
        path.append(random.permutation(to_host(chains.positions).reshape(_CHAINS * _DRAWS, -1)))
        ensemble = path[0][np.arange(count) % len(path[0])]
    return Exploration(path[0], np.array([_FLATTER, 1]), path[::-1], ensemble)


class _Tempered(eqx.Module):
    density: EmulatedPosterior
    inverse_temperature: AnyArray

    def __call__(self, latent: Array) -> Array:
        value = self.inverse_temperature * self.density.log_likelihood(latent)
        return value + log_prior(self.density.region, latent)


def _ensemble(particles: np.ndarray) -> np.ndarray:
    return particles[:: len(particles) // _MEMBERS]


def _laplace(random: np.random.Generator, modes: Modes, count: int) -> np.ndarray:
    """Draws from the Gaussian approximation at each mode in turn."""
    draws, step = random.standard_normal((count, modes.position.shape[1])), len(modes.cost)
    for index, (curvatures, axes) in enumerate(zip(*np.linalg.eigh(modes.curvature))):
        spread = draws[index::step] / np.sqrt(np.maximum(curvatures, 1)) @ axes.T
        draws[index::step] = modes.position[index] + spread
    return draws


def _with_nuisance(
    random: np.random.Generator, points: np.ndarray, nuisance: NuisanceFit
) -> np.ndarray:
    normal = random.standard_normal((len(points), len(nuisance.mode)))
    return np.hstack([points, nuisance.mode + normal @ nuisance.factor.T])
