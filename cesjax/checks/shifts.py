"""How far an emulator's error moves the posterior, and how far two sets of draws lie apart."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cesjax.densities.influence import influence
from cesjax.densities.synthetic import residuals_about
from cesjax.surrogates.geometry import directions
from cesjax.surrogates.surrogate import Surrogate
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace, special_functions

_WATCHED = 32  # parameters, and as many axes: each costs a variance of a sum over the particles
_MOST_ERROR = 10.0  # in log likelihood; a draw that is wrong by more is simply wrong
_TAIL = 0.1  # the share of the particles below the edge of the posterior's bulk


class Gap(NamedTuple):
    mean: float  # the greatest shift, in sd
    unshared: float  # the most mass of one set that lies where the other has none


def normal_scores(points: AnyArray, particles: AnyArray, axes: AnyArray) -> AnyArray:
    """(axes, points): the points' ranks among the particles, as standard normal values."""
    xp = namespace(points, particles)
    ordered, values = xp.sort(particles @ axes, axis=0).T, (points @ axes).T
    ranks = xp.vectorize(xp.searchsorted, signature="(n),(m)->(m)")(ordered, values)
    return special_functions(ranks).ndtri((ranks + 0.5) / (len(particles) + 1))


def moment_statistics(points: AnyArray, particles: AnyArray, most: int | None = None) -> AnyArray:
    """Rows whose means change as the posterior's means, and its log sds, do."""
    normal = normal_scores(points, particles, directions(particles, most))
    return namespace(normal).vstack([normal, (normal**2 - 1) / 2])


def measured_shift(
    particles: AnyArray,
    latent: AnyArray,
    drawn: np.ndarray,
    errors: AnyArray,
    depth: AnyArray = 0,
) -> AnyArray:
    """The shift that the emulator's `errors` in log likelihood cause, by importance sampling.

    It can be traced.

    Runs that were `drawn` from the posterior are reweighted by their errors, and the worst shift
    gets two standard errors added. Few runs thus need small errors, while many runs can show that
    larger ones cancel, as they do in tens of dimensions. The others probe the tails, and add to the
    standard error in step with the mass that they could move, which falls with their `depth`.
    """
    xp, count = namespace(particles, latent, errors), drawn.sum()
    errors = errors - xp.median(errors[drawn])
    spread = xp.minimum(xp.abs(errors) / (1 + depth), _MOST_ERROR)
    ratios = xp.exp(xp.clip(errors[drawn], -_MOST_ERROR, _MOST_ERROR))
    change, weights = ratios / ratios.sum() - 1 / count, np.where(drawn, 1, np.exp(-depth))
    variance = xp.maximum(xp.average(spread**2, weights=weights) / count, change @ change)
    return xp.abs(moment_statistics(latent[drawn], particles) @ change).max() + 2 * xp.sqrt(
        variance
    )


def depth_of(surrogate: Surrogate, latent: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
    """How far these points lie below the bulk of the posterior, in log density."""
    bulk = surrogate.bulk.log_likelihood - np.sum(surrogate.particles**2, axis=1) / 2
    heights = log_likelihood - np.sum(latent**2, axis=1) / 2
    return np.maximum(np.quantile(bulk, _TAIL) - heights, 0)


def uncertain_shift(surrogate: Surrogate) -> np.ndarray:
    """For each statistic, the shift that the emulator's own uncertainty gives it, as one sd."""
    particles = surrogate.particles[::2]
    statistics = moment_statistics(particles, surrogate.exploration.particles, _WATCHED)
    shift = np.asarray(influence(surrogate.density, particles, statistics))
    if (scatter := surrogate.fit.scatter) is None:
        return shift
    observations = surrogate.density.likelihood.observations
    residuals = residuals_about(
        surrogate.emulator, observations[:, None], surrogate.bulk.components[::2]
    )
    weights = (statistics - statistics.mean(axis=1, keepdims=True)) / len(particles)
    latent, weights = (
        np.tile(particles, (len(observations), 1)),
        np.tile(weights, len(observations)),
    )
    return np.sqrt(shift**2 + scatter.variance_of_sums(np.vstack(residuals), latent, weights))


def shift_by(surrogate: Surrogate, misses: np.ndarray) -> float:
    """How far the posterior would move if the components were wrong everywhere by one of these.

    It is their root mean square effect on the worst mean, to first order, less that of the scatter.
    """
    particles, everyone = surrogate.particles, surrogate.exploration.particles
    scores = normal_scores(particles, everyone, directions(everyone, _WATCHED))
    slopes = scores @ (surrogate.pulls - surrogate.pulls.mean(axis=0)) / len(particles)
    squares = np.mean((misses @ slopes.T) ** 2, axis=0) - slopes**2 @ surrogate.fit.account.scatter
    return float(np.sqrt(max(squares.max(), 0)))


def predicted_shift(surrogate: Surrogate, uncertainty: np.ndarray) -> float:
    """The shift from the emulator's `uncertainty`, and from the density's allowance for it."""
    statistics = moment_statistics(surrogate.particles, surrogate.exploration.particles, _WATCHED)
    change = special.softmax(surrogate.sharpening)
    return float(np.hypot(uncertainty, statistics @ (change - change.mean())).max())


def gap(draws: np.ndarray, others: np.ndarray) -> Gap:
    """How far `draws` stray from `others`, along the parameters and the principal axes."""
    # Either set is narrowest, by chance, along its own axes. Those of both favour neither.
    axes = directions(np.vstack([draws, others[:: max(len(others) // len(draws), 1)]]))
    between = [
        np.bincount(np.searchsorted(np.sort(theirs), ours)).max() / len(draws)
        for ours, theirs in zip((draws @ axes).T, (others @ axes).T)
    ]
    return Gap(float(np.abs(normal_scores(draws, others, axes).mean(axis=1)).max()), max(between))
