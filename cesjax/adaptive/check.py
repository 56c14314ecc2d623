"""Check: measure what may be wrong with the emulated posterior. It needs nothing but the runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Bool, Float

from cesjax._base.compiling import quick_jit
from cesjax._base.tracing import Array, namespace
from cesjax.adaptive.error import REPLICATE_DISTANCE, ErrorModel
from cesjax.adaptive.exploration import Exploration
from cesjax.adaptive.training import Training, step
from cesjax.adaptive.verdict import Measures
from cesjax.emulators import Emulator
from cesjax.stages.densities import ConstantErrorPosterior, EmulatedPosterior, SyntheticPosterior
from cesjax.stages.geometry import (
    TINY,
    covariance_root,
    directions,
    masked_median,
    moment_statistics,
    nearest,
    standardised,
)

_LEAST_INSIDE = 6  # runs: fewer would miss an error in a third of the posterior one time in ten
_OUTLIER = 20  # times the median square: chi-square with one degree passes it 0.3% of the time
_OUTLIERS = 0.2  # the share of far outliers that a t with four degrees of freedom withstands
_MOST_ERROR = 2.0  # in log likelihood: a rare run that is worse misplaces only its own mass
_MOST_LEVERAGE = 0.9


@quick_jit(unoptimised_up_to=256, fetch=True)
def influence(
    density: EmulatedPosterior,
    draws: Float[Array, "n unknowns"],
    statistics: Float[Array, "s n"],
) -> Float[Array, " s"]:
    """The standard deviation that the emulator's uncertainty gives each statistic's mean.

    An error δ in the components changes the log likelihood by g·δ to first order, where g is its
    gradient in them, and so the mean of a statistic s by Cov(s, g·δ). `statistics` has a row of
    values at `draws` for each statistic.
    """
    centred = statistics - statistics.mean(axis=1, keepdims=True)
    weights = centred[..., None] * likelihood_scores(density, draws) / len(draws)
    return spread_of_sums(density.emulator, draws[:, : density.emulator.prior.size], weights)


@quick_jit(unoptimised_up_to=512, fetch=True)
def likelihood_scores(
    density: EmulatedPosterior, draws: Float[Array, "n unknowns"]
) -> Float[Array, "n k"]:
    """The gradient of the log likelihood in the components, at each draw."""
    return jax.vmap(lambda u: jax.grad(density.log_likelihood_of)(*density.split(u)))(draws)


@quick_jit(unoptimised_up_to=256, fetch=True)
def spread_of_sums(
    emulator: Emulator, latent: Float[Array, "n p"], weights: Float[Array, "s n k"]
) -> Float[Array, " s"]:
    """The standard deviation of each weighted sum of the emulator's errors at these points."""
    regression = emulator.regression
    inputs = jax.vmap(lambda u: regression.inputs(emulator.prior, u))(latent)
    return jnp.sqrt(jax.vmap(regression.variance_of_sum, (None, 0))(inputs, weights))


class Misfit(NamedTuple):
    """The residuals and chi-square of the particle that fits best."""

    outputs: Float[Array, " d"]
    residuals: Float[Array, "repeats d"]  # normal scores; NaN where there are none
    chi_square: Float[Array, ""]
    values: Float[Array, ""]  # that it sums
    tail: Float[Array, ""]  # the chance that the noise and the emulator's error give as much


@step
def check(
    density: ConstantErrorPosterior, training: Training, error: ErrorModel, found: Exploration
) -> tuple[Measures, Misfit | None]:
    """Measure each kind of fault, and the best particle's misfit.

    Under a synthetic likelihood it gives only the measures that need no stated noise, and no
    misfit.
    """
    particles, size = found.particles, training.latent.shape[1]
    statistics = moment_statistics(particles, particles)
    uncertainty = influence(density, particles[::2], statistics[:, ::2])
    measures = Measures(
        other_mode=1.0 * found.is_rival.sum(),
        emulator_uncertainty=uncertainty.max(),
        coverage=_uncovered_share(training, found.parameters),
    )
    if isinstance(density, SyntheticPosterior):
        return measures, None
    assert density.variance_penalty is not None
    uncertainty *= jnp.maximum(error.understatement, 1)
    # What would change without the allowance for error, and without its penalty alone.
    weights = jax.nn.softmax(
        jnp.stack([found.sharpening, density.variance_penalty * found.variance / 2])
    )
    widening, penalised = (weights - 1 / len(particles)) @ statistics.T
    nuisance = jnp.median(particles[:, size:], axis=0)
    # An emulator passes through scarce runs, so it cannot tell which of them lie inside.
    inside = error.near if training.is_scarce else depth(density, training, found, nuisance) < 2
    shortage = jnp.maximum(_LEAST_INSIDE - inside.sum(), 0)
    misfit = _best_misfit(density, error, found, jnp.where(shortage, error.near, inside))
    measures = measures._replace(
        misfit=-jnp.log10(jnp.maximum(misfit.tail, TINY)),
        identical=identical_share(training.latent, training.outputs, training.works),
        untested=1.0 * shortage,
        emulator_error=jnp.where(
            shortage, 0, _loo_error(density, training, error, nuisance, inside)
        ),
        emulator_uncertainty=jnp.hypot(uncertainty, widening).max(),
        roughness=_outlier_share(training, error, found.parameters, inside),
        understated=jnp.hypot(uncertainty, penalised).max(),
    )
    return measures, misfit


@step
def depth(
    density: ConstantErrorPosterior, training: Training, found: Exploration, nuisance: Array
) -> Float[Array, " n"]:
    """Each run's log posterior density below the particles' 2% quantile; negative if inside."""
    runs = jnp.hstack([training.latent, jnp.tile(nuisance, (len(training.works), 1))])
    heights = jax.vmap(density.log_likelihood)(runs) - jnp.sum(runs**2, axis=1) / 2
    bulk = jnp.sort(found.log_likelihood - jnp.sum(found.particles**2, axis=1) / 2)
    return jnp.where(training.works, bulk[len(bulk) // 50] - heights, jnp.inf)


def _loo_error(
    density: ConstantErrorPosterior,
    training: Training,
    error: ErrorModel,
    nuisance: Array,
    inside: Bool[Array, " n"],
) -> Float[Array, ""]:
    """The standard error of the mean LOO error in the log likelihood, over runs `inside`.

    Errors that are independent from run to run shift the posterior by as much. Unlike the
    emulator's variance, this needs no model of them to be right.
    """
    emulator = density.emulator
    predicted = emulator.scores - error.residuals
    outputs = jnp.where(error.noisy, emulator.outputs(predicted + error.errors), training.outputs)
    both = jnp.nan_to_num(jnp.vstack([outputs, emulator.outputs(predicted)]))
    true, predicted = density.likelihood.log_probs(both, nuisance).reshape(2, -1)
    errors = jnp.where(inside, true - predicted, 0)
    errors -= masked_median(errors, inside)
    most = _MOST_ERROR * jnp.maximum(masked_median(abs(errors), inside), 1)
    return jnp.std(jnp.clip(errors, -most, most), where=inside) / jnp.sqrt(inside.sum())


def _outlier_share(
    training: Training, error: ErrorModel, particles: Array, inside: Bool[Array, " n"]
) -> Float[Array, ""]:
    """The share of particles whose nearest run has an outlying LOO residual, as at a jump."""
    places, runs = (standardised(x, particles) for x in (particles, training.latent))
    closest = nearest(places, runs, training.works)
    squares = jnp.sum(error.errors**2, axis=1)[closest]
    usual, allowed = jnp.sort(squares)[len(squares) // 2], jnp.trace(error.covariance)
    outlying = jnp.mean(squares > jnp.maximum(1, _OUTLIER * usual), dtype=float)
    # If most particles lie beyond a jump, the median is itself an outlier. The yardstick is then
    # the error that the draws allow for.
    beyond = jnp.mean(inside[closest] & (squares > jnp.maximum(1, _OUTLIER * allowed)), dtype=float)
    return jnp.where(beyond > 0.5, beyond, outlying)


def _uncovered_share(training: Training, particles: Array) -> Float[Array, ""]:
    """The greatest share of particles outside the runs' range along any one direction."""
    axes, works = directions(particles), training.works[:, None]
    runs, particles = training.latent @ axes, particles @ axes
    low, high = jnp.where(works, runs, jnp.inf).min(0), jnp.where(works, runs, -jnp.inf).max(0)
    return jnp.mean((particles < low) | (particles > high), axis=0, dtype=float).max()


def identical_share(latent: Array, outputs: Array, works: Array) -> Array:
    """The share of the working runs that gave exactly what a run at other parameters gave."""
    xp, random = namespace(latent, outputs), np.random.default_rng(0)
    digest = (xp.nan_to_num(outputs) * random.uniform(0.5, 1, outputs.shape[1])).sum(axis=1)
    order = xp.argsort(xp.where(works, digest, np.inf))
    first, second = order[:-1], order[1:]
    is_apart = abs(latent[first] - latent[second]).max(axis=1) > REPLICATE_DISTANCE
    is_same = (outputs[first] == outputs[second]) | xp.isnan(outputs[first])
    count = xp.sum(works[second] & is_apart & is_same.all(axis=1))
    return (count >= 3) * (count + 1.0) / xp.maximum(works.sum(), 1)


def _best_misfit(
    density: ConstantErrorPosterior, error: ErrorModel, found: Exploration, inside: Array
) -> Misfit:
    """The best particle's fit, when the emulator's error takes its likeliest value."""
    emulator, likelihood, covariance = density.emulator, density.likelihood, error.covariance
    best, random = found.log_likelihood.argmax(), np.random.default_rng(0)
    latent, mean = found.particles[best], found.components[best]
    score, curvature = density.score(latent), density.curvature(latent)

    def normal_scores(components: Array) -> Array:
        outputs, nuisance = emulator.outputs(components), latent[emulator.prior.size :]
        values = likelihood.normal_scores(random, jnp.nan_to_num(outputs), nuisance)
        return jnp.where(likelihood.observed, values, jnp.nan)

    # With a draw of the error, and not its likeliest value, the residuals have the noise's size.
    spread = covariance_root(covariance - covariance @ curvature @ covariance)
    moves = np.outer([0, 1], random.standard_normal(len(mean))) @ spread
    likeliest, residuals = jax.vmap(normal_scores)(mean + covariance @ score + moves)
    chi_square, values = trimmed_squares(likeliest, likelihood.robust)
    chi_square += score @ covariance @ score
    # Errors have heavy tails, so that of each run inside stands for a possible one. It helped to
    # make the covariance, and Sherman and Morrison's formula takes it out again.
    squares = jnp.sum(error.errors @ curvature * error.errors, axis=1)
    leverage = jnp.minimum(
        error.inflation * error.unshrunk * error.weights * squares, _MOST_LEVERAGE
    )
    extra = squares / (1 - leverage) - jnp.vdot(curvature, covariance) + error.unlearnt
    tails = gammaincc(values / 2, chi_square / 2 / (1 + jnp.maximum(extra, 0) / (values + TINY)))
    tail = jnp.where(values > 0, jnp.mean(tails, where=inside), 1)
    return Misfit(emulator.outputs(mean), residuals, chi_square, values, tail)


def trimmed_squares(residuals: Array, robust: Array) -> tuple[Array, Array]:
    """A chi-square and its number of terms, without the outliers that the likelihood expects."""
    xp = namespace(residuals)
    squares = xp.sort(residuals[:, robust].ravel() ** 2)
    count = xp.isfinite(squares).sum()
    squares = xp.where(np.arange(len(squares)) < count - _OUTLIERS * count // 1, squares, np.nan)
    squares = xp.append(residuals[:, ~robust] ** 2, squares)
    return xp.nansum(squares), 1.0 * xp.sum(~xp.isnan(squares))
