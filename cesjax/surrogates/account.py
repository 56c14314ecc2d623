"""One account of what stands between an emulator's mean and a run.

The *scatter* is the simulator's own randomness. It is known from twins, which are runs at nearly
one place, or from the user. The *error* is whatever else the left-out runs near the posterior show.
The scatter is averaged out, and the error goes into the posterior.
"""

from typing import NamedTuple

import numpy as np

from cesjax.compiling.kernels import over_rows
from cesjax.emulators import Emulator
from cesjax.emulators.emulator import leave_components_out
from cesjax.history.replicates import NOTICEABLE
from cesjax.likelihoods.noise import Noise
from cesjax.surrogates.geometry import neighbours
from cesjax.surrogates.reduction import reduction_of
from cesjax.surrogates.training import Training

STANDARD_ERRORS = 3.0  # by which an error must exceed the scatter, given that there are many tests

_MOST_ERROR = 3.0  # times the median: no one run may rule the covariance of the errors
_ALIKE = 1.7  # times the median error
_MOST_NEAR = 512  # more runs are not sought
_TWIN_DISTANCE = 0.1  # in posterior sd: what differs within it is too fine to tell from scatter
_MOST_COMPARED = 128  # pairs of twins, and points between runs
_SHRINKAGES = 0, 0.001, 0.01, 0.03, 0.1, 0.3, 0.6, 1  # of the correlations, to choose among
_FOLDS = 5


class Account(NamedTuple):
    """The scatter and the error at n near runs, in k components whose unit is the noise's sd."""

    rows: np.ndarray  # (n,): among all the runs
    scatter: np.ndarray  # (k,): variances; all zero if they could not matter
    error: np.ndarray  # (k, k): a covariance
    misses: np.ndarray  # (n, k): leave-one-out errors, less the scatter's share of them
    weights: np.ndarray  # (n,): the sample's covariance is the sum of weight × miss missᵀ
    shrinkage: float  # of its correlations, in `error`
    unlearnt: np.ndarray  # (n,): squared errors in directions that no other run spans

    @property
    def noisy(self) -> bool:
        return bool(self.scatter.any())

    @property
    def root(self) -> np.ndarray:
        """(n, k): a square root of the sample's covariance."""
        return np.sqrt(self.weights)[:, None] * self.misses


def take_account(training: Training, rows: np.ndarray, emulator: Emulator) -> Account:
    """Measure the scatter and the error of an emulator that learnt from these `rows`."""
    reduction = reduction_of(emulator)
    training, emulator = reduction.training(training), reduction.emulator
    live, cost = emulator.loadings.any(axis=1), training.emulated_cost(rows, emulator)
    order, nearest = training.nearest_first(rows, cost), training.near(cost)
    errors = leave_components_out(emulator.regression)[0][order] * live
    lengths = np.linalg.norm(errors, axis=1) + np.finfo(float).tiny
    # Runs that were placed for this posterior lie in it already. Farther out, they scatter more.
    count = _alike(lengths, nearest) if training.finished else nearest
    near, errors, lengths = rows[order[:count]], errors[:count], lengths[:count]
    scatter, pairs = _scatter(training, rows[order], near, emulator)
    weights = 1 / (1 + scatter.sum(axis=1) / live.sum())
    weights /= weights.sum()
    scatter = weights @ scatter
    scatter *= scatter.sum() > NOTICEABLE
    weights *= np.minimum(1, _MOST_ERROR * np.median(lengths) / lengths) ** 2
    explained = scatter * (1 + STANDARD_ERRORS * np.sqrt(2 / pairs + 2 / len(near)))
    share = np.maximum(1 - explained / (weights @ errors**2 + np.finfo(float).tiny), 0)

    misses = errors * np.sqrt(share)
    root = np.sqrt(weights)[:, None] * misses
    shrinkage = _shrinkage(root)
    error = _shrunk(root.T @ root, shrinkage)
    least = _variance_between(emulator, training.runs.latent[near[:nearest]]) * live
    np.fill_diagonal(error, np.maximum(error.diagonal(), least))
    unlearnt = _beyond_span(emulator.scores[: len(rows), live]) * share[live].mean()
    return Account(near, scatter, error, misses, weights, shrinkage, unlearnt[order[:count]])


def components_of(emulator: Emulator, noise: Noise, outputs: np.ndarray) -> np.ndarray:
    """The components of any outputs.

    The `noise` is that by which the emulator's own were whitened.
    """
    values = outputs if emulator.transform is None else emulator.transform.forward(outputs)
    return np.where(noise.observed, values - emulator.offset, 0) @ _reader(emulator, noise)


def _reader(emulator: Emulator, noise: Noise) -> np.ndarray:
    return noise.whiten_transposed(noise.whiten(emulator.loadings)).T


def _alike(lengths: np.ndarray, near: int) -> int:
    """How many runs, from the best, are missed by about as much as the `near` ones.

    The more there are, the better they tell the correlations of the errors.
    """
    count, most = near, _ALIKE * np.median(lengths[:near])
    while count < min(len(lengths), _MOST_NEAR) and np.median(lengths[count : 2 * count]) < most:
        count *= 2
    return count


def _scatter(
    training: Training, rows: np.ndarray, near: np.ndarray, emulator: Emulator
) -> tuple[np.ndarray, float]:
    """The scatter's variance (n, k) at each near run, and how many pairs of runs that rests on."""
    noise, runs, transform = training.best.noise, training.runs, emulator.transform
    if training.scatter_sizes is not None:  # the noise is that of the mean of the observations
        variance = len(training.problem.likelihood.observations) * training.scatter_sizes[near] ** 2
        return np.outer(variance, emulator.loadings.any(axis=1)), np.inf
    if training.outputs_sd is not None:
        slope = 1 if transform is None else transform.slope(runs.outputs[near])
        sd = np.where(noise.observed, training.outputs_sd[near] / slope, 0)
        return np.nan_to_num(sd, posinf=0) ** 2 @ _reader(emulator, noise) ** 2, np.inf
    twins = training.twins[-_MOST_COMPARED:]
    if len(twins) == 0:
        twins = _chance_twins(training, rows[training.given[rows]], emulator)
    if len(twins) == 0:
        return np.zeros((len(near), len(emulator.loadings))), np.inf
    left = components_of(emulator, noise, runs.outputs[twins.ravel()])
    left -= over_rows(Emulator.components, emulator, runs.latent[twins.ravel()])[0]
    count = len(twins)
    variance = np.sum((left[::2] - left[1::2]) ** 2, axis=0) / (2 * count)
    return np.tile(variance, (len(near), 1)), count


def _chance_twins(training: Training, rows: np.ndarray, emulator: Emulator) -> np.ndarray:
    """The closest pairs of these runs, in the metric of the prior and the data together."""
    if len(rows) < 2:
        return np.zeros((0, 2), int)
    latent = training.runs.latent[rows]
    pairs = np.unique(np.sort(neighbours(latent, latent[:_MOST_NEAR], 2), axis=1), axis=0)
    means = over_rows(Emulator.components, emulator, latent[pairs.ravel()])[0]
    points = np.hstack([latent[pairs.ravel()], means * emulator.loadings.any(axis=1)])
    distances = np.linalg.norm(points[::2] - points[1::2], axis=1)
    closest = np.argsort(distances)[: min(_MOST_COMPARED, np.sum(distances < _TWIN_DISTANCE))]
    return rows[pairs[closest]]


def _shrunk(covariance: np.ndarray, shrinkage: float) -> np.ndarray:
    return (1 - shrinkage) * covariance + shrinkage * np.diag(covariance.diagonal())


def _shrinkage(root: np.ndarray) -> float:
    """The shrinkage under which held-out errors, with the noise added, are most likely."""
    root = root[:, np.sum(root**2, axis=0) > NOTICEABLE]
    identity, costs = np.eye(root.shape[1]), np.zeros(len(_SHRINKAGES))
    for fold in range(_FOLDS):
        held = np.arange(len(root)) % _FOLDS == fold
        seen, unseen = (root[x].T @ root[x] / x.mean() for x in (~held, held))
        for index, shrinkage in enumerate(_SHRINKAGES):
            values, axes = np.linalg.eigh(_shrunk(seen, shrinkage))
            spread, values = np.sum(axes * ((identity + unseen) @ axes), axis=0), 1 + abs(values)
            costs[index] += np.sum(spread / values + np.log(values))
    return _SHRINKAGES[costs.argmin()]


def _variance_between(emulator: Emulator, latent: np.ndarray) -> np.ndarray:
    """The emulator's typical variance between neighbouring runs.

    It is all the error that shows under heavy scatter. And a run of a grid, or one with a twin, is
    far easier to predict than a point between the runs.
    """
    random = np.random.default_rng(0)
    latent = np.unique(latent, axis=0)
    corners = latent[neighbours(latent, random.choice(latent, _MOST_COMPARED), latent.shape[1] + 1)]
    shares = random.dirichlet(np.ones(corners.shape[1]), _MOST_COMPARED)
    points = np.einsum("nc,ncp->np", shares, corners)
    return np.median(over_rows(Emulator.components, emulator, points)[1], axis=0)


def _beyond_span(scores: np.ndarray) -> np.ndarray:
    """Each run's squared distance from the span of the others; zero unless the runs are too few."""
    if scores.shape[1] < len(scores) - 1:
        return np.zeros(len(scores))
    return 1 / np.sum(np.linalg.pinv(scores - scores.mean(axis=0), 1e-12) ** 2, axis=0)
