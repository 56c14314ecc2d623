"""Whether float32 is enough for a problem. A traced stage gives NaN where it is not."""

import jax
import jax.numpy as jnp
import numpy as np

from cesjax._base.tracing import Array
from cesjax.likelihoods.likelihood import Likelihood
from cesjax.priors.prior import Prior
from cesjax.samplers.chains import LogDensity

_EPS = float(np.finfo(np.float32).eps)
_MOST_ROUNDING = 0.1  # in sd, or in log density; it then moves a posterior by a few hundredths
_STEP = 0.05  # of the way between two draws
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 70**0.5  # of white noise, it has the same size


def resolves_data(likelihood: Likelihood, nuisance: Array) -> Array:
    """Whether the spacing of floats at the data is small beside their noise."""
    y = likelihood.observations.mean(axis=0)
    # Random signs, since correlated noise can be far smaller in some combinations of outputs.
    spacing = _EPS * y * np.random.default_rng(0).choice([-1, 1], (4, likelihood.size))
    return jnp.abs(likelihood.local_noise(y, nuisance).whiten(spacing)).max() < _MOST_ROUNDING


def resolves_parameters(prior: Prior, latent: Array) -> Array:
    """Whether the parameters' spacing is small beside their spread, physical and latent."""
    values = jnp.hstack([prior.physical_values(latent), latent])
    # By quantiles, which neither a heavy tail nor the rounding of a sum can mislead.
    low, middle, high = jnp.quantile(values, np.array([0.16, 0.5, 0.84]), axis=0)
    return jnp.all(_EPS * jnp.abs(middle) < _MOST_ROUNDING * (high - low) / 2)


def resolves_density(density: LogDensity, draws: Array) -> Array:
    """Whether the density's rounding is small.

    Its fourth differences over short steps show that.
    """
    steps = _STEP * np.arange(-2, 3)[:, None, None] * (jnp.roll(draws, 1, axis=0) - draws)
    values = jax.vmap(jax.vmap(density))(draws + steps)
    # The median, since a step from one mode towards another is not short.
    rough = jnp.nanmedian(jnp.abs(_FOURTH_DIFFERENCE @ (values - values[2])))
    return jnp.fmax(rough, _EPS * jnp.nanmedian(jnp.abs(values))) < _MOST_ROUNDING
