"""What the runs so far say: an emulated posterior, particles from it, and its modes."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from cesjax.compiling.kernels import over_rows
from cesjax.densities.emulated import ConstantErrorPosterior, EmulatedPosterior, with_constant_error
from cesjax.densities.modes import Modes, find_modes
from cesjax.densities.synthetic import SyntheticPosterior
from cesjax.emulators import Emulator, Regressor
from cesjax.history.history import Memory
from cesjax.likelihoods.noise import Noise
from cesjax.randomness.keys import generator, split
from cesjax.surrogates.exploration import Exploration, by_gradients, by_tempering, prepare_tempering
from cesjax.surrogates.geometry import Metric
from cesjax.surrogates.methods import samplers_for
from cesjax.surrogates.reduction import Reduction, reduction_of
from cesjax.surrogates.selection import Fit, best_emulator
from cesjax.surrogates.training import Training
from cesjax.tracing.types import AnyArray

_STARTS = 48
_STARTS_WITH_MANY = 12  # each costs a Jacobian in all the parameters
_SAME_BOWL = 4  # a rise in cost, by a better mode's curvature, within which another is not distinct
_LEAST_LOG_MASS = -7  # a mode with under a thousandth of the greatest mass is left out
_BULK = 512  # particles at which the emulator is examined


class Expectation(NamedTuple):
    """What the emulator expects of runs."""

    log_likelihood: np.ndarray
    components: np.ndarray
    variance: np.ndarray  # of each component, in noise variances


@dataclasses.dataclass(frozen=True, eq=False)
class Surrogate:
    """A round's emulated posterior. All but the `reduction` is in the coordinates that it sees."""

    reduction: Reduction
    fit: Fit
    density: ConstantErrorPosterior
    modes: Modes  # distinct ones, best first
    exploration: Exploration
    memory: Memory

    @property
    def emulator(self) -> Emulator:
        return self.fit.emulator

    @property
    def particles(self) -> np.ndarray:
        return self.exploration.particles[:_BULK]

    @functools.cached_property
    def bulk(self) -> Expectation:
        """What the emulator expects at the particles."""
        return expect(self.density, self.particles)

    @functools.cached_property
    def sharpening(self) -> np.ndarray:
        """The log weights that would take the allowance for error out of the particles."""
        if self.fit.scatter is not None:  # whose allowance cannot be told from the scatter
            return np.zeros(len(self.particles))
        exact = with_constant_error(
            self.emulator, self.density.likelihood, 0 * self.emulator.error, 0
        )
        return expect(exact, self.particles).log_likelihood - self.bulk.log_likelihood

    @functools.cached_property
    def pulls(self) -> np.ndarray:
        """The slopes of the log likelihood in the components, at the particles."""
        return over_rows(ConstantErrorPosterior.pull, self.density, self.particles)

    @functools.cached_property
    def metric(self) -> Metric:
        return Metric(self.exploration.particles[:, : self.emulator.prior.size])

    @functools.cached_property
    def noise(self) -> Noise:
        """The data's noise, in the middle of the posterior."""
        outputs = np.nan_to_num(self.emulator.outputs(np.median(self.bulk.components, axis=0)))
        nuisance = np.median(self.particles[:, self.emulator.prior.size :], axis=0)
        return self.density.likelihood.local_noise(outputs, nuisance)

    @property
    def variance_ratio(self) -> float:
        """The emulator's typical squared error in the posterior, over the noise's variance."""
        return float(max(np.median(self.bulk.variance.sum(axis=1)), np.trace(self.emulator.error)))

    def stated_variance(self, expected: Expectation) -> float:
        """The mean squared error that the emulator expects of these runs, in noise variances."""
        white = self.emulator.regression.white_variance @ self.emulator.loadings.any(axis=1)
        return float(expected.variance.sum(axis=1).mean() + white)

    def memory_for(self, draws: np.ndarray) -> Memory:
        """What to leave with a batch that tests the emulator at these draws."""
        if len(draws) == 0:
            return self.memory
        variance = self.stated_variance(expect(self.density, draws))
        return self.memory._replace(stated_variance=variance)


def round_keys(key: Array) -> list[Array]:
    """A round's two keys: for fitting the emulator, and for exploring it."""
    return split(key)


def build_surrogate(
    key: Array, training: Training, method: Regressor | None, memory: Memory
) -> Surrogate:
    fit_key, explore_key = round_keys(key)
    problem, nuisance = training.problem, training.best.nuisance
    fit, memory = best_emulator(fit_key, training, method, memory)
    reduction, error = reduction_of(fit.emulator), fit.account.error
    fit = fit._replace(emulator=reduction.emulator, runs=reduction.runs(fit.runs))
    # A point loses half a nat for each time that its variance holds the noise and the usual error.
    # But runs that help by their number leave a variance in the tails that a few more cannot lower,
    # and a posterior that shunned its tails would be too narrow.
    caution = None if training.averaged else 1 / (1 + np.trace(error))
    if fit.scatter is None:
        density = with_constant_error(fit.emulator, problem.likelihood, error, caution)
    else:
        density = SyntheticPosterior(fit.emulator, problem.likelihood, None, fit.scatter.law)
    reduced = reduction.problem(problem)
    density = dataclasses.replace(density, region=reduced.region)
    tempered = not samplers_for(problem, fit.method)[0].needs_gradient

    if tempered:
        prepare_tempering(explore_key, density)
    starts = _starts(generator(fit_key), fit, _STARTS if tempered else _STARTS_WITH_MANY)
    modes = _distinct(find_modes(density, reduced.within(fit_key, starts), nuisance.mode))
    heavy = _heavy(density, modes, nuisance.mode)
    if tempered:
        exploration = by_tempering(explore_key, density, heavy, nuisance)
    else:
        exploration = by_gradients(explore_key, density, heavy, nuisance, fit.runs.latent)
    if not reduction.is_proper:  # the next round will have other coordinates
        memory = memory._replace(particles=exploration.particles)
    return Surrogate(reduction, fit, density, modes, exploration, memory)


def _starts(random: np.random.Generator, fit: Fit, count: int) -> np.ndarray:
    """Runs from the best to the worst; and prior draws, unless the emulator is wild out there."""
    starts = random.standard_normal((count, fit.runs.prior.size))
    from_runs = count // 2 if fit.method.is_local else count
    ranks = np.linspace(0, 1, from_runs) ** 2 * (len(fit.runs) - 1)
    starts[:from_runs] = fit.runs.latent[ranks.astype(int)]
    return starts


def _distinct(modes: Modes) -> Modes:
    """The modes from best to worst, without those that lie in the bowl of a better one."""
    kept: list[int] = []
    finite = np.isfinite(modes.cost + modes.curvature.sum(axis=(1, 2)))
    for index in np.argsort(np.where(finite, modes.cost, np.inf))[: finite.sum()]:
        gaps = modes.position[kept] - modes.position[index]
        rises = np.einsum("ki,kij,kj->k", gaps, modes.curvature[kept], gaps)
        if not np.any(rises < _SAME_BOWL + 2 * (modes.cost[index] - modes.cost[kept])):
            kept.append(index)
    if not kept:
        raise ValueError("The likelihood is NaN or zero at every run. Check its arguments.")
    return Modes(*(field[kept] for field in modes))


def _heavy(density: EmulatedPosterior, modes: Modes, nuisance: np.ndarray) -> Modes:
    """The modes that hold some mass, by Laplace's approximation."""
    curvatures = np.maximum(np.linalg.eigvalsh(modes.curvature), 1)
    latent = np.hstack([modes.position, np.tile(nuisance, (len(modes.cost), 1))])
    log_mass = expect(density, latent).log_likelihood
    log_mass -= (np.sum(modes.position**2, axis=1) + np.log(curvatures).sum(axis=1)) / 2
    return Modes(*(field[log_mass >= np.nanmax(log_mass) + _LEAST_LOG_MASS] for field in modes))


def expect(density: EmulatedPosterior, latent: np.ndarray) -> Expectation:
    return Expectation(*over_rows(_expect, density, latent))


def _expect(density: EmulatedPosterior, latent: AnyArray) -> tuple[Array, ...]:
    mean, variance, nuisance = density.split(latent)
    return density.log_likelihood_of(mean, variance, nuisance), mean, variance
