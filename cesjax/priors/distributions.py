"""Prior distributions. Each is a one-to-one map from a standard normal variable u.

JAX differentiates `ndtr` and `ndtri` through their branches and polynomials. The Hessian of a
truncated normal then takes four times as long to compile.
"""

import abc
import copy
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import erfc, gammainc, gammaincc, gammaln, log_ndtr, ndtri
from jaxtyping import Float, Real
from numpy.typing import ArrayLike

from cesjax._base.arguments import cholesky_factor, finite_array, positive_array, real_array
from cesjax._base.axes import Labels
from cesjax._base.labels import covariance, covariance_in_order, labelled, matched
from cesjax._base.precision import by_precision
from cesjax._base.sealing import sealed
from cesjax._base.tracing import Array, Flag, is_traced, namespace, nan_unless, require

_MOST_TRUNCATION = 30  # in sd; the mass beyond about 37 underflows
_NEWTON_STEPS = 6  # enough for rounding error, at concentrations from 0.01 to 100,000
_LEAST_LOG = -700.0, -80.0  # of a float64, and of a float32


class Distribution(eqx.Module):
    """The distribution of `from_normal(u)` for u ~ N(0, I).

    For a prior of your own, subclass it with `shape`, `from_normal` and `to_normal`, written in
    JAX. Array arguments to any distribution are broadcast together, and make a vector parameter.
    Those with labels are matched by them, in the order of the first.
    """

    entry_labels: Labels = eqx.field(static=True, default=None, init=False, repr=False)

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""

    @abc.abstractmethod
    def from_normal(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Map one standard normal value to physical units."""

    @abc.abstractmethod
    def to_normal(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Invert `from_normal`. A value outside the support gives NaN."""

    def feature(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """A coordinate without units in which a simulator is likely to be smooth."""
        return u

    def smoothed(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Multiply u by LᵀL, where L Lᵀ is the correlation matrix of the values."""
        return u


def normal_cdf(x: Array) -> Array:
    return erfc(-x / 2**0.5) / 2


def normal_mass(low: Array, high: Array) -> Array:
    side = jnp.where(low > 0, -1, 1)
    return side * (normal_cdf(side * high) - normal_cdf(side * low))


def normal_quantile(below: Array, above: Array) -> Array:
    """The point with these masses on either side, found from the smaller."""
    lower_half = below < above
    return jnp.where(lower_half, 1, -1) * _quantile(jnp.where(lower_half, below, above))


@jax.custom_jvp
def _quantile(mass: Array) -> Array:
    return ndtri(mass)


_quantile.defjvps(lambda change, z, mass: change * (2 * np.pi) ** 0.5 * jnp.exp(z**2 / 2))


def broadcast(**arguments: Array) -> list[Array]:
    xp = namespace(arguments)
    try:
        return [xp.array(array) for array in xp.broadcast_arrays(*arguments.values())]
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arguments.items())
        raise ValueError(f"These shapes do not fit together: {shapes}.") from None


def bounded_moments(
    mean: ArrayLike, sd: ArrayLike, low: ArrayLike | None, high: ArrayLike | None
) -> tuple[Labels, list[Array]]:
    """Match, check and broadcast a location, a scale and two optional bounds."""
    labels, (mean, sd, low, high) = matched(mean=mean, sd=sd, low=low, high=high)
    arrays = broadcast(
        mean=finite_array("mean", mean),
        sd=positive_array("sd", sd),
        low=real_array("low", -np.inf if low is None else low),
        high=real_array("high", np.inf if high is None else high),
    )
    return labels, nan_unless(_in_order(*arrays[2:]), arrays)


def _in_order(low: Array, high: Array) -> Flag:
    ordered = (low < high).all()
    if not is_traced(ordered) and not ordered:
        raise ValueError(f"low must be less than high, but low = {low} and high = {high}.")
    return ordered


class _Elementwise(Distribution):
    """Independent values, whose arguments are arrays of one shape."""

    @property
    def shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self)[0].shape


class Normal(_Elementwise):
    """The normal distribution: x = mean + sd u.

    Args:
        mean: its centre.
        sd: its standard deviation.
    """

    mean: Array
    sd: Array

    def __init__(self, mean: ArrayLike, sd: ArrayLike) -> None:
        self.entry_labels, (mean, sd) = matched(mean=mean, sd=sd)
        self.mean, self.sd = broadcast(mean=finite_array("mean", mean), sd=positive_array("sd", sd))

    def from_normal(self, u: Array) -> Array:
        return self.mean + self.sd * u

    def to_normal(self, x: Array) -> Array:
        return (x - self.mean) / self.sd


class LogNormal(_Elementwise):
    """A positive value that is known to within a factor: x = exp(mu + sigma u).

    Args:
        mu: the mean of the logarithm, so exp(mu) is the median.
        sigma: the standard deviation of the logarithm.
    """

    mu: Array
    sigma: Array

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.entry_labels, (mu, sigma) = matched(mu=mu, sigma=sigma)
        self.mu, self.sigma = broadcast(
            mu=finite_array("mu", mu), sigma=positive_array("sigma", sigma)
        )

    def from_normal(self, u: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * u)

    def to_normal(self, x: Array) -> Array:
        return (jnp.log(x) - self.mu) / self.sigma


class Uniform(_Elementwise):
    """Any value between two bounds: x = low + (high − low) Φ(u).

    Args:
        low, high: the bounds, both finite.
    """

    low: Array
    high: Array

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.entry_labels, (low, high) = matched(low=low, high=high)
        bounds = broadcast(low=finite_array("low", low), high=finite_array("high", high))
        self.low, self.high = nan_unless(_in_order(*bounds), bounds)

    def from_normal(self, u: Array) -> Array:
        width = self.high - self.low
        return jnp.where(
            u < 0, self.low + width * normal_cdf(u), self.high - width * normal_cdf(-u)
        )

    def to_normal(self, x: Array) -> Array:
        width = self.high - self.low
        return normal_quantile((x - self.low) / width, (self.high - x) / width)

    def feature(self, u: Array) -> Array:
        return 12**0.5 * (normal_cdf(u) - 0.5)


class TruncatedNormal(_Elementwise):
    """N(mean, sd²) restricted to (low, high).

    Args:
        mean, sd: those before truncation. For those after it, see `constrained_gaussian`.
        low, high: the bounds; None for no bound on that side.
    """

    mean: Array
    sd: Array
    low: Array
    high: Array

    def __init__(
        self,
        mean: ArrayLike,
        sd: ArrayLike,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
    ) -> None:
        self.entry_labels, arrays = bounded_moments(mean, sd, low, high)
        centre, scale, lower, upper = arrays
        distance = namespace(arrays).maximum(lower - centre, centre - upper) / scale
        near = require(
            (distance <= _MOST_TRUNCATION).all(),
            f"The interval (low, high) is more than {_MOST_TRUNCATION} sd from the mean.",
        )
        self.mean, self.sd, self.low, self.high = nan_unless(near, arrays)

    def _standardise(self, x: Array) -> Array:
        # An infinite bound must stay out of the derivatives in the mean and the sd.
        finite = ~jnp.isinf(x)
        return jnp.where(finite, (jnp.where(finite, x, 0) - self.mean) / self.sd, x)

    def from_normal(self, u: Array) -> Array:
        low, high = self._standardise(self.low), self._standardise(self.high)
        mass = normal_mass(low, high)
        z = normal_quantile(
            normal_cdf(low) + mass * normal_cdf(u), normal_cdf(-high) + mass * normal_cdf(-u)
        )
        return jnp.clip(self.mean + self.sd * z, self.low, self.high)

    def to_normal(self, x: Array) -> Array:
        low, z, high = map(self._standardise, (self.low, x, self.high))
        mass = normal_mass(low, high)
        return normal_quantile(normal_mass(low, z) / mass, normal_mass(z, high) / mass)

    def feature(self, u: Array) -> Array:
        return self._standardise(self.from_normal(u))


class HalfCauchy(_Elementwise):
    """A positive value of unknown size, such as a noise level: x = scale tan(π Φ(u) / 2).

    Args:
        scale: the median. One value in ten is over six times as large.
    """

    scale: Array

    def __init__(self, scale: ArrayLike) -> None:
        self.entry_labels, (scale,) = matched(scale=scale)
        self.scale = positive_array("scale", scale)

    def from_normal(self, u: Array) -> Array:
        return (
            self.scale * jnp.sin(jnp.pi / 2 * normal_cdf(u)) / jnp.sin(jnp.pi / 2 * normal_cdf(-u))
        )

    def to_normal(self, x: Array) -> Array:
        below, above = jnp.arctan2(x, self.scale), jnp.arctan2(self.scale, x)
        return normal_quantile(2 / jnp.pi * below, 2 / jnp.pi * above)

    def feature(self, u: Array) -> Array:
        return jnp.arcsinh(self.from_normal(u) / self.scale)


class Gamma(_Elementwise):
    """The density is proportional to x^(concentration − 1) exp(−x / scale).

    Args:
        concentration: the shape parameter. One gives the exponential distribution.
        scale: the mean is concentration × scale.
    """

    concentration: Array
    scale: Array

    def __init__(self, concentration: ArrayLike, scale: ArrayLike) -> None:
        self.entry_labels, (concentration, scale) = matched(
            concentration=concentration, scale=scale
        )
        self.concentration, self.scale = broadcast(
            concentration=positive_array("concentration", concentration),
            scale=positive_array("scale", scale),
        )

    def from_normal(self, u: Array) -> Array:
        return self.scale * jnp.exp(jnp.vectorize(_log_gamma_quantile)(self.concentration, u))

    def to_normal(self, x: Array) -> Array:
        return _gamma_score(self.concentration, x / self.scale)


def _gamma_score(concentration: Array, x: Array) -> Array:
    return normal_quantile(gammainc(concentration, x), gammaincc(concentration, x))


def _per_score(concentration: Array, t: Array, score: Array) -> Array:
    """dt/du, where t is the logarithm of a Gamma variable and u its normal score."""
    log_density = concentration * t - jnp.exp(t) - gammaln(concentration)
    return jnp.exp(-log_density - score**2 / 2) / (2 * np.pi) ** 0.5


@jax.custom_jvp
def _log_gamma_quantile(concentration: Array, u: Array) -> Array:
    """The logarithm of the Gamma quantile at the normal score u, by Newton's method.

    Bisection would need ten times as many incomplete gamma functions, at every step of every chain.
    """
    # The lower tail's own form is a lower bound, and Wilson and Hilferty's cube is close above it.
    tail = (log_ndtr(u) + gammaln(concentration + 1)) / concentration
    root = 1 - 1 / (9 * concentration) + u / (3 * jnp.sqrt(concentration))
    start = jnp.maximum(tail, jnp.log(concentration) + 3 * jnp.log(jnp.maximum(root, 1e-100)))

    def newton(_: int, t: Array) -> Array:
        score = _gamma_score(concentration, jnp.exp(t))
        return t - (score - u) * _per_score(concentration, t, score)

    least = by_precision(tail, *_LEAST_LOG)
    underflows = tail < least  # and there the tail's form is exact
    polished = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.maximum(start, least))
    return jnp.where(underflows, tail, polished)


@functools.partial(_log_gamma_quantile.defjvp, symbolic_zeros=True)
def _log_gamma_quantile_jvp(values: tuple[Array, Array], changes: Any) -> tuple[Array, Array]:
    """Differentiate implicitly: the derivatives of Newton's steps take a minute to compile."""
    (concentration, u), t = values, _log_gamma_quantile(*values)
    change = 0.0 if isinstance(changes[1], SymbolicZero) else changes[1]
    if not isinstance(changes[0], SymbolicZero):
        x = jnp.exp(jnp.maximum(t, by_precision(t, *_LEAST_LOG)))
        score = functools.partial(_gamma_score, x=x)
        change -= jax.jvp(score, (concentration,), (changes[0],))[1]
    return t, change * _per_score(concentration, t, u)


class MultivariateNormal(Distribution):
    """A vector of correlated normal values: x = mean + L u, where L Lᵀ = cov.

    Args:
        mean: shape (n,).
        cov: shape (n, n), positive definite.
    """

    mean: Float[Array, " n"]
    factor: Float[Array, "n n"]

    def __init__(self, mean: Real[Array, " n"], cov: Real[Array, "n n"]) -> None:
        labels, mean = labelled(mean)
        self.entry_labels = labels or covariance("cov", cov)[0]
        cov = covariance_in_order("cov", cov, self.entry_labels, "mean")
        self.mean = finite_array("mean", mean)
        if self.mean.ndim != 1:
            raise ValueError(f"mean must be a vector, but has shape {self.mean.shape}.")
        self.factor = cholesky_factor("cov", cov, self.mean.size)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def sd(self) -> Array:
        return (self.factor**2).sum(axis=1) ** 0.5

    def from_normal(self, u: Array) -> Array:
        return self.mean + jnp.matmul(self.factor, u, precision="highest")

    def to_normal(self, x: Array) -> Array:
        return sealed(solve_triangular)(self.factor, x - self.mean, lower=True)

    def smoothed(self, u: Array) -> Array:
        return (self.factor @ u / self.sd**2) @ self.factor


def with_labels(dist: Distribution, labels: Labels) -> Distribution:
    dist = copy.copy(dist)
    vars(dist)["entry_labels"] = labels
    return dist
