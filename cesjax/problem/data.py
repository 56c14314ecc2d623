"""The observations and their noise: everything in the likelihood except the simulator."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from cesjax.problem.arrays import AnyArray
from cesjax.problem.covariances import Structured
from cesjax.problem.distributions import Distribution
from cesjax.problem.noise import DenseNoise, DiagonalNoise, Noise
from cesjax.problem.prior import Prior
from cesjax.problem.validation import cholesky_factor, positive_array, real_array


class Data(eqx.Module):
    """Repeated observations, reduced to their mean and their scatter about it.

    `noise` is that of the mean `y`. Where noise levels are unknown it holds their prior medians,
    and each group of outputs has an *inflation*: its noise variance over that reference. Known
    noise is a single group with inflation one.
    """

    y: AnyArray
    noise: Noise
    groups: AnyArray
    scatter: AnyArray  # each group's whitened sum of squares about the mean
    counts: AnyArray  # the number of observed values in each group
    level_prior: Distribution | None
    repeats: int = eqx.field(static=True)

    def __init__(
        self,
        y: ArrayLike,
        noise_sd: ArrayLike | Distribution | None,
        noise_cov: ArrayLike | Structured | None,
        noise_groups: ArrayLike | None,
    ) -> None:
        observations = np.atleast_2d(real_array("y", y))
        if observations.ndim > 2:
            raise ValueError(f"y must have shape (d,) or (observations, d), not {np.shape(y)}.")
        observed = _check_missing(observations)
        if (noise_sd is None) == (noise_cov is None):
            raise ValueError("Give exactly one of noise_sd and noise_cov.")
        self.repeats, size = observations.shape
        self.y = np.where(observed, observations.mean(axis=0), 0)
        self.level_prior = noise_sd if isinstance(noise_sd, Distribution) else None
        self.groups = _check_groups(noise_groups, self.level_prior, size)
        if isinstance(noise_cov, Structured):
            if noise_cov.size != size:
                raise ValueError(f"noise_cov is for {noise_cov.size} outputs, but y has {size}.")
            self.noise = noise_cov._noise(observed, self.repeats)
        elif noise_cov is not None:
            factor = cholesky_factor("noise_cov", noise_cov, size)
            self.noise = DenseNoise(factor / np.sqrt(self.repeats), observed)
        else:
            if self.level_prior is not None:
                noise_sd = _median_levels(self.level_prior)[self.groups]
            self.noise = DiagonalNoise(_check_sd(noise_sd, size) / np.sqrt(self.repeats), observed)
        spread = (self.residuals(observations) ** 2).mean(axis=0)
        self.scatter = np.bincount(self.groups, spread)
        self.counts = self.repeats * np.bincount(self.groups, observed)

    def residuals(self, outputs: AnyArray) -> AnyArray:
        """Γ^(−1/2) (outputs − y), on the last axis."""
        return self.noise.whiten(outputs - self.y)

    def inflation(self, level_latent: AnyArray) -> Array:
        """Each group's inflation, from the latent coordinates of the unknown levels."""
        if self.level_prior is None:
            return jnp.ones(1)
        u = level_latent.reshape(self.level_prior.shape)
        ratio = self.level_prior.from_normal(u) / self.level_prior.from_normal(jnp.zeros_like(u))
        return ratio.ravel() ** 2

    def squares(self, residuals: Array) -> Array:
        """Each group's whitened sum of squares over all the observations."""
        return self.scatter + jax.ops.segment_sum(residuals**2, self.groups, self.scatter.size)

    def log_likelihood(self, squares: Array, inflation: Array) -> Array:
        """The normalised log density of all the observations, given `squares`."""
        variances = 2 * np.pi * self.repeats * inflation
        misfit = jnp.sum(squares / inflation + self.counts * jnp.log(variances))
        return -(misfit + self.repeats * self.noise.log_determinant()) / 2


def _check_missing(observations: np.ndarray) -> np.ndarray:
    """Which outputs are observed."""
    missing = np.isnan(observations)
    if np.isinf(observations).any():
        raise ValueError("y must be finite, or NaN where an output was not observed.")
    if missing.all():
        raise ValueError("y holds no data: it is empty or all NaN.")
    if (missing != missing[0]).any():
        raise ValueError(
            "An output is missing from some observations in y but not from all. Give y as one "
            "long vector, and have the simulator repeat its outputs to match."
        )
    return ~missing[0]


def _check_sd(noise_sd: object, size: int) -> np.ndarray:
    sd = positive_array("noise_sd", noise_sd)
    if sd.shape not in ((), (size,)):
        raise ValueError(
            f"noise_sd must be a number or have shape {(size,)}, not {sd.shape}. "
            "A covariance matrix goes in noise_cov."
        )
    return np.full(size, sd)


def _median_levels(distribution: Distribution) -> np.ndarray:
    prior = Prior(distribution)
    low, median = prior.flatten(prior.physical_rows(np.outer([-6.0, 0.0], np.ones(prior.size))))
    if (low < 0).any():
        raise ValueError(
            "The prior of noise_sd allows negative values. Use LogNormal, HalfCauchy, or a "
            "distribution with low=0."
        )
    return median


def _check_groups(groups: ArrayLike | None, prior: Distribution | None, size: int) -> np.ndarray:
    levels = 1 if prior is None else Prior(prior).size
    if groups is None:
        if levels > 1:
            raise ValueError(
                f"noise_sd has {levels} unknown levels: give noise_groups, each output's level."
            )
        return np.zeros(size, dtype=int)
    if prior is None:
        raise ValueError("noise_groups applies only when noise_sd is a distribution.")
    labels = np.asarray(groups)
    if labels.dtype.kind not in "iu":
        raise TypeError(f"noise_groups must hold integers, not {labels.dtype}.")
    if labels.shape != (size,) or set(labels.tolist()) != set(range(levels)):
        raise ValueError(
            f"noise_groups must have shape {(size,)} and use each of 0 to {levels - 1}, one for "
            f"each level of noise_sd; it has shape {labels.shape} and uses {np.unique(labels)}."
        )
    return labels.astype(int)
