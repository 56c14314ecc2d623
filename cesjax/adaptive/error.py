"""Estimate the emulator's error, from its leave-one-out (LOO) residuals near the posterior.

A residual is the emulator's error plus the simulator's intrinsic noise. Replicates, which are runs
at nearly one place, measure that noise. It is averaged out, and the error goes into the posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from cesjax._base.tracing import Array, Flag
from cesjax.adaptive.training import Training, base_batch_size
from cesjax.emulators import Emulator
from cesjax.likelihoods.likelihood import Likelihood
from cesjax.stages.geometry import TINY, masked_median, squared_distances

NOTICEABLE = 0.01  # a variance, over the noise's, that could affect the likelihood
REPLICATE_DISTANCE = 0.01  # in posterior sd: what differs within it is too fine to tell from noise

_MOST_RESIDUAL = 3.0  # times the median: no one run may rule the covariance
_ALIKE = 1.2  # times the typical residual near the posterior
_MOST_COMPARED = 1024  # runs, among which replicates are sought
_BETWEEN = 33  # points between the runs
_STANDARD_ERRORS = 3.0  # by which a residual must exceed the intrinsic noise, among many tests


class ErrorModel(NamedTuple):
    """The emulator's error near the posterior, for n runs and k components, in noise units."""

    covariance: Float[Array, "k k"]  # of the emulator's error
    intrinsic: Float[Array, " k"]  # the variance of a run; zero if it could not matter
    replicates: Float[Array, ""]  # how many pairs of runs that rests on
    cost: Float[Array, " n"]  # each run's, by the emulator's mean; infinite for padding
    near: Bool[Array, " n"]  # the runs that measure the error
    nearest: Bool[Array, " n"]  # those of them that are in the posterior
    residuals: Float[Array, "n k"]
    errors: Float[Array, "n k"]  # those, less the intrinsic noise's share
    weights: Float[Array, " n"]  # of their products, in the sample's covariance
    unlearnt: Float[Array, " n"]  # squared errors in directions that are no component
    unshrunk: Float[Array, ""]  # the share of that sample's correlations that is kept
    inflation: Float[Array, ""]  # of the covariance, over that sample's
    understatement: Float[Array, ""]  # the residuals, over the size that the emulator expects

    @property
    def noisy(self) -> Flag:
        return self.intrinsic.any()


def estimate_error(
    likelihood: Likelihood, training: Training, emulator: Emulator, unlearnt: Float[Array, " n"]
) -> ErrorModel:
    """Estimate the error's covariance from LOO residuals, less the intrinsic noise."""
    latent, works, live = training.latent, training.works, emulator.loadings.any(axis=1)
    means = jax.vmap(emulator.components)(latent)[0] * live
    cost = _fitted_cost(likelihood, training, jnp.nan_to_num(emulator.outputs(means)))
    earlier, is_replicate = _replicates(jnp.hstack([latent, means]), works)
    nearest = _near_runs(training, cost, works & ~is_replicate)
    residuals, variances = (x * live * works[:, None] for x in emulator.regression.leave_one_out())
    lengths = jnp.linalg.norm(residuals, axis=1) + TINY
    near = nearest if training.is_scarce else _with_like_residuals(cost, lengths, nearest)
    if training.outputs_sd is None:
        fitted, pairs = emulator.scores - means, 1.0 * is_replicate.sum()
        intrinsic = is_replicate @ (fitted - fitted[earlier]) ** 2 / jnp.maximum(2 * pairs, 1)
        # Farther out the noise may be greater than the replicates show, and would pass for error.
        near = jnp.where(intrinsic.sum() > NOTICEABLE, nearest, near)
    else:
        intrinsic, pairs = _stated_variance(training, emulator, near), jnp.array(jnp.inf, float)
    intrinsic *= intrinsic.sum() > NOTICEABLE

    weights = jnp.minimum(1, _MOST_RESIDUAL * masked_median(lengths, near) / lengths) ** 2
    weights *= near / near.sum()
    doubt = _STANDARD_ERRORS * jnp.sqrt(2 / jnp.maximum(pairs, 1) + 2 / near.sum())
    share = jnp.maximum(1 - intrinsic * (1 + doubt) / (weights @ residuals**2 + TINY), 0)
    errors = residuals * jnp.sqrt(share)
    covariance, kept = _shrunk_covariance(errors * jnp.sqrt(weights)[:, None], near.sum())
    # A posterior gathers where smooth errors happen to favour it. White ones average out.
    white = jnp.maximum(emulator.regression.white_variance - intrinsic, 0)
    inflation = 2 - jnp.minimum(white.sum() / (covariance.trace() + TINY), 1)
    covariance *= inflation
    least = _variance_between(emulator, latent, nearest & ~is_replicate) * live
    covariance += jnp.diag(jnp.maximum(least - covariance.diagonal(), 0))
    ratio = jnp.mean(lengths**2 / (variances.sum(axis=1) + TINY), where=nearest)
    each = near, nearest, residuals, errors, weights, unlearnt * jnp.mean(share, where=live)
    return ErrorModel(covariance, intrinsic, pairs, cost, *each, kept, inflation, ratio**0.5)


def _fitted_cost(
    likelihood: Likelihood, training: Training, fitted: Float[Array, "n d"]
) -> Float[Array, " n"]:
    """Each run's cost at the emulator's `fitted` outputs, which are free of its own noise."""
    fits = likelihood.log_probs(fitted, training.best.nuisance.mode)
    cost = jnp.sum(training.latent**2, axis=1) - 2 * fits
    cost = jnp.where(training.works & ~jnp.isnan(cost), cost, jnp.inf)
    return jnp.where(training.is_ranked, training.cost, cost - cost.min())


def _near_runs(training: Training, cost: Float[Array, " n"], is_first: Array) -> Bool[Array, " n"]:
    """A mask of the runs within the posterior, or else of the nearest few.

    Nearly all of a posterior has a cost below 3p + 5. An emulator interpolates scarce runs, so to
    choose those by its cost would bias its errors, and the newer half are taken.
    """
    works, parameters = training.works, training.latent.shape[1]
    if training.is_scarce:
        return works & (training.batch >= masked_median(training.batch, works))
    places = jnp.sort(jnp.where(is_first, cost, jnp.inf))
    fewest = places[jnp.minimum(base_batch_size(parameters), jnp.isfinite(places).sum()) - 1]
    return cost <= jnp.maximum(3 * parameters + 5, fewest)


def _with_like_residuals(cost: Array, lengths: Array, nearest: Array) -> Bool[Array, " n"]:
    """Extend the `nearest` runs outwards while their typical LOO residual stays alike.

    More runs give a better estimate of the covariance.
    """
    order, logs = jnp.argsort(cost), jnp.log(lengths)
    typical = jnp.cumsum(logs[order]) / np.arange(1, len(cost) + 1)
    is_alike = typical < jnp.mean(logs, where=nearest) + np.log(_ALIKE)
    farthest = jnp.where(is_alike & jnp.isfinite(cost[order]), cost[order], 0).max()
    return nearest | (cost <= farthest)


def _variance_between(
    emulator: Emulator, latent: Float[Array, "n p"], near: Bool[Array, " n"]
) -> Float[Array, " k"]:
    """The emulator's median variance at points between neighbouring runs.

    It is a floor on the error. Heavy noise hides all other signs of error, and a run of a grid, or
    one with a replicate, is far easier to predict than a point between the runs.
    """
    corners, centred = min(latent.shape[1] + 2, len(near)), latent - latent[0]
    rows = jnp.flatnonzero(near, size=len(near))[np.arange(_BETWEEN) * near.sum() // _BETWEEN]
    distances = jnp.where(near, squared_distances(centred[rows], centred), jnp.inf)
    shares = np.random.default_rng(0).dirichlet(np.ones(corners), _BETWEEN)
    closeness, chosen = jax.lax.top_k(-distances.astype(jnp.float32), corners)
    shares = shares * jnp.isfinite(closeness)
    points = jnp.einsum("bc,bcp->bp", shares / shares.sum(axis=1, keepdims=True), latent[chosen])
    return jnp.median(jax.vmap(emulator.components)(points)[1], axis=0)


def _replicates(
    points: Float[Array, "n m"], works: Bool[Array, " n"]
) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
    """For each run, the index of the nearest earlier run, and whether it replicates that one.

    The `points` hold the parameters and the components, so their unit is about the posterior's sd.
    """
    rest = 0, max(len(works) - _MOST_COMPARED, 0)
    points, works = points[:_MOST_COMPARED] - points[0], works[:_MOST_COMPARED]
    is_earlier = jnp.tril(works[:, None] & works, -1)
    distances = jnp.where(is_earlier, squared_distances(points, points), jnp.inf)
    is_same = distances.min(axis=1) < REPLICATE_DISTANCE**2
    return jnp.pad(distances.argmin(axis=1), rest), jnp.pad(is_same, rest)


def _stated_variance(
    training: Training, emulator: Emulator, near: Bool[Array, " n"]
) -> Float[Array, " k"]:
    """The components' intrinsic variance near the posterior, from the user's `outputs_sd`."""
    noise, sd, transform = training.best.noise, training.outputs_sd, emulator.transform
    assert sd is not None
    sd = sd if transform is None else sd / transform.slope(training.outputs)
    to_components = noise.whiten_transposed(noise.whiten(emulator.loadings)).T
    sd = jnp.where(noise.observed & jnp.isfinite(sd), sd, 0)
    return jnp.mean(sd**2, axis=0, where=near[:, None]) @ to_components**2


def _shrunk_covariance(
    root: Float[Array, "n k"], count: Int[Array, ""]
) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """The covariance rootᵀ root with its correlations shrunk, and the share that is kept.

    The shrinkage is that of Schäfer and Strimmer (2005).
    """
    sample = root.T @ root
    apart, standard = 1 - jnp.eye(len(sample)), root / jnp.sqrt(sample.diagonal() + NOTICEABLE)
    squares = (standard.T @ standard) ** 2
    sizes = jnp.sum(standard**2, axis=0)  # one, but for negligible errors
    most = jnp.outer(sizes, sizes)
    variances = (most - squares) ** 2 / (most + TINY) / count  # of the correlations, if Gaussian
    shrinkage = jnp.clip(jnp.vdot(apart, variances) / (jnp.vdot(apart, squares) + TINY), 0, 1)
    return sample * (1 - shrinkage * apart), 1 - shrinkage
