"""The interface through which every stage sees the data."""

import abc
import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from cesjax._base.compiling import over_rows, quick_jit
from cesjax._base.solvers import minimise
from cesjax._base.tracing import AnyArray, namespace
from cesjax.likelihoods.noise import Noise
from cesjax.priors.prior import Prior

_NUISANCE_TOLERANCE = 1e-3  # in log density: far below what sampling could resolve
_NUISANCE_EVALUATIONS = 60


class Domain(enum.IntEnum):
    """The outputs that a law allows."""

    REAL = 0
    POSITIVE = 1
    PROBABILITY = 2


class Likelihood(eqx.Module):
    """The data, and their law given the simulator's outputs.

    The law may have unknowns of its own, such as a noise level. These *nuisance* parameters are
    passed as a latent vector, whose prior is N(0, I).
    """

    observations: AnyArray  # (repeats, d); zero where not observed
    observed: AnyArray  # (d,)
    nuisance: Prior | None

    @property
    def size(self) -> int:
        """The number of outputs."""
        return self.observed.shape[-1]

    @property
    def nuisance_size(self) -> int:
        return 0 if self.nuisance is None else self.nuisance.size

    @property
    def domain(self) -> np.ndarray:
        """The `Domain` of each output. An emulator works on a scale that keeps it there."""
        return np.full(self.size, Domain.REAL)

    @property
    def robust(self) -> np.ndarray:
        """Which values are expected to hold outliers."""
        return np.zeros(self.size, bool)

    @property
    def has_pointwise(self) -> bool:
        return True

    @property
    def is_flat_topped(self) -> bool:
        """Whether a whole range of outputs fits the data best, as with an inequality."""
        return False

    def outside(self, outputs: AnyArray) -> AnyArray:
        """Which outputs the law does not allow."""
        domain = self.domain
        low, high = (
            (outputs < 0) & (domain != Domain.REAL),
            (outputs > 1) & (domain == Domain.PROBABILITY),
        )
        return low | high

    def typical_outputs(self, best: AnyArray) -> AnyArray:
        """Where the posterior's outputs are expected, given those of the best run so far."""
        return best

    @abc.abstractmethod
    def log_prob(self, outputs: Float[Array, " d"], nuisance: Array) -> Float[Array, ""]:
        """The normalised log density of all the observations, for one run's outputs."""

    @abc.abstractmethod
    def pointwise(self, outputs: Float[Array, " d"], nuisance: Array) -> Float[Array, "repeats d"]:
        """(repeats, d): the log density of each value given all the others, if `has_pointwise`."""

    @abc.abstractmethod
    def residuals(self, outputs: AnyArray, nuisance: AnyArray = None) -> AnyArray:
        """Residuals for Kalman steps: half their sum of squares stands for −`log_prob`.

        They act on the last axis. By default the nuisance parameters are at their prior medians.
        """

    @abc.abstractmethod
    def local_noise(self, outputs: AnyArray, nuisance: AnyArray) -> Noise:
        """The Gaussian noise that the law resembles near these outputs.

        An emulator's errors are measured against it.
        """

    def noise_at(self, outputs: Array, nuisance: Array) -> Noise:
        """The same at these very outputs, however far they are from the data."""
        return self.local_noise(outputs, nuisance)

    def information(self, outputs: Array, nuisance: Array, direction: Array) -> Array:
        """The squared length of a `direction` in the local noise, given that it is one at a fit."""
        if self.nuisance is None:
            return jnp.ones(())
        return jnp.sum(self.local_noise(outputs, nuisance).whiten(direction) ** 2)

    @abc.abstractmethod
    def draw(
        self, random: np.random.Generator, outputs: np.ndarray, nuisance: np.ndarray
    ) -> np.ndarray:
        """A new observation for each row of `outputs` and `nuisance`."""

    @abc.abstractmethod
    def normal_scores(
        self, random: np.random.Generator, outputs: AnyArray, nuisance: AnyArray
    ) -> AnyArray:
        """Residuals (repeats, d) that are independent N(0, 1) if the law holds at these values.

        They are NaN where the law gives none.
        """

    def log_probs(
        self, outputs: Float[AnyArray, "n d"], nuisance: AnyArray
    ) -> Float[AnyArray, " n"]:
        """`log_prob` of each row of outputs, with one nuisance vector or a row for each."""
        rows = namespace(nuisance).broadcast_to(nuisance, (len(outputs), self.nuisance_size))
        return over_rows(type(self).log_prob, self, outputs, rows)


class NuisanceFit(NamedTuple):
    """Laplace's approximation to the nuisance parameters' posterior, at fixed outputs."""

    mode: AnyArray
    factor: AnyArray  # a square root of the covariance


def fit_nuisance(likelihood: Likelihood, outputs: AnyArray) -> NuisanceFit:
    if likelihood.nuisance is None:
        return NuisanceFit(np.zeros(0), np.zeros((0, 0)))
    return _fit_nuisance(likelihood, outputs)


@quick_jit(unoptimised_up_to=2000, fetch=True)
def _fit_nuisance(likelihood: Likelihood, outputs: Array) -> NuisanceFit:
    def cost(nuisance: Array) -> Array:
        return nuisance @ nuisance / 2 - likelihood.log_prob(outputs, nuisance)

    start = jnp.zeros(likelihood.nuisance_size)
    mode = minimise(cost, start, _NUISANCE_TOLERANCE, _NUISANCE_EVALUATIONS).position
    curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(jax.hessian(cost)(mode)))
    return NuisanceFit(mode, axes / jnp.sqrt(jnp.maximum(curvatures, 1)))
