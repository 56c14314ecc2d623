"""What the runs so far say: an emulator, its tempered posteriors, and its other basins."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from cesjax.emulators import Emulator, GaussianProcess, Regressor
from cesjax.emulators.basins import Basins, find_basins
from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.problem.problem import Problem
from cesjax.samplers.smc import SMC, Tempering
from cesjax.workflow.arguments import check_instance, generator
from cesjax.workflow.emulation import emulate
from cesjax.workflow.misfit import best_inflation, excess_misfit, group_squares
from cesjax.workflow.runs import Runs

_STARTS = 64
_GUIDES = 128
_ROWS = 128  # forecasts are made this many at a time, so that they compile once


class Forecast(NamedTuple):
    log_likelihood: np.ndarray
    chi_square: np.ndarray  # of the emulator's mean against all the data
    doubt: np.ndarray  # the emulator's variance over the noise's, summed over the components
    inflation: np.ndarray
    components: np.ndarray
    variance: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    density: EmulatedPosterior
    training: Runs
    basins: Basins  # distinct ones, best first
    tempering: Tempering
    bulk: Forecast  # at the particles

    @property
    def emulator(self) -> Emulator:
        return self.density.emulator

    @property
    def particles(self) -> np.ndarray:
        return np.asarray(self.tempering.particles)

    def forecast(self, latent: np.ndarray) -> Forecast:
        return forecast(self.density, latent)

    def distances(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Between the simulator's parameters in two sets of points, in posterior sd."""
        size = self.emulator.prior.size
        whiten = whitening(self.particles[:, :size])
        return cdist(left[:, :size] @ whiten, right[:, :size] @ whiten)

    def nearest(self, runs: Runs, latent: np.ndarray) -> np.ndarray:
        return self.distances(latent, runs.latent).argmin(axis=1)


def whitening(points: np.ndarray) -> np.ndarray:
    """W such that `points @ W` are uncorrelated with unit variance, along their principal axes."""
    scale = points.std(axis=0) + 1e-300
    _, spread, axes = np.linalg.svd((points - points.mean(axis=0)) / scale, full_matrices=False)
    return axes.T * np.sqrt(len(points)) / np.maximum(spread, 1e-12) / scale[:, None]


def chosen_emulator(problem: Problem, emulator: Regressor | None) -> Regressor:
    if emulator is None:
        # Rotating costs p² hyperparameters, which a few hundred runs support only for small p.
        return GaussianProcess(rotate=problem.prior.size <= 12)
    check_instance("emulator", emulator, Regressor)
    return emulator


def best_first(problem: Problem, runs: Runs) -> Runs:
    """The runs that did not fail, in order of falling posterior density."""
    runs = runs[~runs.failed]
    return runs[np.argsort(excess_misfit(problem, runs) + np.sum(runs.latent**2, axis=1))]


def survey_runs(key: Array, problem: Problem, runs: Runs, method: Regressor, noisy: bool) -> Survey:
    """Emulate `runs`, which come best first, and explore that emulator.

    Unless the simulator is `noisy`, fitted white noise is structure that the emulator has not
    resolved, and counts as its error.
    """
    fit_key, temper_key = jax.random.split(key)
    random = generator(key)
    emulator = emulate(fit_key, problem, runs, method, focus=True, pad=True)
    # A region gets credit for an error of ten noise sd, or for about half the best run's.
    inflation = best_inflation(problem, runs.outputs)
    best = np.min(group_squares(problem, runs.outputs) @ (1 / inflation))
    most_variance = inflation.max() * max(100, 0.3 * best)
    misfit = "latent" if noisy else "total"
    density = EmulatedPosterior(emulator, problem.data, misfit, most_variance)

    starts = random.standard_normal((_STARTS, problem.unknowns.size))
    ranks = np.linspace(0, 1, _STARTS // 2) ** 2 * (len(runs) - 1)
    starts[: _STARTS // 2, : problem.prior.size] = runs.latent[ranks.astype(int)]
    basins = _distinct(jax.device_get(find_basins(density, starts)))
    guides = _guides(random, density, basins)
    tempering = jax.device_get(SMC().temper(temper_key, density, guides))
    return Survey(density, runs, basins, tempering, forecast(density, tempering.particles))


def _distinct(basins: Basins) -> Basins:
    """Best first, without those that lie in the bowl of a better one."""
    kept: list[int] = []
    for index in np.argsort(basins.cost):
        gaps = basins.position[kept] - basins.position[index]
        rises = np.einsum("ki,kij,kj->k", gaps, basins.curvature[kept], gaps)
        if not np.any(rises < 4 + 2 * (basins.cost[index] - basins.cost[kept])):
            kept.append(index)
    return Basins(*(field[kept] for field in basins))


def _guides(random: np.random.Generator, density: EmulatedPosterior, basins: Basins) -> np.ndarray:
    """Draws from the Laplace approximations at the heavy basins, lest SMC miss a narrow one."""
    curvatures, axes = np.linalg.eigh(basins.curvature)
    curvatures = np.maximum(curvatures, 1)
    log_mass = forecast(density, basins.position).log_likelihood
    log_mass -= (np.sum(basins.position**2, axis=1) + np.log(curvatures).sum(axis=1)) / 2
    heavy = np.resize(np.flatnonzero(log_mass >= np.nanmax(log_mass) - 7), _GUIDES)
    steps = random.standard_normal(curvatures[heavy].shape) / np.sqrt(curvatures[heavy])
    return basins.position[heavy] + np.einsum("kij,kj->ki", axes[heavy], steps)


def forecast(density: EmulatedPosterior, latent: np.ndarray) -> Forecast:
    count = -(-len(latent) // _ROWS)
    blocks = np.resize(latent, (count, _ROWS, latent.shape[1]))
    parts = [jax.device_get(_forecast(density, block)) for block in blocks]
    return Forecast(*(np.concatenate(field)[: len(latent)] for field in zip(*parts)))


@eqx.filter_jit
def _forecast(density: EmulatedPosterior, latent: Array) -> tuple[Array, ...]:
    def one(u: Array) -> tuple[Array, ...]:
        residual, variance, inflation = density.moments(u)
        chi_square = ((density.outside + residual**2 @ density.membership) / inflation).sum()
        doubt = (variance / density.noise_variance(inflation)).sum()
        components = density.emulator.components(u[: density.emulator.prior.size])
        return density.log_likelihood(u), chi_square, doubt, inflation, *components

    return jax.vmap(one)(latent)
