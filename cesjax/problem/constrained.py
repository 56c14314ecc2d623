"""A Gaussian pushed through bounds, chosen by the moments of the physical value."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import optimize, special

from cesjax.problem.arrays import AnyArray
from cesjax.problem.distributions import Distribution, Normal, bounded_moments

_LARGEST_LOGIT_SD = 100.0


class Constrained(Distribution):
    """v ~ `base`, mapped to v, low + eᵛ, high − eᵛ or low + (high − low)/(1 + e⁻ᵛ)."""

    base: Distribution
    low: AnyArray
    high: AnyArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def _bounds(self) -> tuple[list[Array], Array, Array]:
        """Which case applies, and bounds that keep the other cases' gradients finite."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        cases = [has_low & has_high, has_low, has_high]
        return cases, jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)

    def from_normal(self, u: Array) -> Array:
        cases, low, high = self._bounds()
        v = self.base.from_normal(u)
        gap = jnp.exp(jnp.where(cases[1] ^ cases[2], v, 0))
        between = low + (high - low) * jax.nn.sigmoid(v)
        return jnp.select(cases, [between, low + gap, high - gap], v)

    def to_normal(self, x: Array) -> Array:
        (_, has_low, has_high), low, high = self._bounds()
        odds = jnp.log(jnp.where(has_low, x - low, 1)) - jnp.log(jnp.where(has_high, high - x, 1))
        return self.base.to_normal(jnp.select([has_low, has_high], [odds, -odds], x))


def constrained_gaussian(
    mean: ArrayLike, sd: ArrayLike, low: ArrayLike | None = None, high: ArrayLike | None = None
) -> Distribution:
    """A prior on (low, high) whose physical value has this mean and standard deviation.

    It is normal without bounds, a shifted log-normal with one, and logit-normal with two.
    """
    mean, sd, low, high = bounded_moments(mean, sd, low, high)
    mu, sigma = np.vectorize(_match_moments)(mean, sd, low, high)
    return Constrained(Normal(mu, sigma), low, high)


def _match_moments(mean: float, sd: float, low: float, high: float) -> tuple[float, float]:
    if not low < mean < high:
        raise ValueError(f"The mean {mean:g} must lie strictly between {low:g} and {high:g}.")
    gap, sign = min((mean - low, 1), (high - mean, -1))
    if np.isinf(gap):
        return mean, sd
    if np.isinf(high - low):
        variance = np.log1p((sd / gap) ** 2)
        return np.log(gap) - variance / 2, np.sqrt(variance)
    try:
        mu, sigma = _logit_normal(gap / (high - low), sd / (high - low))
    except ValueError:
        limit = np.sqrt((mean - low) * (high - mean))
        raise ValueError(
            f"No prior on ({low:g}, {high:g}) with mean {mean:g} has sd {sd:g}: it must be "
            f"clearly below {limit:g}. Lower sd or widen the bounds."
        ) from None
    return sign * mu, sigma


def _logit_normal(mean: float, sd: float) -> tuple[float, float]:
    """Solve for (mu, sigma) by nested bracketing: each moment is monotone in its own unknown."""
    u = np.linspace(-12, 12, 4801)
    weights = special.softmax(-(u**2) / 2)

    def location(sigma: float) -> float:
        reach = 50 + 12 * sigma - np.log(mean)
        return optimize.brentq(
            lambda mu: weights @ special.expit(mu + sigma * u) - mean, -reach, reach, xtol=1e-15
        )

    def excess_sd(log_sigma: float) -> float:
        sigma = np.exp(log_sigma)
        return np.sqrt(weights @ (special.expit(location(sigma) + sigma * u) - mean) ** 2) - sd

    sigma = np.exp(optimize.brentq(excess_sd, np.log(sd), np.log(_LARGEST_LOGIT_SD)))
    return location(sigma), sigma
