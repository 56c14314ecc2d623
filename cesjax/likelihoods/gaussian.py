"""Gaussian noise that is known up to a level for each group of outputs, or learnt from runs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from cesjax._base.arguments import cholesky_factor, positive_array, real_array
from cesjax._base.compiling import over_rows
from cesjax._base.tracing import Array, is_traced, namespace, nan_unless, require
from cesjax.likelihoods.covariances import Structured
from cesjax.likelihoods.likelihood import Likelihood
from cesjax.likelihoods.noise import DenseNoise, DiagonalNoise, JointNoise, Noise
from cesjax.priors.distributions import Distribution
from cesjax.priors.prior import Prior

MOST_OUTPUTS = 200  # their covariance takes many runs for each, and time that grows as the cube


class GaussianLikelihood(Likelihood):
    """Gaussian data, reduced to their mean `y` and their sum of squares about it.

    `noise` is that of the mean. Where noise levels are unknown it holds their prior medians, and
    each group of outputs has a *noise scale*: its variance over that reference. Known noise is a
    single group with scale one.
    """

    y: Float[Array, " d"]
    noise: Noise
    membership: Float[Array, "d groups"]  # one where the output is in the group
    scatter: Float[Array, " groups"]  # each group's whitened sum of squares about the mean
    counts: Float[Array, " groups"]  # the number of observed values in each group

    def __init__(
        self,
        observations: Array,
        observed: Array,
        noise_sd: ArrayLike | Distribution | None = None,
        noise_cov: ArrayLike | Structured | Noise | None = None,
        noise_groups: ArrayLike | None = None,
        level_name: str = "noise_sd",
        measured: Array | None = None,
    ) -> None:
        """`noise_cov` may be of the `measured` outputs alone, which hold the `observed` ones."""
        self.observations, self.observed = observations, observed
        repeats = len(observations)
        self.y = observations.mean(axis=0)
        self.nuisance = (
            Prior({level_name: noise_sd}) if isinstance(noise_sd, Distribution) else None
        )
        self.membership = _membership(noise_groups, self.nuisance, observed)
        if isinstance(noise_cov, Noise):
            self.noise = noise_cov
        elif noise_cov is not None:
            self.noise = _correlated_noise(noise_cov, observed, measured, repeats)
        else:
            if self.nuisance is not None:
                noise_sd = self.membership @ _median_levels(self.nuisance)
            self.noise = DiagonalNoise(_checked_sd(noise_sd, observed) / repeats**0.5, observed)
        self.scatter = (self.residuals(observations) ** 2).mean(axis=0) @ self.membership
        self.counts = repeats * (observed @ self.membership)

    def noise_scale(self, nuisance: Array) -> Array:
        """The variance of each group's noise, over that at the prior's median."""
        if self.nuisance is None:
            return jnp.ones(1)
        return (self.nuisance.from_normal(nuisance) / self.nuisance.from_normal(0 * nuisance)) ** 2

    def _relative_sd(self, nuisance: Array) -> Array:
        """Each output's noise sd over the reference, for each row of `nuisance`."""
        if self.nuisance is None:
            return np.ones((len(nuisance), 1))
        return over_rows(GaussianLikelihood.noise_scale, self, nuisance) ** 0.5 @ self.membership.T

    def residuals(self, outputs: Array, nuisance: Array | None = None) -> Array:
        white = self.noise.whiten(outputs - self.y)
        return white if nuisance is None else white / self._relative_sd(nuisance[None])[0]

    def squares(self, outputs: Array) -> Array:
        """Each group's sum of squares over all the observations, whitened by the reference."""
        return self.scatter + self.residuals(outputs) ** 2 @ self.membership

    def log_prob_of_squares(self, squares: Array, scale: Array) -> Array:
        repeats = len(self.observations)
        misfit = jnp.sum(squares / scale + self.counts * jnp.log(2 * np.pi * repeats * scale))
        return -(misfit + repeats * self.noise.log_determinant()) / 2

    def log_prob(self, outputs: Array, nuisance: Array) -> Array:
        return self.log_prob_of_squares(self.squares(outputs), self.noise_scale(nuisance))

    def pointwise(self, outputs: Array, nuisance: Array) -> Array:
        # The noise is that of the mean, so one observation's errors are scaled down to suit it.
        noise, root = self.local_noise(outputs, nuisance), len(self.observations) ** 0.5
        errors = jnp.where(self.observed, self.observations - outputs, 0) / root
        return jax.vmap(noise.conditional_log_densities)(errors) - np.log(root)

    def local_noise(self, outputs: Array, nuisance: Array) -> Noise:
        if self.nuisance is None:
            return self.noise
        sd = self.noise.colour(self._relative_sd(nuisance[None])[0])
        return DiagonalNoise(sd, self.observed)

    def draw(self, random: np.random.Generator, outputs: Array, nuisance: Array) -> Array:
        sd = len(self.observations) ** 0.5 * self._relative_sd(nuisance)
        return outputs + self.noise.colour(random.normal(0, sd, outputs.shape))

    def normal_scores(self, random: np.random.Generator, outputs: Array, nuisance: Array) -> Array:
        noise = self.local_noise(outputs, nuisance)
        return noise.whiten(self.observations - outputs) / len(self.observations) ** 0.5


def _correlated_noise(cov: Any, observed: Array, measured: Array | None, repeats: int) -> Noise:
    size, structured = observed.size, isinstance(cov, Structured)
    given = cov.size if structured else len(namespace(cov).atleast_1d(cov))
    if measured is not None and given < size and (is_traced(measured) or given == measured.sum()):
        order = namespace(measured).argsort(~measured, stable=True)
        places, observed = (order[:given], order[given:]), namespace(order).asarray(observed)
        blank = DiagonalNoise(np.ones(size - given), observed[places[1]])
        known = _correlated_noise(cov, observed[places[0]], None, repeats)
        known = nan_unless(given == measured.sum(), known)
        return JointNoise(observed, places, (known, blank))
    if structured:
        if given != size:
            raise ValueError(f"noise_cov is for {given} outputs, but y has {size}.")
        return cov.noise_of_mean(observed, repeats)
    xp = namespace(cov, observed)
    if xp.shape(cov) == (size, size):
        blank = ~observed & (xp.isnan(cov).any(axis=0) | (xp.diagonal(cov) == 0))
        cov = xp.where(blank | blank[:, None], np.eye(size), cov)
    return DenseNoise(cholesky_factor("noise_cov", cov, size) / repeats**0.5, observed)


def _checked_sd(noise_sd: object, observed: Array) -> Array:
    """Check the noise's sd. An output that is not observed needs none."""
    sd = real_array("noise_sd", noise_sd)
    if sd.shape not in ((), observed.shape):
        raise ValueError(
            f"noise_sd must be a number or have shape {observed.shape}, not {sd.shape}. "
            "A covariance matrix goes in noise_cov."
        )
    usable = (sd > 0) & (sd < np.inf)
    return positive_array("noise_sd", namespace(sd, observed).where(observed | usable, sd, 1))


def _median_levels(prior: Prior) -> Array:
    low, median = prior.extremes()[0], prior.physical_values(np.zeros(prior.size))
    positive = require(
        ~(low < 0).any(),
        "The prior of noise_sd allows negative values. Use LogNormal, HalfCauchy, or a "
        "distribution with low=0.",
    )
    return nan_unless(positive, median)


def _membership(groups: ArrayLike | None, prior: Prior | None, observed: Array) -> Array:
    """The (d, groups) indicator matrix. An output without data may have the group −1."""
    size, levels = observed.size, 1 if prior is None else prior.size
    if groups is None:
        if levels > 1:
            raise ValueError(
                f"noise_sd has {levels} unknown levels: give noise_groups, each output's level."
            )
        return np.ones((size, 1))
    if prior is None:
        raise ValueError("noise_groups applies only when noise_sd is a distribution.")
    labels = namespace(groups).asarray(groups)
    if labels.dtype.kind not in "iu":
        raise TypeError(f"noise_groups must hold integers, not {labels.dtype}.")
    if labels.shape == (size,):
        is_blank = (labels == -1) & (is_traced(observed) and not is_traced(labels) or ~observed)
        labels = namespace(labels).where(is_blank, 0, labels)
    if is_traced(labels) and labels.shape == (size,):
        return jax.nn.one_hot(labels, levels)
    if labels.shape != (size,) or set(labels.tolist()) != set(range(levels)):
        raise ValueError(
            f"noise_groups must have shape {(size,)} and use each of 0 to {levels - 1}, one for "
            f"each level of noise_sd; it has shape {labels.shape} and uses {np.unique(labels)}."
        )
    return np.eye(levels)[labels]


class Synthetic(eqx.Module):
    """y is one more run of a random simulator, or several. No noise is stated.

    The distribution of a run is learnt from the runs, as a function of the parameters: its mean,
    its covariance, and the skew and the tails of each output. This is the synthetic likelihood of
    Wood (2010), without repeated runs, and the misfit Φ_GP of Cleary et al. (2021) with a full
    covariance. It is for `run`, `Campaign` and `from_runs`, and usually needs over 1,000 runs.

    Give it up to 200 summaries, such as means and autocovariances, and not raw series.
    """


class SyntheticLikelihood(GaussianLikelihood):
    """Holds the data of a `Synthetic` problem. Its noise is only a scale to detect blow-ups."""

    def __init__(self, observations: Array, observed: Array) -> None:
        size = namespace(observations).abs(observations).max(axis=0)
        super().__init__(observations, observed, size + (size == 0))

    @property
    def has_pointwise(self) -> bool:
        return False
