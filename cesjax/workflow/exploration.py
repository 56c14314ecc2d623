"""Particles from an emulated posterior, and from flatter versions of it."""

from typing import NamedTuple

import numpy as np
from jax import Array

from cesjax.emulators.basins import Basins
from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.problem.devices import all_devices, to_host
from cesjax.samplers import PCN, SMC
from cesjax.workflow.arguments import generator

_GUIDES = 128
_PARTICLES = 512
_POWERS = np.geomspace(1e-3, 1, 10)


class Exploration(NamedTuple):
    particles: np.ndarray  # from the posterior
    powers: np.ndarray  # of the likelihood, rising to one
    path: np.ndarray  # some particles at each power
    ensemble: np.ndarray  # where a sampler should start


def by_tempering(key: Array, density: EmulatedPosterior, heavy: Basins) -> Exploration:
    """SMC from the prior, guided by the basins lest it miss a narrow one."""
    guides = _laplace(heavy, generator(key).standard_normal((_GUIDES, heavy.position.shape[1])))
    with all_devices():
        particles, _, _, powers, path = to_host(SMC().temper(key, density, guides))
    return Exploration(particles, powers, path, particles[:: len(particles) // _GUIDES])


def by_laplace(key: Array, density: EmulatedPosterior, heavy: Basins) -> Exploration:
    """Short pCN chains about the Laplace approximations, for unknowns too many to temper.

    The chains start in every heavy basin, so a second mode shows as a failure to mix.
    """
    random, size = generator(key), heavy.position.shape[1]
    count = max(_PARTICLES, 4 * size)
    # With mean and covariance exact, the ensemble carries the approximation without sampling error.
    normal = np.linalg.qr(random.standard_normal((count // 2, size))).Q * (count / 2) ** 0.5
    ensemble = _laplace(heavy, np.vstack([normal, -normal]))
    with all_devices():
        chains = PCN("ensemble", warmup=30).run(key, density, ensemble, chains=count, draws=1)
    path = [_laplace(heavy, random.standard_normal((size, size)), power) for power in _POWERS]
    return Exploration(to_host(chains.positions)[:, 0], _POWERS, np.stack(path), ensemble)


def _laplace(basins: Basins, normal: np.ndarray, power: float = 1) -> np.ndarray:
    """Standard normal rows as draws from each basin in turn, with the likelihood to `power`."""
    draws, count = np.empty_like(normal), len(basins.cost)
    for index, (curvatures, axes) in enumerate(zip(*np.linalg.eigh(basins.curvature))):
        sd = (1 + power * np.maximum(curvatures - 1, 0)) ** -0.5
        draws[index::count] = basins.position[index] + normal[index::count] * sd @ axes.T
    return draws
