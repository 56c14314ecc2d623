"""Calibrate: where to run the simulator next.

Several sources each offer points, best first, and have a share of the batch. They are dealt out in
turn, so that a batch of any size has about those shares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int

from cesjax.kalman import EKS, Calibrator
from cesjax.problem.problem import Problem
from cesjax.rounds.emulation import Training, base_batch_size
from cesjax.rounds.error import NOTICEABLE, REPLICATE_DISTANCE, TINY, ErrorModel
from cesjax.rounds.exploration import Exploration
from cesjax.rounds.failures import Failures
from cesjax.rounds.geometry import nearest, standardised
from cesjax.rounds.log import RunLog

_LOST = 10  # the emulator's variance over the noise's, beyond which its error hides the data
_SHARE = 0.2  # of a batch, for each lesser source
_LEAST_POOL = 192  # particles to choose among
_TEMPERED = 128  # more, from flatter posteriors
_FLATTEST = 0.1, 0.03  # their least inverse temperature; noisy runs fix slopes from farther out
_TEMPERED_WEIGHT = 0.3  # of the variance there, beside that in the posterior
_CHOICES = 12  # for each place: with many more, the runs would crowd at the pool's corners
_NOISE_TESTS = 2  # replicates, that must agree before a simulator is taken to have no noise


class _Source(NamedTuple):
    points: Float[Array, "n p"]
    share: Float[Array, ""] | float
    offered: Int[Array, ""] | int  # how many of the points


def prior_design(
    key: Array, problem: Problem, most: int, count: Array | int
) -> Float[Array, "most p"]:
    """Its first `count` rows are a Latin hypercube sample of the prior."""
    order, offset = jax.random.uniform(key, (2, most, problem.prior.size))
    cells = jnp.argsort(order + (np.arange(most) >= count)[:, None], axis=0) % count
    return problem.within(key, ndtri((cells + 0.01 + 0.98 * offset) / count))


def is_lost(error: ErrorModel, found: Exploration) -> Bool[Array, ""]:
    return jnp.maximum(jnp.median(found.variance), jnp.trace(error.covariance)) > _LOST


def next_design(
    key: Array,
    problem: Problem,
    calibrator: Calibrator,
    log: RunLog,
    training: Training,
    error: ErrorModel,
    found: Exploration,
    failures: Failures,
    is_stuck: Bool[Array, ""],
    most: int,
) -> Float[Array, "most p"]:
    """The next points, of which any leading number make a batch.

    It `is_stuck` if the runs have reached a best fit that is a misfit.
    """
    keys, particles, lost = jax.random.split(key, 7), found.parameters, is_lost(error, found)
    runs = standardised(log.latent, particles)

    def may_work(points: Array) -> Array:
        return ~failures.is_certain[nearest(standardised(points, particles), runs, log.told)]

    # An error that hides the data has flattened the posterior, so these runs close in.
    luck = jax.random.gumbel(keys[0], found.sharpening.shape)
    sharpest = jnp.argsort(jnp.where(may_work(particles), -found.sharpening - luck, jnp.inf))
    is_open = found.is_open & may_work(found.modes.position)
    modes = jnp.argsort(jnp.where(is_open, found.modes.cost, jnp.inf))
    looks_noisy = ~lost & (found.density.emulator.regression.white_variance.sum() > NOTICEABLE)
    replicates = jnp.where(error.noisy, most, looks_noisy * (_NOISE_TESTS - error.replicates))
    repeated = jnp.argsort(jax.random.uniform(keys[1], error.near.shape) - error.near)
    failed = jnp.argsort(-failures.to_repeat)
    sources = [
        _Source(_kalman_step(keys[2], problem, calibrator, training), lost * _SHARE, most),
        _Source(particles[sharpest[:most]], lost * 0.5, most),
        _Source(found.modes.position[modes], _SHARE, is_open.sum()),
        _Source(_beside(training.latent[repeated[:most]], particles), _SHARE, replicates),
        _Source(
            _beside(log.latent[failed[:most]], particles), _SHARE, jnp.sum(failures.to_repeat > 0)
        ),
        # Before the model is blamed, the rest of the prior gets another look.
        _Source(prior_design(keys[3], problem, most, most), is_stuck * 0.5, most),
    ]
    pool, is_tempered = _pool(keys[4], found, error.noisy, most)
    points = _most_informative(
        keys[6], problem, found, pool, is_tempered, may_work(pool) & ~(lost & is_tempered), most
    )
    left = jnp.maximum(1 - sum(x.share * (x.offered > 0) for x in sources), _SHARE)
    points = _dealt(keys[5], [*sources, _Source(points, left, most)])[:most]
    return problem.held_back(points, particles)


def _dealt(key: Array, sources: list[_Source]) -> Float[Array, "all p"]:
    turns, starts = [], jax.random.uniform(key, (len(sources),))
    for (points, share, count), start in zip(sources, starts):
        place, is_sound = np.arange(len(points)), jnp.isfinite(points).all(axis=1)
        turns.append(jnp.where((place < count) & is_sound, (place + start) / share, jnp.inf))
    return jnp.vstack([x.points for x in sources])[jnp.argsort(jnp.concatenate(turns))]


def _beside(points: Float[Array, "n p"], particles: Float[Array, "m p"]) -> Float[Array, "n p"]:
    """Replicates. They move too little for a smooth simulator, and enough for a chaotic one."""
    steps = jnp.resize(particles - particles[::-1], points.shape)
    return points + REPLICATE_DISTANCE / 1000 * steps


def _kalman_step(
    key: Array, problem: Problem, calibrator: Calibrator, training: Training
) -> Float[Array, "members p"]:
    """One step from the best runs, under a noise as large as their misfit. It needs no emulator."""
    rows = slice(base_batch_size(problem.prior.size))
    residuals = problem.likelihood.residuals(training.outputs[rows], training.best.nuisance.mode)
    residuals = jnp.where(training.works[rows, None], residuals, jnp.nan)
    inflation = 1 + jnp.nanmedian(jnp.mean(residuals**2, axis=1))
    state = calibrator.init(training.latent[rows])
    return calibrator.step(key, state, residuals / jnp.sqrt(EKS().max_step * inflation))[0].ensemble


def _pool(
    key: Array, found: Exploration, noisy: Bool[Array, ""], most: int
) -> tuple[Float[Array, "pool p"], np.ndarray]:
    """Particles, and then tempered ones from the last stages; and which are the latter."""
    powers, path = jnp.nan_to_num(found.tempering.inverse_temperatures), found.tempering.path
    last = jnp.sum(powers > 0) - 1
    stages = jnp.clip(
        jnp.sum(powers >= jnp.where(noisy, *_FLATTEST[::-1])) - 1, 1, jnp.maximum(last, 1)
    )
    turn, stage = jnp.divmod(np.arange(_TEMPERED), stages)
    tempered = path[jnp.maximum(last - 1 - stage, 0), turn % path.shape[1]]
    drawn = jax.random.permutation(key, found.particles)[: max(_LEAST_POOL, 2 * most)]
    pool = jnp.vstack([drawn, tempered])[:, : found.parameters.shape[1]]
    return pool, np.arange(len(pool)) >= len(drawn)


def _most_informative(
    key: Array,
    problem: Problem,
    found: Exploration,
    pool: Float[Array, "pool p"],
    is_tempered: np.ndarray,
    allowed: Bool[Array, " pool"],
    count: int,
) -> Float[Array, "count p"]:
    """Each is the one, of a few, that lowers the variance over the pool most, given those before.

    This is the active learning of Cohn (1996), by a pivoted Cholesky factorisation.
    """
    regression = found.density.emulator.regression
    covariance = regression.joint_covariance(jax.vmap(problem.prior.features)(pool))
    variance = jnp.maximum(covariance.diagonal(), TINY)
    fringe = jnp.quantile(variance[~is_tempered], 0.9)
    weights = jnp.where(is_tempered, _TEMPERED_WEIGHT * jnp.minimum(fringe / variance, 1), 1)

    def pick(carry: tuple[Array, Array], luck: Array) -> tuple[tuple[Array, Array], Array]:
        covariance, merit = carry
        choices = jax.lax.top_k(merit + luck, _CHOICES)[1]
        total = jnp.maximum(covariance[choices, choices], TINY) + regression.white_variance.sum()
        gain = jnp.nan_to_num(covariance[choices] ** 2 @ weights / total)
        best = jnp.where(merit[choices] == merit.max(), gain, -1).argmax()
        row = covariance[choices[best]]
        covariance -= jnp.outer(row, row / total[best])
        return (covariance, merit.at[choices[best]].set(-1)), choices[best]

    luck = jax.random.uniform(key, (count, len(pool)), jnp.float32)
    return pool[jax.lax.scan(pick, (covariance, allowed.astype(jnp.float32)), luck)[1]]
