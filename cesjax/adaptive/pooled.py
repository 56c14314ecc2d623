"""A round for a population. Its steps are the usual ones, but all members are sampled together."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from cesjax._base.compiling import doubled_up, fetched, over_rows
from cesjax._base.random import fold_in, generator, split
from cesjax._base.sealing import sealed
from cesjax._base.tracing import Array, Jittable, PyTree
from cesjax.adaptive.check import check, likelihood_scores, spread_of_sums
from cesjax.adaptive.design import Schedule
from cesjax.adaptive.emulation import Emulation, emulate
from cesjax.adaptive.exploration import Exploration, Modes, climb, examine
from cesjax.adaptive.log import PaddedLog
from cesjax.adaptive.round import Round, planned
from cesjax.adaptive.training import Training, select_runs, step, training_size
from cesjax.emulators import Regressor
from cesjax.kalman import Calibrator
from cesjax.likelihoods.population import Hierarchy
from cesjax.likelihoods.problem import Problem
from cesjax.priors.prior import Prior
from cesjax.samplers.hmc import StandardisedHMC
from cesjax.stages.densities import ConstantErrorPosterior, with_constant_error
from cesjax.stages.emulation import UNFITTED
from cesjax.stages.geometry import moment_statistics, nearest, standardised
from cesjax.stages.runs import Runs

_STEP = 0.1  # of a difference, in normal scores: not every distribution has second derivatives

_LEAST_CAPACITY = 128
_CHAINS, _DRAWS, _WARMUP = 16, 32, 100
_CHOICES = 32  # of a start for each member: as many as there are climbs to its modes
_FRINGE = 1.5  # times the usual spread: of the chains' starts, and of points for the design


class Member(NamedTuple):
    """One member's likelihood, and Laplace's approximation to it, in its emulator's coordinates."""

    density: ConstantErrorPosterior
    unknowns: Prior
    mode: Float[Array, " p"]  # under a prior of N(0, I)
    curvature: Float[Array, "p p"]  # there, without that prior's


class PooledPosterior(Jittable):
    """A log density of the latent hyperparameters, followed by the members' standardised scores.

    Each member is measured from its own conditional mode, in units of its conditional sd. That is
    the centred form where its data are strong and the non-centred one where they are weak, so
    neither makes a funnel. The approximation only changes variables: the density stays exact.
    """

    model: Hierarchy
    shared: list[Member]  # for each stack of members of one shape: the arrays that they all have
    stacked: list[Member]  # and the others, with a leading axis
    stacks: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    free: tuple[int, ...] = eqx.field(static=True)  # the unknowns that are not common

    @classmethod
    def of(cls, model: Hierarchy, members: Sequence[Member], is_common: Array) -> "PooledPosterior":
        stacks: dict[object, list[int]] = {}
        for index, member in enumerate(members):
            leaves, structure = jax.tree.flatten(member)
            stacks.setdefault((structure, *map(np.shape, leaves)), []).append(index)
        shared, stacked = [], []
        for some in ([members[i] for i in stack] for stack in stacks.values()):
            is_own = jax.tree.map(lambda *x: any(leaf is not x[0] for leaf in x), *some)
            shared.append(eqx.filter(some[0], is_own, inverse=True))
            stacked.append(
                jax.tree.map(lambda *x: np.stack(x), *(eqx.filter(x, is_own) for x in some))
            )
        free = tuple(np.flatnonzero(~is_common).tolist())
        return cls(model, shared, stacked, tuple(map(tuple, stacks.values())), free)

    def _over_members(self, function: Callable[[Member, Array], PyTree], rows: Array) -> PyTree:
        parts = [
            jax.vmap(lambda own, row, rest=rest: function(eqx.combine(own, rest), row))(
                own, rows[np.array(stack)]
            )
            for rest, own, stack in zip(self.shared, self.stacked, self.stacks)
        ]
        order = np.argsort(np.concatenate(self.stacks))
        return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *parts)

    def _latent(self, hyper: Array, member: Member, scores: Array) -> Float[Array, " p"]:
        own = member.unknowns
        scores = jnp.zeros(own.size).at[np.array(self.free, int)].set(scores)
        return own.to_normal(self.model.values(hyper, own, scores))

    def _scores(self, hyper: Array, member: Member, latent: Array) -> Float[Array, " free"]:
        own = member.unknowns
        return self.model.scores(hyper, own, own.from_normal(latent))[np.array(self.free, int)]

    def _conditional(self, hyper: Array, member: Member) -> tuple[Array, Array]:
        """The conditional mode of a member's scores and a root of their covariance.

        Both come from one Gauss–Newton step.
        """
        start = self._scores(jax.lax.stop_gradient(hyper), member, member.mode)
        eye = np.eye(len(self.free))
        moves = _STEP * np.vstack([np.zeros(len(eye)), eye])
        points = jax.vmap(lambda z: self._latent(hyper, member, z))(start + moves)
        slopes = (points[1:] - points[0]) / _STEP
        gradient = start + slopes @ (member.curvature @ (points[0] - member.mode) - member.mode)
        root = sealed(jnp.linalg.cholesky)(eye + slopes @ member.curvature @ slopes.T)
        inverse = sealed(solve_triangular)(root, eye, lower=True)
        return start - inverse @ gradient @ inverse, inverse

    def _each(self, vector: Array) -> tuple[Float[Array, "members p"], Float[Array, " members"]]:
        hyper, rest = jnp.split(vector, [self.model.hyperprior.size])

        def one(member: Member, standard: Array) -> tuple[Array, Array]:
            centre, spread = self._conditional(hyper, member)
            latent = self._latent(hyper, member, scores := centre + standard @ spread)
            jacobian = jnp.log(spread.diagonal()).sum()
            return latent, member.density.log_likelihood(latent) - scores @ scores / 2 + jacobian

        return self._over_members(one, rest.reshape(sum(map(len, self.stacks)), len(self.free)))

    def __call__(self, vector: Float[Array, " all"]) -> Float[Array, ""]:
        return self._each(vector)[1].sum() - jnp.sum(vector[: self.model.hyperprior.size] ** 2) / 2

    def members(self, vector: Float[Array, " all"]) -> Float[Array, "members p"]:
        """Each member's latent vector."""
        return self._each(vector)[0]

    def start(self, hyper: Array, choices: Float[Array, "members n p"]) -> Float[Array, " all"]:
        """A vector in which each member is at the one of its `choices` that `hyper` favours.

        Members that have several modes then agree on them, as they must in the posterior.
        """

        def one(member: Member, choices: Array) -> Array:
            centre, spread = self._conditional(hyper, member)
            scores = jax.vmap(lambda latent: self._scores(hyper, member, latent))(choices)
            gap = scores[jnp.sum(scores**2, axis=1).argmin()] - centre
            return sealed(solve_triangular)(spread.T, gap)

        return jnp.append(hyper, self._over_members(one, choices))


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
    """One round for a population: emulate each group, sample all members together, and plan.

    Each member's prior must be about the population's, since it guides the search for modes and
    weights the runs.
    """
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
    """Fit one emulator for a group, and return it under each member's likelihood."""
    runs, size = group.runs, training_size(regressor, capacity)
    log = PaddedLog.of(runs, runs.outputs, None, capacity)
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
    density = dataclasses.replace(fit.density, variance_penalty=None)
    unknowns = fit.problem.unknowns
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
            closest = nearest(standardised(found.parameters, anchors), places, np.array(True))
            slopes = likelihood_scores(own.density, found.particles)
            np.add.at(weights, closest, statistics.T[:, :, None] * slopes[:, None] / len(hyper))
        spread = spread_of_sums(fit.emulator, anchors, weights.swapaxes(0, 1))
        squares.append((spread * max(fit.error.understatement, 1)) ** 2)
    sharpening = sum(found.sharpening for members in groups for _, found in members)
    widening = statistics @ np.nan_to_num(sharpening, neginf=0) / len(hyper)
    return np.sqrt(np.sum(squares, axis=0) + widening**2).max()
