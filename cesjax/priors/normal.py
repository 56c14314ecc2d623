"""The standard normal law, with tails that keep their digits and derivatives that compile quickly.

JAX differentiates `ndtr` and `ndtri` through their branches and polynomials. The Hessian of a
truncated normal then takes four times as long to compile.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtri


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
