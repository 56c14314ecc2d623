"""Whether the noise and the emulator's error together explain what the best fit leaves."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cesjax.densities.synthetic import residuals_about
from cesjax.emulators.scatter import Scatter
from cesjax.likelihoods.likelihood import Domain
from cesjax.surrogates.geometry import covariance_root
from cesjax.surrogates.surrogate import Surrogate
from cesjax.surrogates.training import Training

_OUTLIERS = 0.2  # the share of far outliers that a t with four degrees of freedom withstands
_MOST_LEVERAGE = 0.9
_ROUNDED = 0.05  # of an output's sd: by so much the data may have been rounded
_BY_CHANCE = 0.01  # that any output is named though it fits


class Misfit(NamedTuple):
    fitted: np.ndarray  # the outputs of the particle that fits best
    residuals: np.ndarray  # (repeats, d): its normal scores; NaN where there are none
    chi_square: float
    values: int  # in the data
    tail: float  # the chance that the noise and the emulator's error give as much


class Unfitted(NamedTuple):
    """The indices of outputs, the worst first."""

    beyond: np.ndarray  # their data lie beyond every run, by more than the noise
    at_odds: np.ndarray  # some run reaches their data, but the best fit to all the data does not


def unfitted_outputs(training: Training, misfit: Misfit) -> Unfitted:
    likelihood, outputs = training.problem.likelihood, training.runs.outputs[training.ranked]
    limit, random = -special.ndtri(_BY_CHANCE / likelihood.size / 2), np.random.default_rng(0)
    y, ends = likelihood.observations.mean(axis=0), (outputs.min(axis=0), outputs.max(axis=0))

    def pooled(scores: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(scores), 0, scores).sum(axis=0) / len(scores) ** 0.5

    def worst(sizes: np.ndarray) -> np.ndarray:
        return np.argsort(-sizes)[: np.sum(sizes > limit)]

    low, high = (
        pooled(likelihood.normal_scores(random, np.nan_to_num(end), training.best.nuisance.mode))
        for end in ends
    )
    # Correlated noise mixes the outputs' scores. Counts, though, need not be in the outputs' units.
    may_be_beyond = (y < ends[0]) | (y > ends[1]) | (likelihood.domain != Domain.REAL)
    beyond = worst(np.where(may_be_beyond & likelihood.observed, np.maximum(-low, high), 0))
    others = np.where(np.isin(np.arange(len(y)), beyond), 0, abs(pooled(misfit.residuals)))
    return Unfitted(beyond, worst(others))


def best_misfit(surrogate: Surrogate) -> Misfit:
    """The misfit of the best particle.

    The emulator's errors have heavy tails, so each left-out run's stands for a possible one.
    """
    emulator, density, account = surrogate.emulator, surrogate.density, surrogate.fit.account
    best, random = surrogate.bulk.log_likelihood.argmax(), np.random.default_rng(0)
    latent, mean, error = surrogate.particles[best], surrogate.bulk.components[best], account.error
    if surrogate.fit.scatter is not None:
        return _under_learnt_law(surrogate, surrogate.fit.scatter.law, latent, mean)
    likelihood, nuisance = density.likelihood, latent[emulator.prior.size :]

    def scores(components: np.ndarray) -> np.ndarray:
        outputs = np.nan_to_num(emulator.outputs(components))
        values = likelihood.normal_scores(random, outputs, nuisance)
        return np.where(likelihood.observed, values, np.nan)

    pull, curvature = surrogate.pulls[best], density.curvature(latent)
    likeliest = mean + error @ pull
    chi_square, values = chi_square_of(scores(likeliest), likelihood.robust)
    chi_square += pull @ error @ pull
    squares = np.sum(account.misses @ curvature * account.misses, axis=1)
    # Each miss helped to make the covariance. Sherman and Morrison's formula takes it out again.
    leverage = np.minimum((1 - account.shrinkage) * account.weights * squares, _MOST_LEVERAGE)
    extra = squares / (1 - leverage) - np.vdot(curvature, error)
    scales = 1 + np.maximum(extra + account.unlearnt, 0) / max(values, 1)
    tail = special.chdtrc(values, chi_square / scales).mean() if values else 1.0
    # With a draw of the error, and not its likeliest value, the scores have the noise's full size.
    spread = covariance_root(error - error @ curvature @ error)
    residuals = scores(likeliest + random.standard_normal(len(mean)) @ spread)
    return Misfit(emulator.outputs(mean), residuals, float(chi_square), values, float(tail))


def _under_learnt_law(
    surrogate: Surrogate, law: Scatter, latent: np.ndarray, mean: np.ndarray
) -> Misfit:
    """The misfit under a learnt law.

    An output without a law must follow from the others in the data too.
    """
    emulator, likelihood = surrogate.emulator, surrogate.density.likelihood
    y, fitted = likelihood.observations, emulator.outputs(mean)
    slack = _ROUNDED * surrogate.fit.runs.outputs.std(axis=0)
    agrees = np.isclose(y, law.completed(y), atol=np.nan_to_num(slack)) | ~likelihood.observed
    scores = np.where(agrees, np.nan, np.inf)
    residuals = residuals_about(emulator, y, mean)
    scores[:, law.outputs] = law.scores(residuals, np.tile(latent, (len(y), 1)))[0]
    chi_square, values = float(np.nansum(scores**2)), int(np.sum(~np.isnan(scores)))
    return Misfit(fitted, scores, chi_square, values, float(special.chdtrc(values, chi_square)))


def chi_square_of(scores: np.ndarray, robust: np.ndarray) -> tuple[float, int]:
    """The chi-square, and its number of terms.

    Outliers are no misfit where the likelihood expects them.
    """
    plain, trimmed = (
        np.sort(x[np.isfinite(x)] ** 2) for x in (scores[:, ~robust], scores[:, robust])
    )
    squares = np.append(plain, trimmed[: len(trimmed) - int(_OUTLIERS * len(trimmed))])
    return float(squares.sum()), len(squares)
