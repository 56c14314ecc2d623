"""Calibrate: how many runs the next batch has, and where they go.

Several sources each offer points, best first, and have a share of the batch. They are interleaved,
so that a batch of any size has about those shares.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int

from cesjax._base.tracing import Array, Flag, Scalar, namespace
from cesjax.adaptive.check import Misfit
from cesjax.adaptive.emulation import Emulation
from cesjax.adaptive.error import NOTICEABLE, REPLICATE_DISTANCE
from cesjax.adaptive.exploration import Exploration
from cesjax.adaptive.failures import Failures
from cesjax.adaptive.training import Training, base_batch_size, step
from cesjax.adaptive.verdict import AIMS, LIMITS, Measures, has_fault
from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL
from cesjax.kalman import EKS, Calibrator
from cesjax.likelihoods.problem import Problem
from cesjax.stages.geometry import TINY, nearest, standardised

BATCHES_TO_BLAME = 10  # of the base size, before a misfit is put down to the model

_MOST_GROWTH = 0.5  # of the runs so far; so at most a third of the runs are made needlessly
_BATCHES_TO_FULL_GROWTH = 15  # of the base size: easy problems end sooner, and would pay for it
_MOST_BATCH = 2048
_LEAST_PROGRESS = 0.05  # of a misfit: if half the runs gained less, more will not mend it

_DOMINANT = 10  # the emulator's variance over the noise's, beyond which its error hides the data
_SHARE = 0.2  # of a batch, for each lesser source
_POOL = 192, 128  # particles, and tempered ones, among which runs are chosen by their information
_TEMPERED_WEIGHT = 0.3  # of the variance there, beside that in the posterior
_CHOICES = 12  # for each place: with many more, the runs would crowd at the pool's corners
_NOISE_TESTS = 2  # replicates, that must agree before a simulator is taken to have no noise


class Schedule(eqx.Module):
    """The budget and the batch sizes. A budget of zero is for runs that were made elsewhere."""

    budget: Int[Array, ""]
    reused: Int[Array, ""]  # runs that cost none of it
    base_size: int = eqx.field(static=True)  # the base batch size
    batch_size: int | None = eqx.field(static=True)  # None lets batches grow
    can_run: bool = eqx.field(static=True)

    @classmethod
    def of(cls, size: int, budget: Scalar, batch_size: int | None, reused: int = 0) -> "Schedule":
        """The schedule for `size` parameters. With very many, the budget limits the base batch."""
        base_size, can_run = base_batch_size(size), not isinstance(budget, int) or budget > 0
        if size > MOST_IN_KERNEL:
            base_size = min(base_size, max(int(budget) // BATCHES_TO_BLAME, base_batch_size(0)))
        budget = namespace(budget).asarray(budget, np.int32)
        return cls(budget, np.asarray(reused, np.int32), base_size, batch_size, can_run)

    @property
    def least_batch(self) -> int:
        return self.batch_size or self.base_size

    def most_batch(self, capacity: int) -> int:
        return self.batch_size or max(
            min(int(capacity * _MOST_GROWTH), _MOST_BATCH), self.base_size
        )

    def next_batch(self, runs: Scalar, capacity: int, noisy: Flag = False) -> Array:
        """The next batch's size. By default it grows with the runs, so rounds stay few."""
        xp, least, spent = namespace(runs, self), self.least_batch, runs - self.reused
        growth = _MOST_GROWTH * xp.minimum(spent / least / _BATCHES_TO_FULL_GROWTH + noisy, 1)
        multiple = xp.clip(growth * spent // least, 1, self.most_batch(capacity) // least)
        return xp.clip(self.budget - spent, 0, multiple.astype(int) * least)

    def has_stalled(self, runs: Array, cost: Float[Array, " capacity"], misfit: Misfit) -> Array:
        """Whether the later half of many runs has hardly improved on the best of the earlier."""
        gain = jnp.where(jnp.arange(len(cost)) < runs // 2, cost, jnp.inf).min() - cost.min()
        is_small = gain < _LEAST_PROGRESS * (misfit.chi_square - misfit.values) + self.base_size / 2
        return is_small & (runs >= BATCHES_TO_BLAME * self.base_size)


def decide(
    measures: Measures, failures: Failures, has_stalled: Bool[Array, ""], room: Int[Array, ""]
) -> tuple[Measures, Int[Array, ""]]:
    """Add the measures of the search and the budget; and return how many runs to make next.

    That is `room` or zero. No run mends a model that cannot fit, or a simulator that fails for
    certain.
    """
    misfits, is_failing = measures.misfit > LIMITS.misfit, failures.certain_share > LIMITS.failures
    measures = measures._replace(search=1.0 * (misfits & ~has_stalled))
    mendable = measures._replace(misfit=0.0, failures=measures.failures * ~is_failing)
    runs_help = ~(misfits & has_stalled)
    is_short = runs_help & has_fault(mendable, LIMITS) & (room == 0)
    return measures._replace(budget=1.0 * is_short), room * (runs_help & has_fault(mendable, AIMS))


class _Source(NamedTuple):
    points: Float[Array, "n p"]
    share: Float[Array, ""] | float
    offered: Int[Array, ""] | int  # how many of the points


@step
def prior_design(key: Array, problem: Problem, most: int, count: Array) -> Float[Array, "most p"]:
    """Points whose first `count` rows are a Latin hypercube sample of the prior."""
    order, offset = jax.random.uniform(key, (2, most, problem.prior.size))
    cells = jnp.argsort(order + (np.arange(most) >= count)[:, None], axis=0) % count
    return problem.within(key, ndtri((cells + 0.01 + 0.98 * offset) / count))


def error_variance(fit: Emulation, found: Exploration) -> Float[Array, ""]:
    """The emulator's error over the noise's, in variance: predicted or measured, if greater."""
    xp = namespace(found.variance, fit.error.covariance)
    typical = xp.sort(found.variance)[len(found.variance) // 2]
    return xp.maximum(typical, xp.trace(fit.error.covariance))


def error_dominates(fit: Emulation, found: Exploration) -> Bool[Array, ""]:
    """Whether the emulator's error is so large that it hides the data.

    With scarce runs it never counts, since no design would remove that error.
    """
    return (error_variance(fit, found) > _DOMINANT) & (not fit.training.is_scarce)


def next_design(
    key: Array,
    calibrator: Calibrator,
    fit: Emulation,
    found: Exploration,
    failures: Failures,
    is_stuck: Bool[Array, ""],
    count: Int[Array, ""],
    most: int,
) -> Float[Array, "most p"]:
    """Points whose first `count` rows are the next batch.

    `is_stuck` says that the best fit found is a misfit, so that the prior should be sampled again.
    """
    problem, log, training, error = fit.problem, fit.log, fit.training, fit.error
    keys = jax.random.split(key, 6)
    particles = found.parameters
    dominates = error_dominates(fit, found)
    candidates, modes = jnp.vstack([found.drawn, found.tempered]), found.modes
    places, runs = jnp.vstack([modes.position, candidates]), log.latent
    closest = nearest(standardised(places, particles), standardised(runs, particles), log.told)
    mode_may_work, may_work = jnp.split(~failures.is_avoided[closest], [len(modes.cost)])

    # An error that hides the data has flattened the posterior, so these runs close in.
    jitter = jax.random.gumbel(keys[0], found.sharpening.shape)
    sharpest = jnp.argsort(jnp.where(may_work[: len(jitter)], -found.sharpening - jitter, jnp.inf))
    is_tempered = jnp.asarray(np.arange(len(candidates)) >= len(found.drawn))
    is_taken = is_tempered.at[sharpest].set(np.arange(len(jitter)) <= count // 2)
    is_free = may_work & jnp.isfinite(candidates[:, 0]) & ~(dominates & is_taken)
    if (
        problem.is_synthetic
    ):  # a distribution's slopes and tails are learnt from runs beyond the posterior
        is_free &= is_tempered | ~(is_free & is_tempered).any()
    is_open = found.is_open & mode_may_work
    # The first fits of a poor emulator often call its errors noise, so it must go on doing so.
    white, is_early = fit.emulator.regression.white_variance.sum(), log.batch.max() < _NOISE_TESTS
    looks_noisy = jnp.where(
        dominates, ~is_early & (white > error.covariance.trace() / 2), white > NOTICEABLE
    )
    wanted = jnp.where(error.noisy, len(runs), looks_noisy * _NOISE_TESTS)
    repeated = jnp.argsort(jax.random.uniform(keys[1], error.near.shape) - error.near)[:most]
    failed = jnp.argsort(-failures.to_repeat)[:most]
    sources = [
        _Source(_kalman_step(keys[2], problem, calibrator, training), dominates * _SHARE, most),
        _Source(particles[sharpest[:most]], dominates * 0.5, most),
        _Source(modes.position[jnp.lexsort((modes.cost, ~is_open))], _SHARE, is_open.sum()),
        _Source(
            _replicates_of(training.latent[repeated], particles), _SHARE, wanted - error.replicates
        ),
        _Source(_replicates_of(runs[failed], particles), _SHARE, jnp.sum(failures.to_repeat > 0)),
        # Before the model is blamed, the rest of the prior gets another look.
        _Source(prior_design(keys[3], problem, most, count // 2 + 1), is_stuck * 0.5, most),
    ]
    points = _informative_points(keys[4], fit, candidates, len(found.drawn), is_free, most)
    left = jnp.maximum(1 - sum(x.share * (x.offered > 0) for x in sources), _SHARE)
    points = _interleaved(keys[5], [*sources, _Source(points, left, most)])[:most]
    return problem.backtracked(points, particles)


def apart_from(pending: Array, points: Array, particles: Array) -> Array:
    """Drop from `points` the one nearest to each `pending` run, which will serve in its place."""
    if not len(pending):
        return points
    is_kept = np.ones(len(points), bool)
    places, runs = (standardised(x, particles) for x in (points, pending))
    for run in runs[: len(points) - 1]:
        is_kept[nearest(run[None], places, is_kept)] = False
    return points[is_kept]


def _interleaved(key: Array, sources: list[_Source]) -> Float[Array, "all p"]:
    """Merge the sources' points, so that any first few have about the sources' shares."""
    turns, starts = [], jax.random.uniform(key, (len(sources),))
    for (points, share, count), start in zip(sources, starts):
        place = np.arange(len(points))
        turns.append(jnp.where(place < count, (place + start) / share, jnp.inf))
    points, turn = jnp.vstack([x.points for x in sources]), jnp.concatenate(turns)
    return points[jnp.argsort(jnp.where(jnp.isfinite(points).all(axis=1), turn, jnp.inf))]


def _replicates_of(
    points: Float[Array, "n p"], particles: Float[Array, "m p"]
) -> Float[Array, "n p"]:
    """Replicates, moved too little to matter to a smooth simulator but enough for a chaotic one."""
    steps = jnp.resize(particles - particles[::-1], points.shape)
    return points + REPLICATE_DISTANCE / 1000 * steps


def _kalman_step(
    key: Array, problem: Problem, calibrator: Calibrator, training: Training
) -> Float[Array, "members p"]:
    """One ensemble Kalman step from the best runs, with the noise inflated to their misfit."""
    if training.is_scarce:
        return training.latent[:0]
    rows = slice(base_batch_size(problem.prior.size))
    residuals = problem.likelihood.residuals(training.outputs[rows], training.best.nuisance.mode)
    residuals = jnp.where(training.works[rows, None], residuals, jnp.nan)
    inflation = 1 + jnp.nanmedian(jnp.mean(residuals**2, axis=1))
    state = calibrator.init(training.latent[rows])
    return calibrator.step(key, state, residuals / jnp.sqrt(EKS().max_step * inflation))[0].ensemble


def _informative_points(
    key: Array, fit: Emulation, candidates: Array, drawn: int, is_free: Array, most: int
) -> Float[Array, "most p"]:
    """The most informative candidates; then, for a large batch, the rest and points near them.

    The first `drawn` candidates are from the posterior, and the others are tempered.
    """
    keys = jax.random.split(key, 3)
    rows = np.append(np.arange(_POOL[0]) * drawn // _POOL[0], drawn + np.arange(_POOL[1]))
    pool, allowed = jnp.nan_to_num(candidates[rows]), is_free[rows]
    picks = _most_informative(keys[0], fit, pool, rows >= drawn, allowed, min(most, _POOL[0] // 2))
    if len(picks) == most:
        return pool[picks]
    is_free = jnp.asarray(is_free).at[jnp.asarray(rows)[picks]].set(False)
    order = jnp.argsort(jax.random.uniform(keys[1], is_free.shape) - is_free)
    turn, place = jnp.divmod(np.arange(most - len(picks)), jnp.maximum(is_free.sum(), 1))
    ends = candidates[jax.random.randint(keys[2], (2, len(turn)), 0, drawn)]
    others = candidates[order[place]] + _SHARE * (turn > 0)[:, None] * (ends[0] - ends[1])
    return jnp.vstack([pool[picks], others])


def _most_informative(
    key: Array,
    fit: Emulation,
    pool: Float[Array, "pool p"],
    is_tempered: np.ndarray,
    allowed: Bool[Array, " pool"],
    count: int,
) -> Int[Array, " count"]:
    """Greedily choose points of the pool that lower the emulator's variance over it most.

    This is the active learning of Cohn (1996), by a pivoted Cholesky factorisation, with each point
    the best of a random few. If nothing is left to learn, runs can only test the emulator, and so
    are plain draws from the posterior.
    """
    regression, prior = fit.emulator.regression, fit.problem.prior
    covariance = regression.joint_covariance(jax.vmap(lambda x: regression.inputs(prior, x))(pool))
    variance = jnp.maximum(covariance.diagonal(), TINY)
    fringe = jnp.sort(variance[~is_tempered])[-_POOL[0] // 10]
    weights = _TEMPERED_WEIGHT * jnp.minimum(fringe / variance, 1) * pool.any(axis=1)
    weights = jnp.where(is_tempered, weights, 1)

    def pick(carry: tuple[Array, Array], jitter: Array) -> tuple[tuple[Array, Array], Array]:
        covariance, merit = carry
        choices = jax.lax.top_k(merit + jitter, _CHOICES)[1]
        # If one run counted for too little, a whole batch would go to one side of the posterior.
        own = jnp.maximum(covariance[choices, choices], TINY)
        total = own + jnp.minimum(regression.white_variance.sum(), 2 * own)
        gain = jnp.nan_to_num(covariance[choices] ** 2 @ weights / total)
        gain = jnp.where(fringe < NOTICEABLE**2, weights[choices], gain)
        best = jnp.where(merit[choices] == merit.max(), gain, -1).argmax()
        row = covariance[choices[best]]
        covariance -= jnp.outer(row, row / total[best])
        return (covariance, jnp.asarray(merit).at[choices[best]].set(-1)), choices[best]

    jitter = jax.random.uniform(key, (count, len(pool)), jnp.float32)
    return jax.lax.scan(pick, (covariance, allowed.astype(jnp.float32)), jitter)[1]
