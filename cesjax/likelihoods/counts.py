"""Observation models for counts."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln, xlog1py, xlogy
from numpy.typing import ArrayLike

from cesjax._base.tracing import Array, Flag, namespace, require, special_functions
from cesjax.likelihoods.likelihood import (
    NOT_NEGATIVE,
    POSITIVE,
    Argument,
    Domain,
    ObservationModel,
    checked_argument,
    require_data,
)
from cesjax.likelihoods.noise import DiagonalNoise, Noise
from cesjax.priors.distributions import Distribution

_LEAST_COUNT = 0.01  # an expected count below this hardly moves the likelihood of a zero
_LEAST_DISPERSION = 1e-12  # it is then Poisson's to rounding


class _Counts(ObservationModel):
    output_domain: ClassVar[Domain] = Domain.POSITIVE

    @abc.abstractmethod
    def _variance(self, outputs: Array) -> Array:
        """The variance of a count, on the scale of the outputs."""

    @abc.abstractmethod
    def _scipy_distribution(self, stats: Any, outputs: Array) -> tuple[Any, ...]:
        """SciPy's distribution, and then its arguments."""

    @abc.abstractmethod
    def _tails(self, special: Any, outputs: Array, y: Array) -> tuple[Array, Array]:
        """P(count ≤ y) and P(count > y), by SciPy's or JAX's `special` functions."""

    def _saturated(self, y: Array) -> Array:
        """The outputs that make these counts most likely."""
        return y

    def check_data(self, y: Array, observed: Array) -> Flag:
        super().check_data(y, observed)
        demand = f"{type(self).__name__} needs counts, which are whole numbers from zero"
        return require_data((y >= 0) & (y % 1 == 0), y, observed, demand)

    def typical(self, outputs: Array, y: Array) -> Array:
        xp = namespace(outputs, y)
        return xp.maximum(xp.maximum(outputs, y), _LEAST_COUNT)

    def residuals(self, outputs: Array, y: Array, observed: Array) -> Array:
        best = self._saturated(y)
        drop = self.log_densities(best, y, observed) - self.log_densities(outputs, y, observed)
        return jnp.sign(outputs - best) * jnp.sqrt(2 * jnp.maximum(drop, 0))

    def noise(self, outputs: Array, y: Array, observed: Array, repeats: int) -> Noise:
        return DiagonalNoise(jnp.sqrt(self._variance(outputs) / repeats), observed)

    def draw(self, random: np.random.Generator, outputs: Array) -> np.ndarray:
        from scipy import stats  # slow to import

        dist, *arguments = self._scipy_distribution(stats, outputs)
        return dist.rvs(*arguments, size=outputs.size, random_state=random).astype(float)

    def normal_scores(
        self, random: np.random.Generator, outputs: Array, y: Array, observed: Array
    ) -> Array:
        xp, special = namespace(self, outputs, y), special_functions(self, outputs, y)
        below, above = self._tails(special, outputs, xp.stack([xp.maximum(y - 1, 0), y]))
        share = random.random(y.size)
        below = (1 - share) * xp.where(y > 0, below[0], 0) + share * below[1]
        above = (1 - share) * xp.where(y > 0, above[0], 1) + share * above[1]
        return xp.where(below < above, 1, -1) * special.ndtri(xp.minimum(below, above))


def _beta_tails(special: Any, a: Array, b: Array, x: Array) -> tuple[Array, Array]:
    return special.betainc(a, b, x), special.betainc(b, a, 1 - x)


def _times_log(y: Array, x: Array) -> Array:
    """y log x, with a finite slope where both are zero."""
    return xlogy(y, jnp.where(y == 0, 1, x))


class Poisson(_Counts):
    """y is a count of independent events, whose mean and variance are both the output."""

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        return _times_log(y, outputs) - outputs - gammaln(y + 1)

    def _variance(self, outputs: Array) -> Array:
        return outputs

    def _scipy_distribution(self, stats: Any, outputs: Array) -> tuple[Any, ...]:
        return stats.poisson, outputs

    def _tails(self, special: Any, outputs: Array, y: Array) -> tuple[Array, Array]:
        return special.gammaincc(y + 1, outputs), special.gammainc(y + 1, outputs)


class NegativeBinomial(_Counts):
    """y is a count whose mean is the output G, and whose variance is G + dispersion × G².

    Args:
        dispersion: one value, one for each output, or a distribution. Zero gives `Poisson`.
    """

    dispersion: Argument

    def __init__(self, dispersion: Argument) -> None:
        self.dispersion = checked_argument("dispersion", dispersion, NOT_NEGATIVE)

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        size = 1 / jnp.maximum(self.dispersion, _LEAST_DISPERSION)
        # By the beta function, which keeps its digits when the size is huge.
        ways = -betaln(size, y + 1) - jnp.log(size + y)
        return ways + _times_log(y, outputs / (size + outputs)) - size * jnp.log1p(outputs / size)

    def _variance(self, outputs: Array) -> Array:
        return outputs + self.dispersion * outputs**2

    def _scipy_distribution(self, stats: Any, outputs: Array) -> tuple[Any, ...]:
        return stats.nbinom, self._size, self._size / (self._size + outputs)

    def _tails(self, special: Any, outputs: Array, y: Array) -> tuple[Array, Array]:
        return _beta_tails(special, self._size, y + 1, self._size / (self._size + outputs))

    @property
    def _size(self) -> Array:
        """1/dispersion, bounded so that one less the success probability keeps its digits."""
        return 1 / namespace(self).maximum(self.dispersion, _LEAST_DISPERSION**0.5)


class Binomial(_Counts):
    """y is the number of successes in some trials, each with the output as its probability.

    Args:
        trials: one whole number, or one for each output.
    """

    trials: Array
    output_domain: ClassVar[Domain] = Domain.PROBABILITY

    def __init__(self, trials: ArrayLike) -> None:
        counts = checked_argument("trials", trials, POSITIVE)
        if isinstance(counts, Distribution):
            raise TypeError("trials must be known, and cannot be a distribution.")
        self.trials = counts

    def check_data(self, y: Array, observed: Array) -> Flag:
        counts = super().check_data(y, observed)
        counts &= require((self.trials % 1 == 0).all(), "trials must be whole numbers.")
        demand = "Binomial cannot have more successes than trials"
        return counts & require_data(y <= self.trials, y, observed, demand)

    def _saturated(self, y: Array) -> Array:
        return y / self.trials

    def typical(self, outputs: Array, y: Array) -> Array:
        xp, share, least = namespace(self, outputs, y), y / self.trials, _LEAST_COUNT / self.trials
        central = xp.where(xp.abs(outputs - 0.5) < xp.abs(share - 0.5), outputs, share)
        return xp.clip(central, least, 1 - least)

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        failures = self.trials - y
        ways = -betaln(failures + 1, y + 1) - jnp.log(self.trials + 1)
        return (
            ways + _times_log(y, outputs) + xlog1py(failures, -jnp.where(failures == 0, 0, outputs))
        )

    def _variance(self, outputs: Array) -> Array:
        return outputs * (1 - outputs) / self.trials

    def _scipy_distribution(self, stats: Any, outputs: Array) -> tuple[Any, ...]:
        return stats.binom, np.asarray(self.trials, int), outputs

    def _tails(self, special: Any, outputs: Array, y: Array) -> tuple[Array, Array]:
        xp, failures = namespace(self, outputs, y), self.trials - y
        below, above = _beta_tails(special, xp.maximum(failures, 1), y + 1, 1 - outputs)
        return xp.where(failures > 0, below, 1), xp.where(failures > 0, above, 0)
