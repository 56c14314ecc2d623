"""Check: measure what may be wrong with the emulated posterior. It needs nothing but the runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jaxtyping import Bool, Float

from cesjax.checks.shifts import moment_statistics
from cesjax.densities.influence import influence
from cesjax.rounds.emulation import Training
from cesjax.rounds.error import TINY, ErrorModel
from cesjax.rounds.exploration import Exploration
from cesjax.rounds.geometry import masked_median, nearest, standardised
from cesjax.rounds.verdict import Measures
from cesjax.surrogates.geometry import directions
from cesjax.tracing.types import AnyArray

_LEAST_INSIDE = (
    6  # runs: with fewer, an error in a third of the posterior is missed one time in ten
)
_OUTLIER = 20  # times the median square: chi-square with one degree passes it 0.3% of the time
_OUTLIERS = 0.2  # the share of far outliers that a t with four degrees of freedom withstands
_MOST_ERROR = 2.0  # in log likelihood: a run that is wrong by more misplaces only its own mass
_MOST_LEVERAGE = 0.9


class Fit(NamedTuple):
    """How the best particle fits the data."""

    outputs: Float[AnyArray, " d"]
    residuals: Float[AnyArray, "repeats d"]  # normal scores; NaN where there are none
    chi_square: Float[Array, ""]
    values: Float[Array, ""]  # that it sums
    tail: Float[Array, ""]  # the chance that the noise and the emulator's error give as much


def check(training: Training, error: ErrorModel, found: Exploration, fit: Fit) -> Measures:
    density, particles, works = found.density, found.particles, training.works
    nuisance = jnp.median(particles[:, training.latent.shape[1] :], axis=0)
    statistics = moment_statistics(particles, particles)
    uncertainty = influence(density, particles[::2], statistics[:, ::2])
    uncertainty *= jnp.maximum(error.understatement, 1)
    # What would change without the allowance for error, and without its penalty alone.
    weights = jax.nn.softmax(jnp.stack([found.sharpening, density.caution * found.variance / 2]))
    widening, penalised = (weights - 1 / len(particles)) @ statistics.T
    inside = _inside(training, found, nuisance)
    tested = jnp.where(inside.sum() >= _LEAST_INSIDE, inside, error.near)
    return Measures(
        misfit=-jnp.log10(fit.tail),
        identical=1.0 * jnp.all((training.outputs == training.outputs[0]) | ~works[:, None]),
        other_mode=1.0 * found.is_rival.sum(),
        untested=1.0 * jnp.maximum(_LEAST_INSIDE - inside.sum(), 0),
        emulator_error=_loo_error(training, error, found, nuisance, tested),
        emulator_uncertainty=jnp.hypot(uncertainty, widening).max(),
        roughness=_rough_share(training, error, found.parameters),
        coverage=_uncovered_share(training, found.parameters),
        understated=jnp.hypot(uncertainty, penalised).max(),
    )


def _inside(training: Training, found: Exploration, nuisance: Array) -> Bool[Array, " n"]:
    """The runs at which the posterior's density is about as high as at some of its particles."""
    runs = jnp.hstack([training.latent, jnp.tile(nuisance, (len(training.works), 1))])
    heights = jax.vmap(found.density.log_likelihood)(runs) - jnp.sum(runs**2, axis=1) / 2
    bulk = found.log_likelihood - jnp.sum(found.particles**2, axis=1) / 2
    return training.works & (heights > jnp.quantile(bulk, 0.02) - 2)


def _loo_error(
    training: Training,
    error: ErrorModel,
    found: Exploration,
    nuisance: Array,
    inside: Bool[Array, " n"],
) -> Float[Array, ""]:
    """The standard error of the log likelihood, over runs that are left out in turn.

    Errors that are independent from run to run shift the posterior by as much. Unlike the
    emulator's variance, this needs no model of them to be right.
    """
    emulator, likelihood = found.density.emulator, found.density.likelihood
    predicted = emulator.scores - error.residuals
    true = jnp.where(error.noisy, emulator.outputs(predicted + error.errors), training.outputs)
    both = jnp.nan_to_num(jnp.vstack([true, emulator.outputs(predicted)]))
    true, predicted = likelihood.log_probs(both, nuisance).reshape(2, -1)
    errors = jnp.where(inside, true - predicted, 0)
    errors = jnp.clip(errors - masked_median(errors, inside), -_MOST_ERROR, _MOST_ERROR)
    return jnp.std(errors, where=inside) / jnp.sqrt(inside.sum())


def _rough_share(training: Training, error: ErrorModel, particles: Array) -> Float[Array, ""]:
    """A jump shows in the runs beside it, which the others predict far worse than is usual."""
    places, runs = (standardised(x, particles) for x in (particles, training.latent))
    squares = jnp.sum(error.errors**2, axis=1)[nearest(places, runs, training.works)]
    return jnp.mean(squares > jnp.maximum(1, _OUTLIER * jnp.median(squares)), dtype=float)


def _uncovered_share(training: Training, particles: Array) -> Float[Array, ""]:
    """The most mass beyond all the runs, along a parameter or a principal axis."""
    axes = directions(particles)
    runs, particles = (
        jnp.where(training.works[:, None], training.latent @ axes, jnp.nan),
        particles @ axes,
    )
    is_beyond = (particles < jnp.nanmin(runs, axis=0)) | (particles > jnp.nanmax(runs, axis=0))
    return is_beyond.mean(axis=0, dtype=float).max()


def best_particle(error: ErrorModel, found: Exploration) -> Fit:
    """Its fit, when the emulator's error takes its likeliest value given the data."""
    density, best = found.density, found.log_likelihood.argmax()
    emulator, likelihood, covariance = density.emulator, density.likelihood, error.covariance
    latent, mean = found.particles[best], found.components[best]
    score, curvature = density.pull(latent), density.curvature(latent)
    outputs = jnp.nan_to_num(emulator.outputs(mean + covariance @ score))
    nuisance, random = latent[emulator.prior.size :], np.random.default_rng(0)
    residuals = likelihood.normal_scores(random, outputs, nuisance)
    residuals = jnp.where(likelihood.observed, residuals, jnp.nan)
    chi_square, values = _trimmed_squares(residuals, likelihood.robust)
    chi_square += score @ covariance @ score
    # Errors have heavy tails, so each run's stands for a possible one. It helped to make the
    # covariance, and Sherman and Morrison's formula takes it out again.
    squares = jnp.sum(error.errors @ curvature * error.errors, axis=1)
    leverage = jnp.minimum(error.weights * squares, _MOST_LEVERAGE)
    extra = jnp.maximum(squares / (1 - leverage) - jnp.vdot(curvature, covariance), 0)
    tails = gammaincc(values / 2, chi_square / 2 / (1 + extra / (values + TINY)))
    tail = jnp.where(values > 0, jnp.mean(tails, where=error.near), 1)
    return Fit(emulator.outputs(mean), residuals, chi_square, values, tail)


def _trimmed_squares(residuals: Array, robust: np.ndarray) -> tuple[Array, Array]:
    """A chi-square and its number of terms, without the outliers that the likelihood expects."""
    squares = jnp.sort(residuals[:, robust].ravel() ** 2)
    count = jnp.isfinite(squares).sum()
    squares = jnp.where(
        np.arange(len(squares)) < count - (_OUTLIERS * count) // 1, squares, jnp.nan
    )
    squares = jnp.append(residuals[:, ~robust] ** 2, squares)
    return jnp.nansum(squares), 1.0 * jnp.sum(~jnp.isnan(squares))
