"""Priors on a kernel's length scales, as penalties on their logarithms."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammainc

from cesjax.emulators.regression import TrainingSet
from cesjax.solvers.roots import bisect

Penalty = Callable[[Array], Array]

_LENGTH = 1.5  # times √p, which is about the distance between two standardised runs
_LOG_LENGTH_SD = 1.5  # a factor of twenty either way is within two sd


def broad(training: TrainingSet) -> tuple[Array, Penalty]:
    """A first guess and a wide log-normal prior about it, for inputs of unit variance."""
    size = training.inputs.shape[1]
    guess = jnp.full(size, jnp.log(_LENGTH * size**0.5))
    return guess, lambda log_lengths: jnp.sum((log_lengths - guess) ** 2) / (2 * _LOG_LENGTH_SD**2)


def gamma(training: TrainingSet) -> tuple[Array, Penalty]:
    """The paper's Gamma priors, from the last batch's pairwise distances along each input."""
    shape, rate = jax.vmap(elicit_gamma, (1, None))(training.inputs, training.latest)

    def penalty(log_lengths: Array) -> Array:
        return jnp.sum(rate * jnp.exp(log_lengths) - shape * log_lengths)

    return broad(training)[0], penalty


def elicit_gamma(values: Array, chosen: Array) -> tuple[Array, Array]:
    """The shape and rate of a Gamma law, from the distances between the chosen values.

    Its central 95% runs from a tenth of the least distance to a third of the greatest.
    """
    ordered = jnp.sort(jnp.where(chosen, values, jnp.nan))
    gaps = jnp.diff(ordered)
    low = jnp.where(gaps > 0, gaps, jnp.inf).min() / 10
    high = (jnp.nanmax(ordered) - ordered[0]) / 3

    def unit_quantile(shape: Array, level: float) -> Array:
        return _bisect_log(lambda x: gammainc(shape, x) - level, 1e-100, 1e3)

    def missing_mass(shape: Array) -> Array:
        return 0.025 - gammainc(shape, unit_quantile(shape, 0.975) * low / high)

    shape = _bisect_log(missing_mass, 0.05, 100)
    return shape, unit_quantile(shape, 0.975) / high


def _bisect_log(increasing: Callable[[Array], Array], low: float, high: float) -> Array:
    root = bisect(lambda t: increasing(jnp.exp(t)), math.log(low), math.log(high), 40)
    return jnp.exp(root.position)


LENGTH_PRIORS = {"broad": broad, "gamma": gamma}
