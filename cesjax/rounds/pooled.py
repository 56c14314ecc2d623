"""A round for a population. Its steps are the usual ones, but all members are sampled together."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Float

from cesjax.compiling.kernels import fetched, over_rows
from cesjax.compiling.padding import doubled_up
from cesjax.densities.emulated import with_constant_error
from cesjax.densities.influence import pulls, spread_of_sums
from cesjax.densities.modes import Modes
from cesjax.densities.pooled import Member, PooledPosterior
from cesjax.emulators import Regressor
from cesjax.kalman import Calibrator
from cesjax.problem.population import Hierarchy
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import fold_in, generator, split
from cesjax.rounds.check import check
from cesjax.rounds.emulation import Emulation, emulate
from cesjax.rounds.exploration import Exploration, climb, examine
from cesjax.rounds.geometry import moment_statistics, nearest, standardised
from cesjax.rounds.log import RunLog
from cesjax.rounds.round import Round, planned
from cesjax.rounds.schedule import Schedule
from cesjax.rounds.training import Training, select_runs, step, training_size
from cesjax.samplers.hmc import StandardisedHMC
from cesjax.stages.emulation import UNFITTED
from cesjax.stages.runs import Runs

_LEAST_CAPACITY = 128
_CHAINS, _DRAWS, _WARMUP = 16, 32, 100
_CHOICES = 32  # of a start for each member: as many as there are climbs to its modes
_FRINGE = 1.5  # times the usual spread: of the chains' starts, and of points for the design


class Group(NamedTuple):
    """Members that share their runs, and so one emulator."""

    problem: Problem  # it observes all that they do
    members: list[Problem]
    runs: Runs
    schedule: Schedule


class PooledRound(NamedTuple):
    density: PooledPosterior
    particles: Float[np.ndarray, "m all"]
    rounds: list[list[Round]]  # of each member of each group


def pooled_round(
    key: Array,
    model: Hierarchy,
    is_common: np.ndarray,
    groups: Sequence[Group],
    calibrator: Calibrator,
    regressor: Regressor,
) -> PooledRound:
    """The members' priors must be about the population's: they guide climbs, and weigh runs."""
    keys, size = split(key, 4), model.hyperprior.size
    capacity = doubled_up(_LEAST_CAPACITY, max(len(group.runs) for group in groups))
    fits = [fit for group in groups for fit in _emulations(group, regressor, capacity)]
    modes, guides = zip(
        *(
            fetched(climb(fold_in(keys[0], i), x.density, x.training, True))
            for i, x in enumerate(fits)
        )
    )
    density = PooledPosterior.of(model, list(map(_member, fits, modes)), is_common)
    hyper = generator(keys[1]).normal(0, _FRINGE, (count := len(guides[0]), size))
    choices = np.stack(guides)[:, np.add.outer(range(count), range(_CHOICES)) % count]
    starts = over_rows(PooledPosterior.start, density, hyper, choices.swapaxes(0, 1))
    sampler = StandardisedHMC(_WARMUP, size)
    chains = sampler.run(keys[2], density, starts, chains=_CHAINS, draws=_DRAWS)
    particles = fetched(chains.positions).swapaxes(0, 1).reshape(-1, starts.shape[1])
    latent = over_rows(PooledPosterior.members, density, particles).swapaxes(0, 1)
    if not np.isfinite(latent).all():
        raise ValueError("The posterior could not be sampled. Check that prior allows the data.")
    found = list(map(_explored, fits, modes, latent))

    edges = np.cumsum([0, *(len(group.members) for group in groups)])
    spans = list(map(range, edges, edges[1:]))
    shift = _hyper_shift(particles[:, :size], [[(fits[i], found[i]) for i in x] for x in spans])

    def finished(index: int, schedule: Schedule) -> Round:
        fit, own = fits[index], found[index]
        measures, misfit = check(fit.density, fit.training, fit.error, own)
        assert misfit is not None
        worst = np.maximum(measures.emulator_uncertainty, shift)
        measures = fetched(measures)._replace(emulator_uncertainty=np.asarray(worst))
        return fetched(
            planned(fold_in(keys[3], index), calibrator, schedule, fit, own, misfit, measures)
        )

    rounds = [[finished(i, group.schedule) for i in span] for group, span in zip(groups, spans)]
    return PooledRound(density, particles, rounds)


def _emulations(group: Group, regressor: Regressor, capacity: int) -> list[Emulation]:
    """One emulator, under each member's likelihood. A run counts as near if it is near any."""
    runs, size = group.runs, training_size(regressor, capacity)
    log = RunLog.of(runs, np.where(runs.failed[:, None], np.nan, runs.outputs), None, capacity)
    trainings, costs = zip(*(fetched(select_runs(x, log, size, False)) for x in group.members))
    if len(costs) > 1:
        log = log._replace(excess=np.min(costs, axis=0) - np.sum(log.latent**2, axis=1))
    fit = fetched(emulate(group.problem, regressor, log))
    if not np.isfinite(fit.error.covariance).all():
        raise ValueError(UNFITTED)

    def own(problem: Problem, training: Training, cost: np.ndarray) -> Emulation:
        density = fetched(_widened(fit.emulator, problem.likelihood, fit.error.covariance, 0.0))
        density = dataclasses.replace(density, emulator=fit.emulator)  # so that it is kept once
        training = fit.training._replace(best=training.best)
        return fit._replace(problem=problem, cost=cost, training=training, density=density)

    return list(map(own, group.members, trainings, costs))


# These chains stay near their modes, so they need no penalty on the emulator's variance.
_widened = step(with_constant_error)


def _member(fit: Emulation, modes: Modes) -> Member:
    best, (nuisance, factor) = modes.cost.argmin(), fit.training.best.nuisance
    curvature = scipy.linalg.block_diag(modes.curvature[best], np.linalg.inv(factor @ factor.T))
    values, axes = np.linalg.eigh(np.nan_to_num(curvature))
    curvature = axes * np.maximum(values - 1, 0) @ axes.T
    density, unknowns = dataclasses.replace(fit.density, caution=None), fit.problem.unknowns
    return Member(density, unknowns, np.append(modes.position[best], nuisance), curvature)


def _explored(fit: Emulation, modes: Modes, latent: Float[np.ndarray, "m p"]) -> Exploration:
    pools = np.stack([latent, _FRINGE * latent + (1 - _FRINGE) * latent.mean(axis=0)])
    return fetched(examine(fit.density, fit.training, fit.error, modes, None, pools)[0])


def _hyper_shift(
    hyper: Float[np.ndarray, "m h"], groups: list[list[tuple[Emulation, Exploration]]]
) -> float:
    """How far the emulators' errors could move the hyperparameters' posterior, as in `check`.

    Members that share an emulator share its error, so their parts add up and do not cancel.
    """
    statistics, squares = moment_statistics(hyper, hyper), []
    statistics -= statistics.mean(axis=1, keepdims=True)
    for members in groups:
        fit, points = members[0][0], np.stack([found.parameters for _, found in members], axis=1)
        # Each particle of each member is moved to the nearest of a few, so the work stays linear.
        anchors = points[np.arange(len(hyper)), np.arange(len(hyper)) % len(members)]
        places = standardised(anchors, anchors)
        weights = np.zeros((len(anchors), len(statistics), len(fit.error.covariance)))
        for own, found in members:
            closest = nearest(standardised(found.parameters, anchors), places, np.True_)
            slopes = pulls(own.density, found.particles)
            np.add.at(weights, closest, statistics.T[:, :, None] * slopes[:, None] / len(hyper))
        spread = spread_of_sums(fit.emulator, anchors, weights.swapaxes(0, 1))
        squares.append((spread * max(fit.error.understatement, 1)) ** 2)
    sharpening = sum(found.sharpening for members in groups for _, found in members)
    widening = statistics @ np.nan_to_num(sharpening, neginf=0) / len(hyper)
    return np.sqrt(np.sum(squares, axis=0) + widening**2).max()
