"""How far an emulator's error moves the posterior, and how far two sets of draws lie apart."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cesjax.densities.emulated import with_constant_error
from cesjax.densities.influence import influence
from cesjax.surrogates.geometry import directions
from cesjax.surrogates.surrogate import Surrogate, forecast

_WATCHED = 32  # parameters, and as many axes: each costs a variance of a sum over the particles
_MOST_ERROR = 10.0  # in log likelihood; a draw that is wrong by more is simply wrong
_TAIL = 0.1  # the share of the particles below the edge of the posterior's bulk


class Gap(NamedTuple):
    mean: float  # the greatest shift, in sd
    unshared: float  # the most mass of one set that lies where the other has none


def normal_scores(points: np.ndarray, particles: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(axes, points): the points' ranks among the particles, as standard normal values."""
    ordered, values = np.sort(particles @ axes, axis=0).T, (points @ axes).T
    ranks = np.array([np.searchsorted(*pair) for pair in zip(ordered, values)])
    return special.ndtri((ranks + 0.5) / (len(particles) + 1))


def _statistics(points: np.ndarray, particles: np.ndarray, most: int | None = None) -> np.ndarray:
    """Rows whose means change as the posterior's means, and its log sds, do."""
    normal = normal_scores(points, particles, directions(particles, most))
    return np.vstack([normal, (normal**2 - 1) / 2])


def measured_shift(
    surrogate: Surrogate,
    latent: np.ndarray,
    drawn: np.ndarray,
    expected: np.ndarray,
    errors: np.ndarray,
) -> float:
    """By importance sampling, from runs whose log likelihoods were `expected` beforehand.

    Those that were `drawn` from the posterior are reweighted by their `errors`, and the worst shift
    gets two standard errors added. Few runs thus need small errors, while many runs can show that
    larger ones cancel, as they do in tens of dimensions. The others probe the tails, and add to the
    standard error in step with the mass that they could move.
    """
    errors = errors - np.median(errors[drawn])
    bulk = surrogate.bulk.log_likelihood - np.sum(surrogate.particles**2, axis=1) / 2
    heights = expected + np.maximum(errors, 0) - np.sum(latent**2, axis=1) / 2
    depth = np.maximum(np.quantile(bulk, _TAIL) - heights, 0)
    weights = np.where(drawn, 1, np.exp(-depth))
    spread = np.minimum(np.abs(errors) / (1 + depth), _MOST_ERROR)
    change = special.softmax(np.clip(errors[drawn], -_MOST_ERROR, _MOST_ERROR)) - 1 / drawn.sum()
    variance = max(np.average(spread**2, weights=weights) / drawn.sum(), change @ change)
    shifts = _statistics(latent[drawn], surrogate.exploration.particles) @ change
    return float(np.abs(shifts).max() + 2 * np.sqrt(variance))


def predicted_shift(surrogate: Surrogate) -> float:
    """From the emulator's own uncertainty, and from the allowance that the density makes for it."""
    density, particles = surrogate.density, surrogate.particles
    statistics = _statistics(particles, surrogate.exploration.particles, _WATCHED)
    uncertainty = influence(density, particles[::2], statistics[:, ::2])
    plain = with_constant_error(density.emulator, density.likelihood, 0 * density.emulator.error, 0)
    change = special.softmax(
        forecast(plain, particles).log_likelihood - surrogate.bulk.log_likelihood
    )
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
