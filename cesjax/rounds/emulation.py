"""Emulate: fit the emulator to the runs, with less weight on those far from the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from cesjax.emulators import Emulator, Regressor, TrainingSet
from cesjax.emulators.components import decorrelate_outputs
from cesjax.emulators.transforms import chosen_transform
from cesjax.likelihoods.gaussian import GaussianLikelihood
from cesjax.problem.problem import Problem
from cesjax.rounds.log import RunLog
from cesjax.stages.misfit import BestFit, best_fit
from cesjax.stages.runs import Runs

_SHARE_OF_BEST = 0.6  # of the training runs, if there is no room for all; the rest are the latest
_MOST_COMPONENTS = 64  # what the others hold counts as error


class Training(NamedTuple):
    """The runs that the emulator learns from, best first. Padding comes last."""

    latent: Float[Array, "n p"]
    outputs: Float[Array, "n d"]  # zero where there is no datum
    outputs_sd: Float[Array, "n d"] | None
    works: Bool[Array, " n"]  # False for padding
    cost: Float[Array, " n"]  # twice the negative log posterior, less its least value
    best: BestFit


def base_batch_size(parameters: int) -> int:
    """Two runs for each slope, and a few to test with."""
    return max(2 * parameters + 6, 12)


def select_runs(
    problem: Problem, log: RunLog, works: Bool[Array, " capacity"], most: int
) -> tuple[Training, Float[Array, " capacity"]]:
    """At `most` so many runs, and the cost of every run.

    The latest poor ones stay, or their places would be tried again.
    """
    blank = np.zeros(len(works), int)
    best = best_fit(problem, Runs(problem.prior, log.latent, log.outputs, blank, ~works, blank))
    cost = best.excess + jnp.sum(log.latent**2, axis=1)
    cost, rows = cost - cost.min(), jnp.argsort(cost)
    if len(rows) > most:
        age = jnp.where(works, jnp.cumsum(works[::-1])[::-1], jnp.inf)[rows]
        turn = jnp.minimum(np.arange(len(rows)) / _SHARE_OF_BEST, age / (1 - _SHARE_OF_BEST))
        rows = rows[jnp.sort(jnp.argsort(turn)[:most])]
    works = jnp.isfinite(cost[rows])
    outputs = jnp.where(
        works[:, None] & problem.likelihood.observed, log.outputs[rows], best.outputs
    )
    sd = None if log.outputs_sd is None else log.outputs_sd[rows]
    return Training(log.latent[rows], outputs, sd, works, cost[rows], best.of_rows(rows)), cost


def emulate(key: Array, problem: Problem, method: Regressor, training: Training) -> Emulator:
    """Regress the principal components of the whitened outputs on the parameters."""
    prior, likelihood, best, works = (
        problem.prior,
        problem.likelihood,
        training.best,
        training.works,
    )
    inputs, remoteness = jax.vmap(prior.features)(training.latent), _remoteness(training)
    weights = works * jnp.exp(-remoteness)
    transform = chosen_transform(
        likelihood.domain,
        likelihood.typical_outputs(best.outputs),
        best.noise,
        inputs,
        training.outputs,
        weights**2,
        freely=not isinstance(likelihood, GaussianLikelihood),
    )
    assert transform is not None
    values, kept = transform.forward(training.outputs), slice(_MOST_COMPONENTS)
    offset, loadings, scores, influential = decorrelate_outputs("svd", best.noise, values, weights)
    loadings, scores, influential = loadings[kept], scores[:, kept], influential[kept]
    regression = method.for_rounds().fit(
        key, TrainingSet(inputs, scores, works, influential, works, remoteness)
    )
    no_error = jnp.zeros((len(loadings), len(loadings)))
    return Emulator(prior, regression, offset, loadings, works, scores, no_error, transform)


def _remoteness(training: Training) -> Float[Array, " n"]:
    """The log of each run's distance from the data. It is zero for enough runs to fit slopes to."""
    cost, works, best = training.cost, training.works, training.best
    enough = jnp.minimum(3 * base_batch_size(training.latent.shape[1]) // 2, 2 * works.sum() // 3)
    margins = jnp.where(works, cost / jnp.maximum(cost[enough], best.margin), 0)
    remoteness = jnp.log(jnp.maximum(margins, 1)) / 2
    if training.outputs_sd is None:
        return remoteness
    # A run that is so many times as noisy as the precise ones counts as that much more remote.
    sizes = jnp.linalg.norm(best.noise.whiten(training.outputs_sd), axis=1)
    precise = jnp.nanquantile(jnp.where(works, sizes, jnp.nan), 0.1)
    return remoteness + jnp.log(jnp.maximum(sizes / jnp.maximum(precise, 0.01), 1))
