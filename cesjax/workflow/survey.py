"""What the runs so far say: an emulator, its tempered posteriors, and its other basins."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from cesjax.emulators import Emulator, Regressor
from cesjax.emulators.basins import Basins, find_basins
from cesjax.emulators.posterior import EmulatedPosterior
from cesjax.problem.compiling import in_blocks, quick_jit
from cesjax.problem.problem import Problem
from cesjax.workflow.arguments import generator
from cesjax.workflow.emulation import emulate
from cesjax.workflow.exploration import Exploration, by_laplace, by_tempering
from cesjax.workflow.methods import can_temper
from cesjax.workflow.misfit import best_inflation, group_squares
from cesjax.workflow.runs import Runs

_PAIRS_AT_ONCE = 4_000_000
_STARTS = 64
_STARTS_WITH_MANY = 12  # each costs a Jacobian in all the unknowns


class Forecast(NamedTuple):
    log_likelihood: np.ndarray
    chi_square: np.ndarray  # of the emulator's mean against all the data
    doubt: np.ndarray  # the emulator's variance over the noise's, summed over the components
    inflation: np.ndarray
    components: np.ndarray
    variance: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    method: Regressor
    density: EmulatedPosterior
    training: Runs
    basins: Basins  # distinct ones, best first
    exploration: Exploration
    bulk: Forecast  # at the particles

    @property
    def emulator(self) -> Emulator:
        return self.density.emulator

    @property
    def particles(self) -> np.ndarray:
        return self.exploration.particles

    def forecast(self, latent: np.ndarray) -> Forecast:
        return forecast(self.density, latent)

    @functools.cached_property
    def _standardising(self) -> tuple[np.ndarray, np.ndarray]:
        particles = self.particles[:, : self.emulator.prior.size]
        return particles.mean(axis=0), whitening(particles)

    def in_posterior_sd(self, latent: np.ndarray) -> np.ndarray:
        """The simulator's parameters, in coordinates that make the posterior standard."""
        centre, whiten = self._standardising
        return (latent[:, : len(centre)] - centre) @ whiten

    def neighbours(
        self, points: np.ndarray, latent: np.ndarray, count: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `latent`, the distances and indices of the `count` nearest `points`.

        By matrix products, since a k-d tree is far slower in tens of dimensions.
        """
        points, latent = self.in_posterior_sd(points), self.in_posterior_sd(latent)
        halves, count = np.sum(points**2, axis=1) / 2, min(count, len(points))
        blocks = np.array_split(latent, 1 + len(latent) * len(points) // _PAIRS_AT_ONCE)
        indices = np.vstack(
            [np.argpartition(halves - x @ points.T, count - 1)[:, :count].copy() for x in blocks]
        )
        return np.linalg.norm(points[indices] - latent[:, None], axis=2), indices

    def nearest(self, runs: Runs, latent: np.ndarray) -> np.ndarray:
        return self.neighbours(runs.latent, latent)[1][:, 0]


def whitening(points: np.ndarray) -> np.ndarray:
    """W such that `points @ W` are uncorrelated with unit variance, along their principal axes."""
    scale = points.std(axis=0) + 1e-300
    _, spread, axes = np.linalg.svd((points - points.mean(axis=0)) / scale, full_matrices=False)
    return axes.T * np.sqrt(len(points)) / np.maximum(spread, 1e-12) / scale[:, None]


def survey_runs(key: Array, problem: Problem, runs: Runs, method: Regressor, noisy: bool) -> Survey:
    """Emulate `runs`, which come best first, and explore that emulator.

    Unless the simulator is `noisy`, fitted white noise is structure that the emulator has not
    resolved, and counts as its error.
    """
    fit_key, explore_key = jax.random.split(key)
    emulator = emulate(fit_key, problem, runs, method, focus=True, pad=True)
    # A region gets credit for an error of ten noise sd, or for about half the best run's.
    inflation = best_inflation(problem, runs.outputs)
    best = np.min(group_squares(problem, runs.outputs) @ (1 / inflation))
    most_variance = inflation.max() * max(100, 0.3 * best)
    misfit = "latent" if noisy else "total"
    density = EmulatedPosterior(emulator, problem.data, misfit, most_variance)

    count = _STARTS if can_temper(problem) else _STARTS_WITH_MANY
    starts = generator(fit_key).standard_normal((count, problem.unknowns.size))
    ranks = np.linspace(0, 1, count // 2) ** 2 * (len(runs) - 1)
    starts[: count // 2, : problem.prior.size] = runs.latent[ranks.astype(int)]
    basins = _distinct(jax.device_get(find_basins(density, starts)))
    explore = by_tempering if can_temper(problem) else by_laplace
    exploration = explore(explore_key, density, _heavy(density, basins))
    return Survey(
        method, density, runs, basins, exploration, forecast(density, exploration.particles)
    )


def _distinct(basins: Basins) -> Basins:
    """Best first, without those that lie in the bowl of a better one."""
    kept: list[int] = []
    for index in np.argsort(basins.cost):
        gaps = basins.position[kept] - basins.position[index]
        rises = np.einsum("ki,kij,kj->k", gaps, basins.curvature[kept], gaps)
        if not np.any(rises < 4 + 2 * (basins.cost[index] - basins.cost[kept])):
            kept.append(index)
    return Basins(*(field[kept] for field in basins))


def _heavy(density: EmulatedPosterior, basins: Basins) -> Basins:
    """Those that, by Laplace's approximation, have a thousandth of the greatest mass or more."""
    curvatures = np.maximum(np.linalg.eigvalsh(basins.curvature), 1)
    log_mass = forecast(density, basins.position).log_likelihood
    log_mass -= (np.sum(basins.position**2, axis=1) + np.log(curvatures).sum(axis=1)) / 2
    return Basins(*(field[log_mass >= np.nanmax(log_mass) - 7] for field in basins))


def forecast(density: EmulatedPosterior, latent: np.ndarray) -> Forecast:
    return Forecast(*in_blocks(functools.partial(_forecast, density), 128, latent))


@quick_jit(unoptimised_up_to=256)
def _forecast(density: EmulatedPosterior, latent: Array) -> tuple[Array, ...]:
    def one(u: Array) -> tuple[Array, ...]:
        residual, variance, inflation = density.moments(u)
        chi_square = ((density.outside + residual**2 @ density.membership) / inflation).sum()
        doubt = (variance / density.noise_variance(inflation)).sum()
        components = density.emulator.components(u[: density.emulator.prior.size])
        return density.log_likelihood(u), chi_square, doubt, inflation, *components

    return jax.vmap(one)(latent)
