"""The emulator's errors on runs that it had not seen, net of the simulator's own noise."""

from typing import NamedTuple

import numpy as np

from cesjax.checks.settings import SETTINGS
from cesjax.checks.shifts import depth_of, measured_shift, shift_by
from cesjax.history.history import History, Role
from cesjax.surrogates.account import STANDARD_ERRORS
from cesjax.surrogates.geometry import whitening
from cesjax.surrogates.surrogate import Surrogate
from cesjax.surrogates.training import Training

_OUTLIER = 20  # times the median squared error: chi-square with one degree passes it 0.3% of times
_LEAST_LEFT = 0.5  # of an error: it may come from a jump, which no new runs cure
_LEAST_NEAR = 20  # runs, for cross-validation


class FreshErrors(NamedTuple):
    shift: float  # of the posterior, that they measure
    excess_scatter: float  # beyond what their twins show, in noise variances
    typical_shift: float  # of the widened posterior, by an error like theirs


def fresh_errors(
    history: History, training: Training, surrogate: Surrogate, rows: np.ndarray
) -> FreshErrors:
    """What the runs in these `rows` show of the emulator that placed them.

    The errors of a run and of its twin share the emulator's part and not the scatter, so their
    mean product is the emulator's own squared error.
    """
    plan, outputs = history.plan, training.runs.outputs
    likelihood, size = surrogate.density.likelihood, history.runs.prior.size

    def errors(rows: np.ndarray) -> np.ndarray:
        true = likelihood.log_probs(outputs[rows], plan.latent[rows, size:])
        return np.nan_to_num(true - plan.log_likelihood[rows], neginf=-1e100)

    drawn, found, scatter = plan.role[rows] == Role.DRAW, errors(rows), 0.0
    axes = surrogate.noise.whiten(surrogate.emulator.loadings)
    axes /= np.sum(axes**2, axis=1, keepdims=True) + 1e-300

    def misses(rows: np.ndarray) -> np.ndarray:
        return surrogate.noise.whiten(outputs[rows] - plan.mean[rows]) @ axes.T

    pairs = training.twins[np.isin(training.twins[:, 0], rows[drawn])].T
    if pairs.shape[1] > 1:
        both = np.stack([errors(side) for side in pairs])
        shared = _shared_variance(both - both.mean(), 0)
        found *= np.sqrt(min(max(shared, 0) / (found[drawn].var() + 1e-300), 1))
        twice = np.stack([misses(side) for side in pairs])
        scatter = float(_shared_variance(twice, SETTINGS.excess_scatter).max())
    found *= _share_left(history, surrogate, rows[drawn])
    higher = plan.log_likelihood[rows] + np.maximum(found - np.median(found[drawn]), 0)
    latent, particles = plan.latent[rows], surrogate.exploration.particles
    shift = measured_shift(particles, latent, drawn, found, depth_of(surrogate, latent, higher))
    return FreshErrors(float(shift), scatter, shift_by(surrogate, misses(rows[drawn])))


def _share_left(history: History, surrogate: Surrogate, draws: np.ndarray) -> float:
    """How much of the error that these draws met is left in the posterior.

    They were put in the emulator's widest gaps, and it has learnt from them since. So they tell
    by what factor it misstates its error, and what it now states tells the rest.
    """
    then = history.memory_of(draws[-1]).stated_variance
    if not then:  # as in a directory of format 1
        return 1.0
    return float(np.clip(np.sqrt(surrogate.stated_variance(surrogate.bulk) / then), _LEAST_LEFT, 1))


def _shared_variance(pairs: np.ndarray, supposed: float) -> np.ndarray:
    """A lower bound on the mean product of two rows, by its error if that were as `supposed`."""
    noise = np.mean((pairs[0] - pairs[1]) ** 2, axis=0) / 2
    error = np.sqrt(noise * (noise + 2 * supposed) / len(pairs[0]))
    return np.mean(pairs[0] * pairs[1], axis=0) - STANDARD_ERRORS * error


def rough_share(surrogate: Surrogate, errors: np.ndarray) -> float:
    """The share of the posterior whose nearest run the others miss by far more than is usual.

    Fresh runs can step round a jump by luck; the runs already beside it cannot. `errors` are those
    of leave-one-out.
    """
    nearest = surrogate.metric.nearest(surrogate.fit.runs.latent, surrogate.particles)
    squares = np.sum(surrogate.noise.whiten(errors) ** 2, axis=1)[nearest]
    return float(np.mean(squares > max(1, _OUTLIER * np.median(squares))))


def cross_validation(surrogate: Surrogate, errors: np.ndarray, sd: np.ndarray) -> float:
    """The leave-one-out errors of the runs nearest the posterior, over their stated size."""
    distances = surrogate.metric.neighbours(surrogate.particles, surrogate.fit.runs.latent)[0][:, 0]
    near = np.argsort(distances)[: max(_LEAST_NEAR, np.sum(distances < 1))]
    errors, variances = np.mean(errors[near] ** 2, axis=0), np.mean(sd[near] ** 2, axis=0)
    # Components count by how much they inform the posterior, so that no bad one is averaged away.
    weights = surrogate.bulk.components.var(axis=0) * (variances > 0)
    return float(np.sqrt(np.average(errors / (variances + 1e-300), weights=weights + 1e-300)))


def uncovered_share(surrogate: Surrogate) -> float:
    """The most posterior mass beyond all the runs, along a parameter or a principal axis."""
    runs = surrogate.fit.runs.latent
    draws = surrogate.particles[:, : runs.shape[1]]
    # A few runs for each of many directions are thin along some of their own axes, by chance.
    shapes = [draws] if surrogate.reduction.is_proper else [draws, runs]
    axes = np.hstack([np.eye(runs.shape[1]), *map(whitening, shapes)])
    runs, draws = runs @ axes, draws @ axes
    return float(np.mean((draws < runs.min(axis=0)) | (draws > runs.max(axis=0)), axis=0).max())
