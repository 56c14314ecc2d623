"""Joint laws for the correlated, bounded parameters that PEST's files state."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cesjax.priors.base import Distribution
from cesjax.priors.distributions import MultivariateNormal, TruncatedNormal
from cesjax.priors.fields import GaussianField
from cesjax.tracing.types import AnyArray

_ROUNDING = 1e-5  # in sd: a table of runs often has six digits


class LowRankNormal(Distribution):
    """A normal whose correlations are `axes` diag(`values`) `axesᵀ` + `floor` I."""

    mean: AnyArray
    sd: AnyArray
    axes: AnyArray  # (n, rank), orthonormal
    values: AnyArray
    floor: AnyArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def _power(self, exponent: float, u: Array) -> Array:
        """Multiply u by this power of the correlations."""
        gains = (self.values + self.floor) ** exponent - self.floor**exponent
        along = gains * jnp.matmul(u, self.axes, precision="highest")
        return self.floor**exponent * u + jnp.matmul(self.axes, along, precision="highest")

    def from_normal(self, u: Array) -> Array:
        return self.mean + self.sd * self._power(0.5, u)

    def to_normal(self, x: Array) -> Array:
        return self._power(-0.5, (x - self.mean) / self.sd)

    def smoothed(self, u: Array) -> Array:
        return self._power(1, u)


Gaussian = MultivariateNormal | GaussianField | LowRankNormal


class TruncatedGaussian(Distribution):
    """Each entry of `base` is cut off at its own bounds, and keeps its ranks: a Gaussian copula.

    Where `logged` is one, the base and the bounds are those of the value's logarithm to base 10.
    """

    base: Gaussian
    low: AnyArray
    high: AnyArray
    logged: AnyArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def _margins(self) -> TruncatedNormal:
        sd = self.base.sd.reshape(self.shape)
        return TruncatedNormal(self.base.mean, sd, self.low, self.high)

    def from_normal(self, u: Array) -> Array:
        margins = self._margins
        x = margins.from_normal((self.base.from_normal(u) - margins.mean) / margins.sd)
        return jnp.where(self.logged, 10 ** (self.logged * x), x)

    def to_normal(self, x: Array) -> Array:
        margins, x = self._margins, jnp.where(self.logged, jnp.log10(x), x)
        # One value on its bound, where PEST's ensembles have many, must not make them all infinite.
        slack = _ROUNDING * margins.sd
        inside = (self.low - slack <= x) & (x <= self.high + slack)
        scores = margins.to_normal(jnp.clip(x, self.low, self.high))
        limit = jnp.maximum(self.high - margins.mean, margins.mean - self.low) / margins.sd
        scores = jnp.where(jnp.isinf(scores), jnp.sign(scores) * (limit + 0.5), scores)
        return self.base.to_normal(margins.mean + margins.sd * jnp.where(inside, scores, np.nan))

    def smoothed(self, u: Array) -> Array:
        return self.base.smoothed(u)
