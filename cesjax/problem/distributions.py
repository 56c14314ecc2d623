"""Prior distributions. Each is a one-to-one map from a standard normal variable u."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammainc, gammaincc, ndtr, ndtri
from numpy.typing import ArrayLike

from cesjax.problem.arrays import AnyArray
from cesjax.problem.validation import cholesky_factor, finite_array, positive_array, real_array


class Distribution(eqx.Module):
    """The law of `from_normal(u)` for u ~ N(0, I). Subclass it to add a prior of your own."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""

    @abc.abstractmethod
    def from_normal(self, u: Array) -> Array:
        """Map one standard normal value to physical units."""

    @abc.abstractmethod
    def to_normal(self, x: Array) -> Array:
        """Invert `from_normal`. A value outside the support gives NaN."""

    def feature(self, u: Array) -> Array:
        """A coordinate without units in which a simulator is likely to be smooth."""
        return u


def broadcast(**arguments: np.ndarray) -> list[np.ndarray]:
    try:
        return [np.array(array) for array in np.broadcast_arrays(*arguments.values())]
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arguments.items())
        raise ValueError(f"These shapes do not fit together: {shapes}.") from None


def bounded_moments(
    mean: ArrayLike, sd: ArrayLike, low: ArrayLike | None, high: ArrayLike | None
) -> list[np.ndarray]:
    """Check and broadcast a location, a scale and two optional bounds."""
    arrays = broadcast(
        mean=finite_array("mean", mean),
        sd=positive_array("sd", sd),
        low=real_array("low", -np.inf if low is None else low),
        high=real_array("high", np.inf if high is None else high),
    )
    _check_order(*arrays[2:])
    return arrays


def _check_order(low: np.ndarray, high: np.ndarray) -> None:
    if not (low < high).all():
        raise ValueError(f"low must be less than high, but low = {low} and high = {high}.")


def _normal_quantile(below: Array, above: Array) -> Array:
    """The point with these masses on either side, from the smaller so tails keep their digits."""
    lower_half = below < above
    return jnp.where(lower_half, 1, -1) * ndtri(jnp.where(lower_half, below, above))


def _normal_mass(low: Array, high: Array) -> Array:
    return jnp.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))


class Normal(Distribution):
    """x = mean + sd u."""

    mean: AnyArray
    sd: AnyArray

    def __init__(self, mean: ArrayLike, sd: ArrayLike) -> None:
        self.mean, self.sd = broadcast(mean=finite_array("mean", mean), sd=positive_array("sd", sd))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def from_normal(self, u: Array) -> Array:
        return self.mean + self.sd * u

    def to_normal(self, x: Array) -> Array:
        return (x - self.mean) / self.sd


class LogNormal(Distribution):
    """x = exp(mu + sigma u): `mu` and `sigma` describe the logarithm."""

    mu: AnyArray
    sigma: AnyArray

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu, self.sigma = broadcast(
            mu=finite_array("mu", mu), sigma=positive_array("sigma", sigma)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mu.shape

    def from_normal(self, u: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * u)

    def to_normal(self, x: Array) -> Array:
        return (jnp.log(x) - self.mu) / self.sigma


class Uniform(Distribution):
    """x = low + (high − low) Φ(u)."""

    low: AnyArray
    high: AnyArray

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = broadcast(
            low=finite_array("low", low), high=finite_array("high", high)
        )
        _check_order(self.low, self.high)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def from_normal(self, u: Array) -> Array:
        width = self.high - self.low
        return jnp.where(u < 0, self.low + width * ndtr(u), self.high - width * ndtr(-u))

    def to_normal(self, x: Array) -> Array:
        width = self.high - self.low
        return _normal_quantile((x - self.low) / width, (self.high - x) / width)

    def feature(self, u: Array) -> Array:
        return 12**0.5 * (ndtr(u) - 0.5)


class TruncatedNormal(Distribution):
    """N(mean, sd²) restricted to (low, high). `mean` and `sd` are those before truncation."""

    mean: AnyArray
    sd: AnyArray
    low: AnyArray
    high: AnyArray

    def __init__(
        self,
        mean: ArrayLike,
        sd: ArrayLike,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
    ) -> None:
        self.mean, self.sd, self.low, self.high = bounded_moments(mean, sd, low, high)
        if (np.maximum(self.low - self.mean, self.mean - self.high) > 30 * self.sd).any():
            raise ValueError("The interval (low, high) is more than 30 sd from the mean.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def _standardise(self, x: Array) -> Array:
        return (x - self.mean) / self.sd

    def from_normal(self, u: Array) -> Array:
        low, high = self._standardise(self.low), self._standardise(self.high)
        mass = _normal_mass(low, high)
        z = _normal_quantile(ndtr(low) + mass * ndtr(u), ndtr(-high) + mass * ndtr(-u))
        return jnp.clip(self.mean + self.sd * z, self.low, self.high)

    def to_normal(self, x: Array) -> Array:
        low, z, high = map(self._standardise, (self.low, x, self.high))
        mass = _normal_mass(low, high)
        return _normal_quantile(_normal_mass(low, z) / mass, _normal_mass(z, high) / mass)

    def feature(self, u: Array) -> Array:
        return self._standardise(self.from_normal(u))


class HalfCauchy(Distribution):
    """x = scale tan(π Φ(u) / 2)."""

    scale: AnyArray

    def __init__(self, scale: ArrayLike) -> None:
        self.scale = positive_array("scale", scale)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scale.shape

    def from_normal(self, u: Array) -> Array:
        return self.scale * jnp.sin(jnp.pi / 2 * ndtr(u)) / jnp.sin(jnp.pi / 2 * ndtr(-u))

    def to_normal(self, x: Array) -> Array:
        below, above = jnp.arctan2(x, self.scale), jnp.arctan2(self.scale, x)
        return _normal_quantile(2 / jnp.pi * below, 2 / jnp.pi * above)

    def feature(self, u: Array) -> Array:
        return jnp.arcsinh(self.from_normal(u) / self.scale)


class Gamma(Distribution):
    """The density is proportional to x^(concentration − 1) exp(−x / scale)."""

    concentration: AnyArray
    scale: AnyArray

    def __init__(self, concentration: ArrayLike, scale: ArrayLike) -> None:
        self.concentration, self.scale = broadcast(
            concentration=positive_array("concentration", concentration),
            scale=positive_array("scale", scale),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scale.shape

    def from_normal(self, u: Array) -> Array:
        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            above = self.to_normal(self.scale * jnp.exp(middle)) > u
            return jnp.where(above, low, middle), jnp.where(above, middle, high)

        bracket = jnp.full_like(u, -700), jnp.full_like(u, 50)
        return self.scale * jnp.exp(jax.lax.fori_loop(0, 62, halve, bracket)[0])

    def to_normal(self, x: Array) -> Array:
        ratio = x / self.scale
        return _normal_quantile(
            gammainc(self.concentration, ratio), gammaincc(self.concentration, ratio)
        )


class Stack(Distribution):
    """A vector of independent scalar distributions."""

    parts: tuple[Distribution, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.parts),)

    def from_normal(self, u: Array) -> Array:
        return jnp.stack([part.from_normal(u[i]) for i, part in enumerate(self.parts)])

    def to_normal(self, x: Array) -> Array:
        return jnp.stack([part.to_normal(x[i]) for i, part in enumerate(self.parts)])


class MultivariateNormal(Distribution):
    """x = mean + L u, where L Lᵀ = cov."""

    mean: AnyArray
    factor: AnyArray

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        self.mean = finite_array("mean", mean)
        if self.mean.ndim != 1:
            raise ValueError(f"mean must be a vector, but has shape {self.mean.shape}.")
        self.factor = cholesky_factor("cov", cov, self.mean.size)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def from_normal(self, u: Array) -> Array:
        return self.mean + self.factor @ u

    def to_normal(self, x: Array) -> Array:
        return solve_triangular(self.factor, x - self.mean, lower=True)
